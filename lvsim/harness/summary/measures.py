"""Every built-in measure, from all that a method may say about a quantity.

Arrays have one row per quantity and one column per replication; NaN marks what is absent. The
measures and their Monte Carlo errors follow Morris, White and Crowther (2019), Table 6. Some of
those errors assume normal estimates. Under heavier tails the jackknife takes their place.
"""

from collections.abc import Mapping
from statistics import NormalDist

import numpy as np

from lvsim.harness.columns import COUNTS
from lvsim.harness.tasks import USUAL_LEVEL

Numbers = Mapping[str, np.ndarray]  # by the names in `tasks.NUMBERS`
Z_95 = 1.959963984540054
_HEAVY = 4  # standard errors by which a kurtosis exceeds that of normal estimates


@np.errstate(all="ignore")
def interval(numbers: Numbers, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The limits that were given, else those of the t interval with `df`, else the normal ones.

    An infinite standard error gives the whole line, which covers and rejects nothing.
    """
    estimate, se, df, tail = numbers["estimate"], numbers["se"], numbers["df"], (1 + level) / 2
    critical = np.full(se.shape, Z_95 if level == USUAL_LEVEL else NormalDist().inv_cdf(tail))
    given = numbers["lower"] <= numbers["upper"]
    if (has_df := ~given & (df < np.inf)).any():
        from scipy.special import stdtrit

        distinct, which = np.unique(df[has_df], return_inverse=True)
        critical[has_df] = stdtrit(distinct, tail)[which]
    half = np.where(np.isfinite(estimate), critical * se, np.nan)
    return (
        np.where(given, numbers["lower"], estimate - half),
        np.where(given, numbers["upper"], estimate + half),
    )


@np.errstate(all="ignore")
def all_measures(numbers: Numbers, level: float) -> dict[str, np.ndarray]:
    """The truth, and each of `columns.MEASURES` and `columns.FURTHER_MEASURES`."""
    estimate, truth, p = numbers["estimate"], numbers["truth"], numbers["p"]
    errors, alpha = estimate - truth, round(1 - level, 12)
    usable, estimated, known = np.isfinite(errors), np.isfinite(estimate), np.isfinite(truth)
    lower, upper = interval(numbers, level)
    has_interval, width = lower <= upper, upper - lower
    found = performance(errors, numbers["se"]) | {"truth": mean_truth(truth)}

    def add(name: str, value: np.ndarray, mcse: np.ndarray) -> None:
        found[name], found[f"{name}_mcse"] = value, mcse

    judged = has_interval & known
    add("coverage", *_share((lower <= truth) & (truth <= upper), judged))
    missed_by = np.maximum(np.maximum(lower - truth, truth - upper), 0)
    add("interval_score", *_mean(width + 2 / alpha * missed_by, judged))
    add("width", *_mean(width, has_interval))
    add("mean", *_mean(estimate, estimated))
    add("mse", *_mean(errors**2, usable))
    relative = errors / np.where(truth == 0, np.nan, truth)
    add("relative_bias", *_mean(relative, usable))

    # Where the truth varies by replication, the estimates scatter about it. Without one, about 0.
    origin = np.where(known.any(axis=1, keepdims=True), truth, 0)
    counted = np.isfinite(estimate - origin)
    count = counted.sum(axis=1)
    shift, shift_mcse = _mean(estimate - origin, counted)
    spread = shift_mcse * np.sqrt(count)
    add("empirical_se", spread, spread / np.sqrt(2 * (count - 1)))
    centre = origin + shift[:, None]
    inside = (lower <= centre) & (centre <= upper)
    add("bias_eliminated_coverage", *_share(inside, has_interval & np.isfinite(centre)))

    se = numbers["se"]
    has_se = np.isfinite(se) & _unless_none(estimated)
    variance, variance_mcse = _mean(se**2, has_se)
    model_se = np.sqrt(variance)
    add("model_se", model_se, np.where(variance_mcse == 0, 0, variance_mcse / (2 * model_se)))
    relative_variance = (found["model_se_mcse"] / model_se) ** 2 + 1 / (2 * (count - 1))
    add("relative_se_error", model_se / spread - 1, model_se / spread * np.sqrt(relative_variance))
    if (heavy := _heavy_tailed(estimate - centre, counted)).any():
        spread_without = np.sqrt(_variance_without(estimate - centre, counted))
        ratio_without = _rmse(se, has_se)[1] / spread_without
        for name, error in (
            ("empirical_se_mcse", _jackknife(spread_without, counted)),
            ("relative_se_error_mcse", _jackknife(ratio_without, counted | has_se)),
        ):
            found[name] = np.where(heavy, error, found[name][:, None]).ravel()

    # A quantity is tested by its p-values or, if it has none at all, by its intervals.
    has_p = ~np.isnan(p)
    by_p = has_p.any(axis=1, keepdims=True)
    tested = np.where(by_p, has_p, has_interval)
    given = numbers.get("null", np.nan)
    null = 0.0 if np.isnan(given).all() else np.where(np.isnan(given), 0, given)
    add("rejection", *_share(np.where(by_p, p <= alpha, (lower > null) | (upper < null)), tested))
    counts = {"intervals": judged, "estimated": estimated, "tests": tested}
    counts |= {"with_se": has_se, "with_limits": has_interval}
    return found | {name: each.sum(axis=1) for name, each in counts.items()}


def answered(numbers: Numbers) -> np.ndarray:
    """True where a replication gave a finite estimate or, in place of one, any other number."""
    estimate = numbers["estimate"]
    nothing_else = np.isnan(numbers["p"]) & np.isnan(numbers["lower"]) & np.isnan(numbers["se"])
    return np.isfinite(estimate) | (np.isnan(estimate) & ~nothing_else)


def named_measures(numbers: Numbers, level: float, named: np.ndarray) -> dict[str, np.ndarray]:
    """`all_measures`. A `named` quantity needs no truth or estimate to count as `used`.

    `left_out` is the most replications that any of a quantity's measures lacks.
    """
    found = all_measures(numbers, level)
    if (without_errors := named & (found["used"] == 0)).any():
        found["used"] = np.where(without_errors, answered(numbers).sum(axis=1), found["used"])
    counts = np.array([found[name] for name in COUNTS])
    fewest = np.where(counts > 0, counts, counts.max(axis=0)).min(axis=0)
    return found | {"left_out": numbers["estimate"].shape[1] - fewest}


def _unless_none(chosen: np.ndarray) -> np.ndarray:
    """`chosen`, or every replication of a quantity that has no chosen one."""
    return chosen | ~chosen.any(axis=1, keepdims=True)


def _mean(values: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count = usable.sum(axis=1)
    mean = np.where(usable, values, 0).sum(axis=1) / count
    spread = (np.where(usable, values - mean[:, None], 0) ** 2).sum(axis=1)
    return mean, np.sqrt(spread / (count - 1) / count)


def _share(events: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count = usable.sum(axis=1)
    share = (events & usable).sum(axis=1) / count
    return share, np.sqrt(share * (1 - share) / count)


@np.errstate(all="ignore")
def performance(errors: np.ndarray, se: np.ndarray) -> dict[str, np.ndarray]:
    """Each of `columns.MEASURES`. `intervals` counts the replications behind `coverage`."""
    usable = np.isfinite(errors)
    used = usable.sum(axis=1, keepdims=True)
    bias = _total(errors, usable) / used
    deviations = (errors - bias) ** 2
    spread = _total(deviations, usable)
    spread_without = np.maximum(spread - deviations * used / (used - 1), 0)
    rmse, rmse_without = _rmse(errors, usable)

    has_interval = usable & ~np.isnan(se)
    intervals = has_interval.sum(axis=1, keepdims=True)
    coverage = _total(np.abs(errors) <= Z_95 * se, has_interval) / intervals
    measures = {
        "used": used,
        "bias": bias,
        "sd": np.where(used > 1, np.sqrt(spread / used), np.nan),
        "rmse": rmse,
        "coverage": coverage,
        "bias_mcse": np.sqrt(spread / (used - 1) / used),
        "sd_mcse": _jackknife(np.sqrt(spread_without / (used - 1)), usable),
        "rmse_mcse": _jackknife(rmse_without, usable),
        "coverage_mcse": np.sqrt(coverage * (1 - coverage) / intervals),
        "median_error": _median(errors, usable),
        "median_abs_error": _median(np.abs(errors), usable),
        "intervals": intervals,
    }
    return {name: values.ravel() for name, values in measures.items()}


@np.errstate(all="ignore")
def paired_difference(errors: np.ndarray, baseline: np.ndarray) -> dict[str, np.ndarray]:
    """The RMSE less the baseline's, and the relative gain in precision, where both are usable."""
    usable = np.isfinite(errors) & np.isfinite(baseline)
    ours, ours_without = _rmse(errors, usable)
    theirs, theirs_without = _rmse(baseline, usable)
    pairs = usable.sum(axis=1, keepdims=True)
    a, b = (each - _total(each, usable) / pairs for each in (errors, baseline))
    aa, ab, bb = _total(a * a, usable), _total(a * b, usable), _total(b * b, usable)
    unexplained = np.maximum(1 - ab**2 / (aa * bb), 0)
    error = 2 * bb / aa * np.sqrt(unexplained / (pairs - 1))
    if (heavy := _heavy_tailed(a, usable) | _heavy_tailed(b, usable)).any():
        without = _variance_without(b, usable) / _variance_without(a, usable)
        error = np.where(heavy, _jackknife(without, usable), error)
    return {
        "pairs": pairs.ravel(),
        "rmse_difference": (ours - theirs).ravel(),
        "rmse_difference_mcse": _jackknife(ours_without - theirs_without, usable).ravel(),
        "relative_precision": (bb / aa - 1).ravel(),
        "relative_precision_mcse": error.ravel(),
    }


@np.errstate(all="ignore")
def mean_truth(truth: np.ndarray) -> np.ndarray:
    """The truth, exactly where it is constant, and its mean where it varies by replication."""
    known = np.isfinite(truth)
    least = np.fmin.reduce(truth, axis=1, keepdims=True)
    return (least + _total(truth - least, known) / known.sum(axis=1, keepdims=True)).ravel()


def _total(values: np.ndarray, usable: np.ndarray) -> np.ndarray:
    return np.where(usable, values, 0).sum(axis=1, keepdims=True)


def _rmse(errors: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The RMSE, and the RMSE without each replication in turn."""
    used, squares = usable.sum(axis=1, keepdims=True), np.where(usable, errors**2, 0)
    total = _total(squares, usable)
    return np.sqrt(total / used), np.sqrt(np.maximum(total - squares, 0) / (used - usable))


def _variance_without(deviations: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The variance, with divisor R - 1, without each replication in turn."""
    used, squares = usable.sum(axis=1, keepdims=True), np.where(usable, deviations**2, 0)
    rest = _total(squares, usable) - squares * used / (used - 1)
    return np.maximum(rest, 0) / (used - usable - 1)


def _heavy_tailed(deviations: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Whether the kurtosis is more than a normal sample's can be by chance."""
    n, squares = usable.sum(axis=1, keepdims=True).astype(float), deviations**2
    kurtosis = n * _total((squares / _total(squares, usable)) ** 2, usable)
    usual = 3 * (n - 1) / (n + 1)
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    return kurtosis > np.maximum(usual + _HEAVY * np.sqrt(variance), 3)


def _jackknife(without: np.ndarray, usable: np.ndarray) -> np.ndarray:
    used = usable.sum(axis=1, keepdims=True)
    spread = _total((without - _total(without, usable) / used) ** 2, usable)
    return np.where(used > 1, np.sqrt(spread * (used - 1) / used), np.nan)


def _median(values: np.ndarray, usable: np.ndarray) -> np.ndarray:
    used = usable.sum(axis=1, keepdims=True)
    ordered = np.sort(np.where(usable, values, np.nan), axis=1)
    middle = np.hstack([np.maximum(used - 1, 0) // 2, used // 2])
    return np.take_along_axis(ordered, middle, axis=1).mean(axis=1)
