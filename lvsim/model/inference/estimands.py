"""Which estimands a fit reports, and the frames that hold them."""

import warnings
from abc import ABC, abstractmethod
from functools import lru_cache
from itertools import combinations, pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from lvsim.errors import InputError, check_choice, check_number
from lvsim.families.binomial import Binomial
from lvsim.kernels.estimators import Quantities
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.options import ESTIMATORS, TREATMENT_MEANS, Options
from lvsim.model.plan import CausalModel

KEY = ("estimator", "estimand", "treatment", "version", "baseline_treatment", "baseline_version")


class Layout(NamedTuple):
    """Each estimand is `values[plus] - values[minus]`.

    `values` are all arms' `quantities` in a row and then a zero, the baseline of a non-contrast.
    """

    keys: tuple[tuple[Any, ...], ...]
    plus: Array
    minus: Array


@lru_cache(maxsize=256)
def _layout(
    labels: tuple[Any, ...], _: str, fitted: tuple[int, ...], shown: tuple[int, ...], which: str
) -> Layout:
    ends = np.cumsum([0, *map(Quantities.size, fitted)])
    places = [Quantities.of(np.arange(*span)) for span in pairwise(ends)]
    pairs = [(arm, version) for arm, count in enumerate(shown) for version in range(count)]
    contrasts = [
        (baseline, pair)
        for baseline, pair in combinations(pairs, 2)
        if which == "all" or pair == (baseline[0], baseline[1] + 1)
    ]
    entries: list[tuple[tuple[Any, ...], int, int]] = []
    for index, estimator in enumerate(ESTIMATORS):
        # A pooled arm has one fitted version, which stands for all that are shown.
        at = {(t, v): places[t].psi[index, min(v, fitted[t] - 1)] for t, v in pairs}
        entries += [((estimator, "psi", labels[t], v, None, None), at[t, v], -1) for t, v in pairs]
        entries += [
            ((estimator, "contrast", labels[t], v, labels[s], u), at[t, v], at[s, u])
            for (s, u), (t, v) in contrasts
        ]
        means = [arm.weighted[index] for arm in places], [arm.delivered[0] for arm in places]
        for estimand, where in zip(TREATMENT_MEANS, means, strict=True):
            entries += [
                ((estimator, estimand, label, None, None, None), place, -1)
                for label, place in zip(labels, where, strict=True)
            ]
    keys, plus, minus = zip(*entries, strict=True)
    return Layout(keys, np.array(plus), np.array(minus))


def layout_of(model: CausalModel, which: str) -> Layout:
    """With "all" contrasts, or the "consecutive" ones."""
    check_choice("kind of contrasts", which, ("all", "consecutive"))
    labels, fitted = model.sample.labels, tuple([fit.versions for fit in model.arms.values()])
    # The labels' text is part of the cache's key because 1, 1.0 and True are equal.
    return _layout(labels, repr(labels), fitted, model.shown, which)


