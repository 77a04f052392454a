"""Options that name arms and covariates, from the user's spelling to the prepared table's."""

import re
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any

import pandas as pd

from lvsim.data.prepare.matrix import Term
from lvsim.data.prepare.prepared import Prepared
from lvsim.data.read.table import fold
from lvsim.errors import InputError, suggest

Curves = str | Sequence[str | Sequence[str]]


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
