"""What to look at before believing a fit, as frames."""

import math

import numpy as np
import pandas as pd

from lvsim.kernels.linalg.arrays import Array
from lvsim.model.inference.estimation import Estimation
from lvsim.model.mixture.fitted import ArmFit


def relative_entropy(fit: ArmFit) -> float:
    """0 if every row's version is certain; 1 if a row says nothing beyond the versions' shares."""
    rows, most = len(fit.responsibilities), 0.0
    for count in np.add.reduce(fit.responsibilities).tolist():
        most -= count * math.log(max(count / rows, 1e-300))
    return fit.entropy / most if most != 0 else 0.0


def _counted(estimation: Estimation, label: object) -> Array:
    """(K, m): what each of the arm's rows stands for in each version."""
    model = estimation.model
    weights = model.population.design.weights[model.rows[label]]
    return model.arms[label].responsibilities.T * (weights / weights.mean())


def per_version(estimation: Estimation) -> pd.DataFrame:
    frames = []
    for label, fit in estimation.model.arms.items():
        terms = estimation.terms[label]
        with np.errstate(all="ignore"):
            largest = terms.weight.max(axis=1) / terms.weight.sum(axis=1)
        columns = {
            "treatment": [label] * fit.versions,
            "version": range(fit.versions),
            "share": _counted(estimation, label).mean(axis=1),
            "entropy": relative_entropy(fit),
            "starts": fit.starts,
            "starts_agreed": fit.starts_agreed,
            "ess": terms.sums.effective,
            "max_weight": terms.weight.max(axis=1),
            "max_weight_share": largest,
        }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


@np.errstate(all="ignore")
def row_weights(estimation: Estimation) -> pd.DataFrame:
    """For each of the caller's rows. One of sampling weight 0 has NaN."""
    model, sample = estimation.model, estimation.model.sample
    most = max(fit.versions for fit in model.arms.values())
    values = np.full((len(sample.arm), 1 + most), np.nan)
    for label, rows in model.rows.items():
        own, chance = estimation.terms[label].weight, estimation.terms[label].sums.propensity
        values[rows, 0] = estimation.target.weights[rows] / chance[rows]
        values[rows, 1 : 1 + len(own)] = own.T
    frame = pd.DataFrame(values, sample.origin, ["weight", *(f"version_{k}" for k in range(most))])
    frame.insert(0, "treatment", pd.Index(sample.labels)[sample.arm])
    return frame.reindex(range(sample.rows_given or len(frame))).rename_axis("row").reset_index()


@np.errstate(all="ignore")
def balance(estimation: Estimation) -> pd.DataFrame:
    model, records = estimation.model, []
    design = model.treatment_model.design
    names = [model.treatment_model.names[term - 1] for term in design.kept[1:]]
    # A term at a time, since copies of a long design would set a fit's peak memory.
    weights, terms = design.weights, design.values[1:]
    spread = np.sqrt([np.average((x - np.average(x, 0, weights)) ** 2, 0, weights) for x in terms])
    centre = np.array([np.average(x, 0, estimation.target.weights) for x in terms])
    for label, own in estimation.terms.items():
        both = np.vstack((_counted(estimation, label), own.weight))
        sums = np.reshape([both @ x[model.rows[label]] for x in terms], (len(terms), len(both))).T
        apart = (sums / both.sum(axis=1, keepdims=True) - centre) / spread
        for version, pair in enumerate(zip(*np.split(apart, 2), strict=True)):
            records += [(label, version, *entry) for entry in zip(names, *pair, strict=True)]
    return pd.DataFrame(records, columns=["treatment", "version", "covariate", "before", "after"])
