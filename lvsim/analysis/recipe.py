"""How to fit a prepared table: the user's options, restated in that table's own names."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from lvsim.data.prepare.matrix import Term
from lvsim.data.prepare.prepared import Prepared
from lvsim.data.read.table import fold
from lvsim.errors import InputError, RowError, check_count, suggest
from lvsim.fits.arrays import fit
from lvsim.fits.result import Fit
from lvsim.model.options import Options, resolve
from lvsim.model.plan import Versions

Curves = str | Sequence[str | Sequence[str]]


@dataclass(frozen=True)
class Recipe:
    """The versions, method, seed and options with which to fit a prepared table."""

    versions: Versions
    method: str
    seed: int
    options: dict[str, Any]
    unused: tuple[str, ...] = ()  # those of the table's roles that the fit is to do without

    def resolved(self) -> Options:
        """The method's options, checked, so that a mistake shows before a large file is read."""
        check_count("seed", self.seed, least=0)
        resolved = resolve(self.method, **self.options)
        if resolved.init == "truth":
            raise InputError("Real data have no true versions to use. Choose the method 'stable'.")
        return resolved

    def fit(self, design: Prepared, outcome: np.ndarray) -> Fit:
        treatment = design.treatment
        if design.arm_order:
            treatment = pd.Categorical(treatment, design.arm_order, ordered=True)
        versions = self.versions
        if isinstance(versions, Mapping):
            versions = {arm_named(label, design): count for label, count in versions.items()}
        options = {key: value for key, value in self.options.items() if value is not None}
        if "control" in options:
            options["control"] = arm_named(options["control"], design)
        if "curves" in options:
            options["curves"] = curve_terms(options["curves"], design)
        options |= {role: each[1] for role, each in design.roles.items() if role not in self.unused}
        try:
            return fit(
                design.experts.values,
                treatment,
                outcome,
                versions,
                method=self.method,
                seed=self.seed,
                gate_covariates=design.gate.values if design.gate else None,
                covariate_names=design.experts.names,
                gate_names=design.gate.names if design.gate else None,
                **options,
            )
        except RowError as error:
            raise InputError(_in_the_table(error, design)) from None


def _in_the_table(error: RowError, design: Prepared) -> str:
    """The model's complaint about a row, with the table's own column and number."""
    column, _ = design.roles.get(error.argument, (design.outcome_name, None))
    row = design.rows[error.row]
    cause = error.cause.replace(" (counted from 0)", "").replace("{row}", str(row))
    if "_" not in cause.split()[0]:  # An option's name keeps its spelling.
        cause = cause[0].upper() + cause[1:]
    return f"{design.source}: column {column!r}, row {row}. {cause}"


def arm_named(name: Any, design: Prepared) -> Any:
    """The arm's own label, which the user may give as text and in any case; or else `name`."""
    labels = pd.unique(design.treatment).tolist()
    exact, folded = ({spell(label): label for label in labels} for spell in (_text, fold))
    return exact.get(_text(name), folded.get(fold(name), name))


def _text(label: Any) -> str:
    return str(label).removesuffix(".0") if isinstance(label, float) else str(label)


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def curve_terms(curves: Curves, design: Prepared) -> str | list[str | tuple[str, str]]:
    """`curves` by the names of the design's columns. A product with a category is one per level."""
    if isinstance(curves, str) and curves in ("auto", "none"):
        return curves
    terms: dict[str, list[Term]] = {}
    for term in dict.fromkeys(design.experts.terms + (design.gate.terms if design.gate else [])):
        terms.setdefault(term.covariate, []).append(term)
    folded = {fold(name): each for name, each in terms.items()}

    def find(name: object) -> list[Term]:
        if found := terms.get(str(name)) or folded.get(fold(name)):
            return found
        if fold(name) in map(fold, design.dropped_columns):
            raise InputError(f"curves names {name!r}, which was dropped as constant or collinear.")
        advice = suggest(name, terms) if terms else "There are none."
        raise InputError(f"curves names {name!r}, which is not among the covariates. {advice}")

    entries: list[str | tuple[str, str]] = []
    for entry in _listed(curves):
        names = _listed(entry)
        if len(names) == 1 and fold(names[0]) not in folded:
            names = [name.strip() for name in re.split("[*:]", str(names[0]))]
        if len(names) == 2:
            entries += [(a.name, b.name) for a, b in product(*map(find, names))]
        elif len(names) != 1:
            raise InputError(f"curves cannot hold {entry!r}. A product has two covariates: a*b.")
        elif (term := find(names[0])[0]).level is None and term.pair is None:
            entries.append(term.name)
        else:
            raise InputError(
                f"{term.covariate!r} is a category or has two values, so it can have no spline. "
                f"Take it out of curves, or name a product such as {term.covariate}*other."
            )
    return entries or "none"
