"""Performance measures with their Monte Carlo standard errors.

Arrays have one row per quantity and one column per replication; NaN marks an unusable one.
"""

import numpy as np

Z_95 = 1.959963984540054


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

    has_interval = usable & np.isfinite(se)
    intervals = has_interval.sum(axis=1, keepdims=True)
    coverage = _total(np.abs(errors) <= Z_95 * se, has_interval) / intervals
    measures = {
        "used": used,
        "bias": bias,
        "sd": np.sqrt(spread / used),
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
    return {
        "pairs": pairs.ravel(),
        "rmse_difference": (ours - theirs).ravel(),
        "rmse_difference_mcse": _jackknife(ours_without - theirs_without, usable).ravel(),
        "relative_precision": (bb / aa - 1).ravel(),
        "relative_precision_mcse": (2 * bb / aa * np.sqrt(unexplained / (pairs - 1))).ravel(),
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
    used, squares = usable.sum(axis=1, keepdims=True), errors**2
    total = _total(squares, usable)
    return np.sqrt(total / used), np.sqrt(np.maximum(total - squares, 0) / (used - 1))


def _jackknife(without: np.ndarray, usable: np.ndarray) -> np.ndarray:
    used = usable.sum(axis=1, keepdims=True)
    spread = _total((without - _total(without, usable) / used) ** 2, usable)
    return np.where(used > 1, np.sqrt(spread * (used - 1) / used), np.nan)


def _median(values: np.ndarray, usable: np.ndarray) -> np.ndarray:
    used = usable.sum(axis=1, keepdims=True)
    ordered = np.sort(np.where(usable, values, np.nan), axis=1)
    middle = np.hstack([np.maximum(used - 1, 0) // 2, used // 2])
    return np.take_along_axis(ordered, middle, axis=1).mean(axis=1)
