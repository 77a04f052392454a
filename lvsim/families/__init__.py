"""The outcome families: what distribution an expert gives the outcome. Imports no Numba."""

from lvsim.families.binomial import Binomial
from lvsim.families.contract import Family, Shape
from lvsim.families.gamma import Gamma
from lvsim.families.lognormal import LogNormal
from lvsim.families.negative_binomial import NegativeBinomial
from lvsim.families.normal import NORMAL
from lvsim.families.poisson import Poisson
from lvsim.families.skewed import Skewed
from lvsim.families.student import Student
from lvsim.families.weibull import Weibull

__all__ = ["FAMILIES", "Family", "Shape", "is_own"]

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        *(NORMAL, Student(), Skewed(), Gamma(), Poisson(), NegativeBinomial(), Binomial()),
        *(LogNormal(), Weibull()),
    )
}


def is_own(family: object) -> bool:
    """Whether this is a `Family` that the user wrote."""
    return isinstance(family, Family) and type(family) not in map(type, FAMILIES.values())
