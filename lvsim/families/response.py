"""The outcomes of some rows, with the trials or the exposure that go with them."""

from typing import Any, NamedTuple

import numpy as np

from lvsim.families.contract import Array, Family


def offset_of(family: Family, size: Array | None) -> Any:
    """What the rows' exposure adds to the linear predictor."""
    return np.log(size) if family.link == "log" and size is not None else 0.0


def given_to(family: Family, size: Array | None) -> dict[str, Any]:
    """The keywords of the family's methods."""
    return {"trials": 1.0 if size is None else size} if family.link == "logit" else {}


class Response(NamedTuple):
    y: Array
    size: Array | None = None  # trials under the logit link, and exposure under the log link

    def take(self, rows: Array | slice) -> "Response":
        return Response(self.y[rows], None if self.size is None else self.size[rows])

    def working(self, family: Family) -> Array:
        """The outcomes on the link's scale, per unit of exposure."""
        values = family.working(self.y, **given_to(family, self.size))
        return values if self.size is None else values - offset_of(family, self.size)
