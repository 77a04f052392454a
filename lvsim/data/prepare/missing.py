"""The spellings of a missing value."""

from collections.abc import Sequence

from lvsim.data.read.table import fold

# In folded form: words, punctuation, the errors of spreadsheets, and Stata's missing codes.
SPELLINGS = frozenset(
    ["na", "n/a", "n.a.", "n.a", "<na>", "nan", "-nan", "nat", "null", "\\n", "missing"]
    + [".", "..", "...", "-", "--", "---", "–", "—", "?"]
    + ["#n/a", "#na", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"]
    + [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"]
)
# Missing among numbers, but kept among labels, where they may name a control arm or a category.
WORDS = frozenset(["none", "nil"])


def declared_for(column: str, declared: Sequence[str], columns: Sequence[str]) -> set[str]:
    """The user's own missing values that apply to `column`, folded.

    An entry is a value for all columns, or COLUMN=VALUE for one of `columns`.
    """
    prefixes = tuple(fold(name) + "=" for name in columns)
    own = fold(column) + "="
    return {
        entry.removeprefix(own)
        for entry in map(fold, declared)
        if entry.startswith(own) or not entry.startswith(prefixes)
    }
