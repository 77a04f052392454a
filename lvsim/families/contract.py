"""What an outcome family must say of itself. Imports no Numba."""

from __future__ import annotations

import inspect
import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from lvsim.errors import InputError

Array = NDArray[Any]
LINKS = ("identity", "log", "logit")


class Shape(NamedTuple):
    """A parameter that each version has beside its coefficients, such as σ.

    Attributes
    ----------
    name
        Its key in `Mixture.shape`.
    start, lower, upper
        Where its search begins, and its limits. With a positive `lower` it is fitted by its log.
    scaled
        Whether it is a spread. The three numbers are then multiples of the outcome's residual SD
        on the link's scale, and a fit that ends at `lower` has the status "collapsed".

    Examples
    --------
    >>> lvsim.Shape("df", start=5, lower=1, upper=1000).scaled
    False
    """

    name: str
    start: float = 1.0
    lower: float = 1e-5
    upper: float = 1e5
    scaled: bool = False


SIGMA = Shape("sigma", scaled=True)


class Family:
    """The outcome's distribution under one version. Subclass it for a family of your own.

    Only `log_density` is required. `eta` is the linear predictor, and the outcome's mean must be
    its inverse link unless you also write `mean`. `draw` lets a fit simulate, and `cdf` gives its
    quantile residuals exactly and lets it be censored. Every method takes arrays that broadcast
    against each other. Under the logit link, each also gets the keyword `trials`.

    Attributes
    ----------
    link
        "identity", "log" or "logit". Under "log", `eta` includes the log of any exposure.
    shapes
        The `Shape`s that follow `eta` in each method's arguments.
    discrete
        Whether the outcome takes whole numbers only.
    location_scale
        Whether `eta` only shifts the outcome and the scaled shapes only stretch it. The fit is
        then made in standard units, which is safe however large or small the outcome's are.
    compiled
        Whether to compile `log_density` with its exact derivatives. It may then use only
        arithmetic, SciPy's `gammaln`, `expit` and `log_ndtr`, and NumPy's `exp`, `expm1`, `log`,
        `log1p`, `logaddexp`, `sqrt`, `sinh`, `cosh`, `tanh` and `arcsinh`. Otherwise it is any
        Python function that is smooth in `eta` and the shapes, and is differentiated numerically.
    compiled_tail
        Whether `log_tail` can be compiled too.

    Examples
    --------
    >>> from scipy import stats
    >>> class Logistic(lvsim.Family):
    ...     shapes = (lvsim.Shape("scale", scaled=True),)
    ...
    ...     def log_density(self, y, eta, scale):
    ...         return stats.logistic.logpdf(y, eta, scale)
    >>> data = lvsim.generate("paper", n=300, p=2, versions=(1, 1))
    >>> lvsim.fit_mixture(data.X, data.outcome, 1, family=Logistic()).family
    'logistic'
    """

    link: str = "identity"
    shapes: tuple[Shape, ...] = ()
    discrete: bool = False
    compiled: bool = False
    compiled_tail: bool = False
    location_scale: bool = False
    support: str = "numbers at which its density is positive"  # for messages

    @property
    def name(self) -> str:
        return type(self).__name__.lower()

    @property
    def linear(self) -> bool:
        """Whether the mean is `eta` itself."""
        return self.link == "identity" and type(self).mean is Family.mean

    def log_density(self, *y_eta_and_shapes: Any, **given: Any) -> Any:
        """The log density, or log probability, of the outcome `y`."""
        raise InputError(f"The family {self.name!r} needs a method log_density(y, eta, ...).")

    def mean(self, eta: Array, *shape: Any, **given: Any) -> Array:
        """The outcome's mean."""
        if self.link == "logit":
            return given["trials"] * special.expit(eta)
        return np.exp(eta) if self.link == "log" else eta

    def draw(self, *rng_eta_and_shapes: Any, **given: Any) -> Array:
        """One outcome for each entry of `eta`, from the generator `rng`."""
        raise InputError(
            f"The family {self.name!r} needs a method draw(rng, eta, ...) to simulate."
        )

    def cdf(self, *y_eta_and_shapes: Any, **given: Any) -> Array:
        """The probability of an outcome up to `y`."""
        raise InputError(f"The family {self.name!r} has no method cdf(y, eta, ...).")

    def log_tail(self, y: Any, eta: Any, *shape: Any, **given: Any) -> Any:
        """The log probability of `y` or more where the keyword `side` is 1, or less where it is -1.

        From `cdf`, an upper tail is lost in rounding below 1e-16.
        """
        upper = given["side"] > 0
        below = self.cdf(y - self.discrete * upper, eta, *shape)
        return np.log(np.where(upper, 1 - below, below))

    def shortfall(self, y: float, eta: Array, *shape: Any, **given: Any) -> Array:
        """The mean of max(`y` - outcome, 0), which is the area under `cdf` up to `y`."""
        if self.discrete and self.link != "identity":
            return sum((self.cdf(np.array(k), eta, *shape) for k in range(int(y))), 0 * eta)
        from scipy.integrate import quad_vec  # Slow to import, and seldom needed.

        unit, end = (np.abs(y - eta).mean(), np.inf) if self.link == "identity" else (y, 1)
        return unit * quad_vec(lambda u: self.cdf(y - unit * u, eta, *shape), 0, end, norm="max")[0]

    def takes(self, y: Array, **given: Any) -> Array:
        """Which of the outcomes `y` are possible at all."""
        most = given.get("trials", math.inf)
        possible = (y <= most) & (y >= (-math.inf if self.link == "identity" else 0))
        return possible & (y == np.rint(y)) if self.discrete else possible

    def working(self, y: Array, **given: Any) -> Array:
        """The outcome on the link's scale, made finite. The starts and the priors' units use it."""
        if self.link == "logit":
            return np.log((y + 0.5) / (given["trials"] - y + 0.5))
        if self.link == "identity":
            return y
        if self.discrete or y.max() == 0:
            return np.log(y + 0.5)
        return np.log(np.maximum(y, y[y > 0].min() / 2))

    def __repr__(self) -> str:
        return f"<Family {self.name}>"


