"""The logits that are fitted once, outside the EM loop: the treatment model, and an arm's spike."""

from typing import NamedTuple

import numpy as np
from scipy import special

from lvsim.errors import InputError
from lvsim.kernels import adam, logit
from lvsim.kernels.linalg.arrays import Array, padded_copy, padded_squares
from lvsim.kernels.linalg.dense import mirror
from lvsim.kernels.linalg.inverse import invert_block
from lvsim.kernels.random import new_stream
from lvsim.model.design import Design, Population, as_given, nearness, standardize
from lvsim.model.options import Options
from lvsim.model.seeds import Seed, generator

TOLERANCE = 1e-14
# Where the covariates separate a spike's rows from the others, this keeps its slopes finite.
SPIKE_RIDGE = 1.0


def _maximise(
    design: Design, labels: Array, ridge: float, start: Array | None = None
) -> tuple[logit.Logit, bool]:
    coef = np.zeros((len(labels) - 1, len(design.kept))) if start is None else start
    model = logit.new_logit(design.padded, coef, counted=design.counted)
    model.ridge[1:] = ridge
    logit.evaluate(model)
    logit.set_labels(model, padded_copy(labels))
    converged = logit.update_logit(model, logit.MAX_STEPS, TOLERANCE)
    return model, model.separated or not converged


def fit_logit(
    design: Design, labels: Array, ridge: float = 0.0, covariates: Array | None = None
) -> tuple[Design, logit.Logit, bool]:
    """The logit of (K, n) soft labels at its maximum, and whether it has none that is finite.

    Far rows set the scale of `design`, and the other rows' curvature can then pass for none. So a
    logit that seems separated is fitted again on the scale of the near rows, and the design that
    was used is returned first. With the `covariates` of `design`, that also recovers those which a
    far row made look collinear.
    """
    model, separated = _maximise(design, labels, ridge)
    lost = covariates is not None and len(design.kept) <= len(covariates)
    values = design.values[1:] if covariates is None else covariates
    if not (separated or lost) or (near := nearness(values)).min() == 1:
        return design, model, separated
    weights = design.weights * near
    bulk = standardize(values, None, weights / weights.mean())
    if covariates is None:
        maps = {name: bulk.to_parent @ getattr(design, name) for name in ("to_parent", "to_caller")}
        bulk = bulk._replace(kept=design.kept[bulk.kept], curved=design.curved, **maps)
    # A far row that is fitted exactly adds nothing but its rounding errors, so it stays out.
    used, start = near == 1, None
    while True:
        counted = bulk.counted_by(design.weights * used)
        again, still = _maximise(bulk._replace(counted=counted), labels, ridge, start)
        if not (
            missed := ~used & (np.abs(again.prob[:, : len(used)] - labels).max(axis=0) > 1e-15)
        ).any():
            break
        used, start = used | missed, None if still else again.coef
    whole = bulk._replace(counted=bulk.counted_by(design.weights))
    return (design, model, separated) if still else (whole, again, False)


def logit_information(model: logit.Logit) -> Array:
    """Padded, and meaningful in its upper triangle."""
    information = padded_squares(1, model.coef.size)[0]
    logit.add_information(model, information, 0)
    return information


def symmetric(upper: Array) -> Array:
    """Complete the matrix whose upper triangle a kernel wrote, and cut off its padding."""
    mirror(upper)
    return upper[:, : len(upper)]


def invert(information: Array, rows: int, block: slice | None = None) -> Array | None:
    """The padded inverse of a standardised `information`, or of a `block` on its diagonal.

    None unless that is clearly positive definite. Only the upper triangle is read.
    """
    start, stop = (0, len(information)) if block is None else (block.start, block.stop)
    squares = padded_squares(2, stop - start)
    return squares[0] if invert_block(information, start, squares) * logit.FLAT * rows < 1 else None


