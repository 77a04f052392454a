"""The ways in which a column may say whether a time ended in an event."""

from typing import Any

_WORDS = {
    1.0: "1 yes y true event dead died death deceased failed failure relapse relapsed recurrence "
    "progressed progression observed uncensored",
    0.0: "0 no n false none censored censor alive living survived noevent eventfree lost",
}
_CODES = {word: code for code, words in _WORDS.items() for word in words.split()}
ADVICE = "Code it 1 where the event was seen, and 0 where the time is censored."


def event_code(word: object) -> float | None:
    """1 or 0 for a word whose meaning is plain, and otherwise None."""
    return _CODES.get("".join(str(word).lower().replace("_", " ").replace("-f", " f").split()))


def how_read(codes: dict[Any, Any]) -> str:
    ones, zeros = ([repr(k) for k, code in codes.items() if code == own] for own in (1, 0))
    parts = (ones, "an event"), (zeros, "censored")
    return ", and ".join(f"{' or '.join(words)} counts as {kind}" for words, kind in parts if words)