def check_definition(family: Family) -> None:
    """Refuse a family whose attributes or methods do not fit together."""
    name, shapes = f"the family {family.name!r}", family.shapes
    if family.link not in LINKS:
        raise InputError(f"The link of {name} must be one of {LINKS}, not {family.link!r}.")
    if type(shapes) is not tuple or not all(isinstance(each, Shape) for each in shapes):
        raise InputError(f"The shapes of {name} must be a tuple, as in (lvsim.Shape('scale'),).")
    for shape in shapes:
        if not shape.lower <= shape.start <= shape.upper or (shape.scaled and shape.lower <= 0):
            raise InputError(
                f"The shape {shape.name!r} of {name} must start between its limits, and if it is "
                f"scaled they must be positive. It is {shape}."
            )
    if family.location_scale and (family.link != "identity" or family.discrete):
        raise InputError(
            f"To be location_scale, {name} must be continuous, with the identity link."
        )
    names = [shape.name for shape in shapes]
    given = {"trials": None} if family.link == "logit" else {}
    for method, first in {"log_density": ["y"], "cdf": ["y"], "draw": ["rng"], "mean": []}.items():
        try:
            inspect.signature(getattr(family, method)).bind(*first, "eta", *names, **given)
        except TypeError:
            wanted = ", ".join([*first, "eta", *names, *given])
            raise InputError(
                f"The method {method} of {name} must take ({wanted}), to suit its shapes and link."
            ) from None


def natural(shapes: tuple[Shape, ...], values: Any, scale: Any) -> list[Any]:
    """The shapes in their own units, from their entries in θ, which are 0 at their starts."""
    return [
        (scale if shape.scaled else 1)
        * (shape.start * np.exp(value) if shape.lower > 0 else shape.start + value)
        for shape, value in zip(shapes, values, strict=True)
    ]


@lru_cache(maxsize=64)
def shape_bounds(shapes: tuple[Shape, ...]) -> Array:
    """(3, S): each shape's lower and upper limit and its start, as entries of θ."""
    bounds = np.zeros((3, len(shapes)))
    for j, shape in enumerate(shapes):
        limits = np.array([shape.lower, shape.upper])
        bounds[:2, j] = np.log(limits / shape.start) if shape.lower > 0 else limits - shape.start
    return bounds


def offset_of(family: Family, size: Array | None) -> Any:
    """What the rows' exposure adds to the linear predictor."""
    return np.log(size) if family.link == "log" and size is not None else 0.0


def given_to(family: Family, size: Array | None) -> dict[str, Any]:
    """The keywords of the family's methods."""
    return {"trials": 1.0 if size is None else size} if family.link == "logit" else {}


class Response(NamedTuple):
    y: Array
    size: Array | None = None  # trials under the logit link, and exposure under the log link
    side: Array | None = None  # 1 where the outcome is y or more, -1 for y or less, and else 0

    def take(self, rows: Array | slice) -> Response:
        return Response(self.y[rows], *(None if each is None else each[rows] for each in self[1:]))

    def working(self, family: Family) -> Array:
        """The outcomes on the link's scale, per unit of exposure."""
        values = family.working(self.y, **given_to(family, self.size))
        return values if self.size is None else values - offset_of(family, self.size)