def check_level(level: float) -> float:
    if not 0 < check_number("level", level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return level


def _is_ratio(scale: str, model: CausalModel) -> bool:
    if check_choice("scale", scale, ("difference", "ratio")) != "ratio":
        return False
    family = next(iter(model.arms.values())).arm.family
    if isinstance(family, Binomial) and family.low != 0:
        warnings.warn(
            f"The outcome is coded {family.low:g} and {family.low + family.step:g}, so this is a "
            "ratio of mean codes, and no risk ratio. Recode the outcome to 0 and 1 for that.",
            stacklevel=3,
        )
    return True


class Tables(ABC):
    """The frames of estimands, which a fit, its bootstrap and its posterior each fill in."""

    model: CausalModel

    @property
    def options(self) -> Options:
        """The method and its options, with every default filled in."""
        return self.model.options

    @property
    def control(self) -> Any:
        """The treatment that effects are taken against."""
        return self.model.control

    @abstractmethod
    def _columns(
        self, plus: Array, minus: Array, level: float, ratio: bool = False
    ) -> dict[str, Array]:
        """The columns of `values[plus]` less `values[minus]`, or of their ratio."""

    @abstractmethod
    def _ordinary(
        self, estimator: str | None, plus: Array, minus: Array, level: float, ratio: bool
    ) -> dict[str, Array] | None:
        """As `_columns`, for the arms' means as delivered; None leaves them to the g-formula."""

    def for_target(self, target: Any) -> Self:
        """Only a fit can change its target. None keeps the one that it has."""
        own = self.model.sample.target_weights is None and self.options.target
        if target is None or (isinstance(target, str) and target == own):
            return self
        raise InputError(
            "These draws were made for the fit's own target. For another, draw from "
            "fit.for_target(target)."
        )

    def psi(
        self, estimator: str | None = None, level: float = 0.95, *, target: Any = None
    ) -> pd.DataFrame:
        """The mean outcome if every unit of the target got each version of each treatment."""
        return self.for_target(target)._frame(("psi",), KEY[2:4], estimator, level)

    def contrasts(
        self,
        estimator: str | None = None,
        level: float = 0.95,
        which: str = "all",
        scale: str = "difference",
        *,
        target: Any = None,
    ) -> pd.DataFrame:
        """ψ less the baseline's ψ: for "all" pairs, or "consecutive" versions of one treatment.

        `scale="ratio"` divides instead, which gives risk ratios and rate ratios.
        """
        return self.for_target(target)._frame(
            ("contrast",), KEY[2:], estimator, level, which, _is_ratio(scale, self.model)
        )

    def effects(
        self,
        estimator: str | None = None,
        level: float = 0.95,
        scale: str = "difference",
        *,
        target: Any = None,
    ) -> pd.DataFrame:
        """The ordinary effects: each treatment's mean as delivered, less the control's.

        They need no versions. Without an `estimator` they are doubly robust if lvsim chose the
        model, and the g-formula's if you did. `scale="ratio"` divides instead. `target` is "all",
        "treated", "overlap" or a weight for each row; the default is the fit's own.
        """
        source, labels = self.for_target(target), self.model.sample.labels
        asked = check_level(level), _is_ratio(scale, self.model)
        treated = np.delete(np.arange(len(labels)), labels.index(self.control))
        control, columns = np.full(len(treated), labels.index(self.control)), None
        if estimator is not None:
            check_choice("estimator", estimator, ESTIMATORS)
        if estimator != "gformula" and (estimator or self.model.robust):
            columns = source._ordinary(estimator, treated, control, *asked)
        if columns is None:
            ends = np.cumsum([Quantities.size(fit.versions) for fit in self.model.arms.values()])
            columns = source._columns(ends[treated] - 1, ends[control] - 1, *asked)
        names = {"treatment": [labels[arm] for arm in treated]}
        return pd.DataFrame(names | {"control": [self.control] * len(treated)} | columns)

    def version_effects(
        self, estimator: str | None = None, level: float = 0.95, *, target: Any = None
    ) -> pd.DataFrame:
        """Each version's ψ less the control's, or less its as-delivered mean if it has several."""
        estimator = check_choice("estimator", estimator or self.options.estimator, ESTIMATORS)
        keys, plus, _ = layout_of(self.model, "consecutive")
        places = {key[1:4]: at for key, at in zip(keys, plus, strict=True) if key[0] == estimator}
        several = ("psi", self.control, 1) in places
        base = places.pop(
            (TREATMENT_MEANS[1], self.control, None) if several else ("psi", self.control, 0)
        )
        psi = {key[1:]: at for key, at in places.items() if key[0] == "psi"}
        treated = np.array(list(psi.values()), np.intp)
        columns = self.for_target(target)._columns(
            treated, np.full(len(psi), base), check_level(level)
        )
        return pd.DataFrame(list(psi), columns=KEY[2:4]).assign(**columns)

    def treatment_means(
        self, estimator: str | None = None, level: float = 0.95, *, target: Any = None
    ) -> pd.DataFrame:
        """Each treatment's share-weighted mean, and its mean as delivered."""
        return self.for_target(target)._frame(
            TREATMENT_MEANS, ("treatment", "estimand"), estimator, level
        )

    def _frame(
        self,
        estimands: tuple[str, ...],
        names: tuple[str, ...],
        estimator: str | None,
        level: float,
        which: str = "consecutive",
        ratio: bool = False,
    ) -> pd.DataFrame:
        estimator = self.options.estimator if estimator is None else estimator
        check_choice("estimator", estimator, ESTIMATORS)
        keys, plus, minus = layout_of(self.model, which)
        chosen = [i for i, key in enumerate(keys) if key[0] == estimator and key[1] in estimands]
        described = {name: [keys[i][KEY.index(name)] for i in chosen] for name in names}
        return pd.DataFrame(
            described | self._columns(plus[chosen], minus[chosen], check_level(level), ratio)
        )