class Propensity(NamedTuple):
    """The fitted treatment model for J arms."""

    design: Design
    names: tuple[str, ...]  # of the caller's covariates
    coef: Array  # (J - 1, d) on the standardised design
    prob: Array  # (J, n)
    separated: bool
    inverse: Array | None  # of its information, padded; None if singular or not asked for
    residual: Array  # (J - 1, padded n) the indicators of arms 1 and up, less `prob`

    def strongest(self) -> str:
        """The name of the covariate with the largest coefficient."""
        return self.names[self.design.kept[1 + np.abs(self.coef[:, 1:]).max(axis=0).argmax()] - 1]


def fit_propensity(
    design: Design,
    names: tuple[str, ...],
    arm: Array,
    arms: int,
    options: Options,
    seed: Seed,
) -> Propensity:
    labels = (arm == np.arange(arms)[:, None]) * 1.0
    design, model, separated = fit_logit(design, labels)
    prob = model.prob[:, : design.rows]
    residual = padded_copy(labels[1:] - prob[1:])
    exact = Propensity(design, names, model.coef, prob, separated, None, residual)
    if separated:
        _refuse_perfect_prediction(exact, labels)
    if options.method.early_stopped:
        values, basis = as_given(design)
        work = adam.new_adam(values, arms, new_stream(generator(seed, 0)))
        adam.fit_adam(work, labels, adam.MAX_EPOCHS, adam.TOLERANCE)
        model.coef[:] = work.coef[:, : len(basis)] @ basis
        logit.evaluate(model)
    elif options.se and not separated:
        return exact._replace(inverse=invert(logit_information(model), design.rows))
    return exact


def _refuse_perfect_prediction(fit: Propensity, labels: Array) -> None:
    if np.abs(fit.prob - labels).max(axis=1).min() < 0.5:
        raise InputError(
            f"The covariates, above all {fit.strongest()!r}, predict the treatment perfectly: one "
            "arm does not overlap the others, so their effects cannot be compared. Drop the "
            "covariate if it only restates the treatment."
        )


class Spike(NamedTuple):
    """One value at which outcomes pile up, with a logit of its own in each arm.

    The versions share that logit, and the mixture sees only the other rows. So a version's mean is
    s · value + (1 - s) · μ, for the spike's probability s and the expert's mean μ.
    """

    value: float
    design: Design  # of all the arm's rows, on the terms of `terms_of`
    sized: bool  # whether it follows the trials or the exposure too
    hit: Array  # (m,) which of them have the value
    coef: Array  # (d,)
    inverse: Array  # of its information
    loglik: float

    @property
    def share(self) -> float:
        return float(np.average(self.hit, weights=self.design.weights))

    def terms_of(self, units: Population) -> Array:
        """Any units' (d, n) values of the terms of `design`."""
        terms = units.design.values
        if self.sized:
            terms = np.vstack(
                (terms, np.zeros(terms.shape[1]) if units.size is None else np.log(units.size))
            )
        return self.design.to_parent @ terms

    def probability(self, units: Population) -> Array:
        return special.expit(self.coef @ self.terms_of(units))

    def influence(self) -> Array:
        """(d, m): how far each of the arm's rows moves the coefficients."""
        design = self.design
        surprise = self.hit - special.expit(self.coef @ design.values)
        return self.inverse @ (design.values * (design.weights * surprise))


def log_size(size: Array | None) -> Array | None:
    """The trials or the exposure as a covariate, if they vary."""
    return np.log(size) if size is not None and size.min() < size.max() else None


def fit_spike(
    value: float, units: Population, rows: Array, weights: Array | None, hit: Array
) -> Spike:
    """For the arm's `rows` among the units. A longer exposure makes a count of 0 rarer."""
    labels, terms = np.array([~hit, hit], np.float64), units.design.values[1:]
    size = log_size(units.size)
    design = standardize(terms if size is None else np.vstack((terms, size)), rows, weights)
    design, model, separated = fit_logit(design, labels)
    if separated:
        design, model, _ = fit_logit(design, labels, SPIKE_RIDGE)
    loglik = float(np.sum(special.xlogy(labels, model.prob[:, : design.rows]) * design.weights))
    inverse = np.linalg.inv(symmetric(logit_information(model)))
    return Spike(value, design, size is not None, hit, model.coef[0], inverse, loglik)
