"""The stored warnings, counted by their code and by the part of the fit that they concern.

A part's `warnings` are sentences, one to a line. Its `warning_codes` have a line for each of the
first of these. Python's own warnings come after them, and have no code. Rows of formats 1 and 2
have no codes at all.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import zip_longest
from typing import NamedTuple

import pyarrow.compute as pc

from lvsim.harness.store.chunks import Segment

CODES = "warning_codes"
WHOLE = "null"  # in place of a part's label, for a warning about the whole fit
_LABEL = "treatment"  # the stored column that labels the parts
_NUMBER = re.compile(r"(?<!line )\b\d[\d.,]*(e[+-]?\d+)?")
_BETWEEN_PARTS, _BETWEEN_COLUMNS = "\x1e", "\x1f"


class Warned(NamedTuple):
    """How many replications gave a warning, of which `message` is an example. `part` is JSON."""

    message: str
    replications: int
    code: str
    severity: str
    part: str


def code_line(code: str, severity: str, whole: bool) -> str:
    """What `warning_codes` holds for a warning about the `whole` fit, or about its row's part."""
    return f"{code} {severity} {'fit' if whole else 'part'}"


@lru_cache(maxsize=10_000)
def wording(text: str) -> str:
    """What messages have in common that differ only in their numbers."""
    return _NUMBER.sub("#", text)


def count_warnings(segments: Iterable[Segment], *, pooled: bool = False) -> list[Warned]:
    """Each kind of warning, the commonest first. Without a code, its wording is its kind.

    If `pooled`, those without a code are counted over all parts together, as formats 1 and 2 were.
    They then name a part only if no other gave them.
    """
    counts: Counter[tuple[str, ...]] = Counter()
    examples: dict[tuple[str, ...], str] = {}
    parts: dict[tuple[str, ...], set[str]] = defaultdict(set)
    for replication, count in _distinct(segments):
        kinds = set()
        for text, code, severity, part in _warnings_of(replication):
            kind = (code or wording(text), code, severity, WHOLE if pooled and not code else part)
            kinds.add(kind)
            parts[kind].add(part)
            examples[kind] = min(text, examples.get(kind, text))
        counts.update(dict.fromkeys(kinds, count))
    named = {kind: seen.pop() if len(seen) == 1 else WHOLE for kind, seen in parts.items()}
    return [
        Warned(examples[kind], counts[kind], kind[1], kind[2], named[kind])
        for kind in sorted(counts, key=lambda kind: (-counts[kind], kind))
    ]


def _distinct(segments: Iterable[Segment]) -> Iterator[tuple[dict[str, list[str]], int]]:
    """A replication's columns, each with an item per part, and how many replications are alike."""
    for segment in (each for each in segments if "warnings" in each.columns):
        names = [name for name in ("warnings", CODES, _LABEL) if name in segment.columns]
        table = segment.read(names)
        joined = (pc.binary_join(table[name], _BETWEEN_PARTS) for name in names)
        rows = pc.binary_join_element_wise(*joined, _BETWEEN_COLUMNS)
        for alike in pc.value_counts(rows).to_pylist():
            items = (each.split(_BETWEEN_PARTS) for each in alike["values"].split(_BETWEEN_COLUMNS))
            yield dict(zip(names, items, strict=True)), alike["counts"]


def _warnings_of(replication: dict[str, list[str]]) -> Iterator[tuple[str, str, str, str]]:
    """The text, code, severity and part of each warning."""
    texts = [each.split("\n") for each in replication["warnings"]]
    labels, codes = replication.get(_LABEL, ()), replication.get(CODES, ())
    for own, label, lines in zip_longest(texts, labels, codes):
        for text, line in zip_longest(filter(None, own), (lines or "").splitlines()):
            if line:
                code, severity, scope = line.split()
                yield text, code, severity, label if scope == "part" else WHOLE
            else:
                # A warning about the whole fit stands on the row of every part.
                alone = len(texts) > 1 and sum(text in each for each in texts) == 1
                yield text, "", "", label if alone else WHOLE
