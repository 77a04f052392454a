"""Times and sizes in words."""


def duration(seconds: float) -> str:
    """`seconds` in the largest unit of which they make at least two."""
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{_rounded(seconds / size)} {unit}"
    return f"{_rounded(max(seconds, 0))} s"


def amount(size: float) -> str:
    """`size` bytes, in units of a thousand."""
    for power, unit in ((12, "TB"), (9, "GB"), (6, "MB"), (3, "kB")):
        if size >= 10**power:
            return f"{_rounded(size / 10**power)} {unit}"
    return f"{size:.0f} bytes"


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 9.95 else f"{value:.1f}"
