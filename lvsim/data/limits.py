"""Sizes beyond which a table is refused at once, before it exhausts time or memory."""

from lvsim.errors import InputError

FILE_BYTES = 4 * 10**9
WORKBOOK_BYTES = 2 * 10**9  # unpacked; a sheet is held whole, at several times this size
FILE_COLUMNS = 50_000
HEADER_ROWS = 200
ARMS = 50
LEVELS = 500
DESIGN_COLUMNS = 1_000
DESIGN_CELLS = 10**9
_ARM_ROWS, _ARM_SHARE = 10, 0.05


def is_arm_sized(rows: int, others: int) -> bool:
    """Whether so many rows may be a real arm, and are not to be dropped without asking."""
    return rows >= max(_ARM_ROWS, _ARM_SHARE * others)


def check_limit(subject: str, count: int, unit: str, limit: int, remedy: str) -> None:
    """Refuse `subject` if it has more than `limit` of `unit`."""
    if count > limit:
        raise InputError(f"{subject} has {count:,} {unit}, above the limit of {limit:,}. {remedy}")
