"""What fitted models say of units: of new ones, of the data's own, and of a simulated world."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from lvsim.errors import InputError
from lvsim.families import Family
from lvsim.families.contract import given_to
from lvsim.kernels.linalg.arrays import Array
from lvsim.model.arguments import as_matrix, as_sizes
from lvsim.model.curves import with_curves
from lvsim.model.design import Population
from lvsim.model.inference.reach import reach_of
from lvsim.model.mixture.arm import predictors
from lvsim.model.mixture.fitted import ArmFit
from lvsim.model.plan import CausalModel
from lvsim.model.sample import Covariates
from lvsim.model.survival import ends_of_follow_up
from lvsim.scenarios.fitted import ArmWorld, FittedWorld

_DRAWS = 199  # that stand in for a family's missing `cdf`


def _as_fitted(name: str, table: Any, fitted: Covariates) -> Covariates:
    """New rows of the fitted covariates. A frame's columns are found by name."""
    columns = {str(column): column for column in getattr(table, "columns", ())}
    if columns and set(fitted.names) <= set(columns):
        table = table[[columns[each] for each in fitted.names]]
    elif columns and fitted.names != tuple(f"x{j + 1}" for j in range(len(fitted.names))):
        missing = [each for each in fitted.names if each not in columns]
        raise InputError(f"{name} lacks the fit's column {missing[0]!r}.")
    if np.ndim(table) == 0:
        raise InputError(f"{name} must have a row for each unit, as it had in the fit.")
    values = as_matrix(name, table, len(table))
    if len(values) != len(fitted.names):
        raise InputError(f"{name} has {len(values)} columns, but the fit had {len(fitted.names)}.")
    return Covariates(values, fitted.names)


@np.errstate(over="ignore", invalid="ignore")
def predict(
    model: CausalModel,
    X: ArrayLike,
    gate_covariates: ArrayLike | None,
    trials: ArrayLike | None,
    exposure: ArrayLike | None,
) -> pd.DataFrame:
    sample, (design, gate, _) = model.sample, model.population
    own = of_gate = _as_fitted("X", X, sample.covariates)
    rows = own.values.shape[1]
    if sample.gate is not sample.covariates:
        if gate_covariates is None and sample.gate.names and not hasattr(X, "columns"):
            raise InputError("The fit's gate has covariates of its own. Give gate_covariates too.")
        given = X if hasattr(X, "columns") and sample.gate.names else np.zeros((rows, 0))
        given = given if gate_covariates is None else gate_covariates
        of_gate = _as_fitted("gate_covariates", given, sample.gate)
        if of_gate.values.shape[1] != rows:
            raise InputError("X and gate_covariates must have the same number of rows.")
    trials, exposure = as_sizes(trials, exposure, rows)
    for name, size, link in (("trials", trials, "logit"), ("exposure", exposure, "log")):
        if size is not None and any(fit.arm.family.link != link for fit in model.arms.values()):
            raise InputError(f"The fit's family takes no {name}.")
    units = Population(
        design.at(with_curves(own, model.structure.curves)),
        gate.at(with_curves(of_gate, model.structure.curves)),
        exposure if trials is None else trials,
    )
    frames = []
    for label, fit in model.arms.items():
        count = fit.versions
        columns = {
            "row": np.tile(np.arange(rows), count),
            "treatment": [label] * (rows * count),
            "version": np.arange(count).repeat(rows),
            "probability": np.exp(fit.log_gate(units)).ravel(),
            "mean": fit.means(reach_of(model.plain, label, (own, units)).units).ravel(),
        }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames).sort_values("row", kind="stable", ignore_index=True)


