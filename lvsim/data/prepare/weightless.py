"""The rows of weight 0, which leave a table before any of their other cells is interpreted."""

import numpy as np

from lvsim.data import limits
from lvsim.data.prepare.labels import read_labels, yes_or_no
from lvsim.data.prepare.missing import declared_for
from lvsim.data.prepare.numbers import NumberReader
from lvsim.data.read.table import Table
from lvsim.data.request import Request
from lvsim.errors import InputError

_STRAY_ROWS = 5  # A treatment in no more rows than this is passed over without a notice.


def weightless_rows(table: Table, request: Request) -> np.ndarray:
    """Where the weight is 0. That must not be so in all rows, nor in a whole arm."""
    cells = table.columns[wanted := request.roles["weights"]]
    reader = NumberReader(cells, declared_for(wanted, request.missing, request.columns))
    numbers = reader.read(".")
    events = yes_or_no(cells) if numbers.stray.any() else None
    # The table's decimal mark is not yet known, but neither mark makes 0 of another number.
    zero = (numbers.values == 0) | (reader.read(",").values == 0) if events is None else events == 0
    if zero.any():
        _check_arms(table, request, zero)
    return zero


def _check_arms(table: Table, request: Request, zero: np.ndarray) -> None:
    """Tell an arm that has lost all its weight from a stray label in rows that do not count."""
    weights = table.columns[request.roles["weights"]]
    treatment, outcome = table.columns[request.treatment], table.columns[request.outcome]
    declared = declared_for(request.treatment, request.missing, request.columns)
    arms = read_labels(treatment, declared, request.keep_labels)

    def refuse(rows: np.ndarray, cause: str) -> None:
        where = f"{table.name}: column {weights.name!r}, row {weights.index[rows.argmax()]}"
        raise InputError(f"{where}. The weights are all zero{cause}")

    if not (weighted := ~zero & (arms.codes >= 0)).any():
        refuse(zero, ", which leaves no row to fit. Mend them, or name another column.")
    names = table.value_labels.get(str(treatment.name), {})
    for code in np.setdiff1d(arms.codes[arms.codes >= 0], arms.codes[weighted]):
        rows = arms.codes == code
        arm = names.get(treatment.iloc[rows.argmax()]) if names else None
        arm = arm or arms.levels[code]
        # Rows count towards an arm if they have an outcome: a number, or a word that others have.
        reader = NumberReader(outcome[rows], ())
        numbers = reader.read(reader.decimal_mark() or ".")
        words = numbers.stray & outcome[rows].isin(outcome[weighted]).to_numpy()
        count = np.sum(np.isfinite(numbers.values) | words)
        if limits.is_arm_sized(count, weighted.sum()):
            refuse(
                rows,
                f" in arm {arm!r}, which begins in this row. Mend them, or drop that arm's rows.",
            )
        if count > _STRAY_ROWS:
            table.notices.append(
                f"The weights are all zero in arm {arm!r} (first in row "
                f"{weights.index[rows.argmax()]}), so the fit has no such arm."
            )