def arm_world(fit: ArmFit, population: Population) -> ArmWorld:
    arm, (coef, shape, _) = fit.arm, fit.parts
    spike = fit.spike.probability(population) if fit.spike else np.zeros(population.design.rows)
    return ArmWorld(
        arm.family,
        predictors(arm, coef, population),
        np.reshape(arm.likelihood.natural(shape), shape.T.shape),
        fit.log_gate(population),
        arm.scale,
        fit.spike.value if fit.spike else 0.0,
        spike,
        ends_of_follow_up(fit.arm.response, arm.design.weights) if fit.is_of_times else None,
    )


def world_of(model: CausalModel) -> FittedWorld:
    """Its X holds the experts' covariates, and then any that only the gate has."""
    model.refuse_failed("to simulate from")
    sample = model.sample
    if sample.site is not None and any(fit.versions > 1 for fit in model.arms.values()):
        raise InputError(
            "A simulated world draws each row's version by itself, so it cannot stand for a fit "
            "whose versions belong to sites. Fit without version_by to simulate."
        )
    names, values = list(sample.covariates.names), list(sample.covariates.values)
    for name, row in zip(sample.gate.names, sample.gate.values, strict=True):
        if not any(np.array_equal(row, each) for each in values):
            names.append(f"gate_{name}" if name in names else name)
            values.append(row)
    families = [form.family for form in model.structure.forms]
    values_of: dict[str, set[Any]] = {
        "spike": {fit.spike.value for fit in model.arms.values() if fit.spike},
        "floor": {form.floor for form in model.structure.forms} - {None},
        "ceiling": {form.ceiling for form in model.structure.forms} - {None},
    }
    form = {
        "covariate_names": tuple(names),
        "family": families[0] if families.count(families[0]) == len(families) else None,
        **{name: each.pop() if len(each) == 1 else None for name, each in values_of.items()},
        "horizon": sample.horizon,
        "curves": tuple(each for each in model.curves if set(each) <= set(names)) or None,
    }
    return FittedWorld(
        np.reshape(values, (-1, len(sample.outcome))).T,
        sample.labels,
        np.log(np.maximum(model.treatment_model.prob, 1e-300)),
        tuple(arm_world(fit, reach_of(model, label).units) for label, fit in model.arms.items()),
        sample.trials,
        sample.exposure,
        form,
        sample.weights,
    )


@np.errstate(over="ignore", invalid="ignore")
def quantile_residuals(model: CausalModel, rng: np.random.Generator) -> Array:
    """Those of Dunn and Smyth (1996), under each arm's whole mixture."""
    result, size = np.full(len(model.sample.outcome), np.nan), model.sample.size
    event = model.sample.event
    for label, rows in model.rows.items():
        if model.arms[label].status == "failed":
            continue
        world, y = arm_world(model.arms[label], model.population), model.sample.outcome[rows]
        family, steps = world.family, np.diff(np.unique(y))
        before = y - (steps.min() if steps.size else 1) / 1e3 if family.discrete else y
        side: Any = 0
        if censored := model.arms[label].censored:
            side = censored.sides(y, None if event is None else event[rows])
        if type(getattr(family, "base", family)).cdf is Family.cdf:
            draws = np.array([world.draw(rng, rows, size)[1] for _ in range(_DRAWS)])
            low, high = (draws < y).sum(axis=0), (draws <= y).sum(axis=0) + 1
            low, high = low / (_DRAWS + 1), high / (_DRAWS + 1)
        else:
            arguments = world.eta[:, rows], *world.shape[:, :, None]
            given = given_to(family, None if size is None else size[rows])
            prob, share = np.exp(world.log_prob[:, rows]), world.spike_prob[rows]
            low, high = (
                (1 - share)
                * np.where(
                    side == open_, end, (prob * family.cdf(at, *arguments, **given)).sum(axis=0)
                )
                + share * past
                for at, past, open_, end in (
                    (before, y > world.spike, -1, 0),
                    (y, y >= world.spike, 1, 1),
                )
            )
        result[rows] = special.ndtri(
            np.clip(low + rng.random(len(y)) * (high - low), 1e-15, 1 - 1e-15)
        )
    return result
