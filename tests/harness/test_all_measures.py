"""Each measure against its formula, and the t test against its exact distribution."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy import special, stats

import lvsim
from lvsim.harness.summary.measures import paired_difference
from tests.harness.general import mean_abs_error, run_here, t_interval

R, THETA = 400, 0.5


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    se = np.sqrt(rng.chisquare(9, R) / 9) / 4
    return pd.DataFrame({"b": rng.normal(0.6, 0.3, R), "se": se, "p": rng.random(R) ** 3})


def mean(values):
    return np.mean(values), stats.sem(values)


def share(events):
    return np.mean(events), np.std(events) / np.sqrt(len(events))


def test_every_measure_and_its_error_match_the_tutorials_formulas(frame):
    b, se = frame.b.to_numpy(), frame.se.to_numpy()
    lower, upper = stats.t.interval(0.9, 9, b, se)
    empirical, model = b.std(ddof=1), np.sqrt(np.mean(se**2))
    penalty = (lower - THETA) * (lower > THETA) + (THETA - upper) * (upper < THETA)
    ratio_variance = np.var(se**2, ddof=1) / (4 * R * model**4) + 1 / (2 * (R - 1))
    expected = {
        "mean": mean(b),
        "bias": mean(b - THETA),
        "relative_bias": mean(b / THETA - 1),
        "mse": mean((b - THETA) ** 2),
        "empirical_se": (empirical, empirical / np.sqrt(2 * (R - 1))),
        "model_se": (model, np.sqrt(np.var(se**2, ddof=1) / (4 * R * model**2))),
        "relative_se_error": (model / empirical - 1, model / empirical * np.sqrt(ratio_variance)),
        "coverage": share((lower <= THETA) & (upper >= THETA)),
        "bias_eliminated_coverage": share((lower <= b.mean()) & (b.mean() <= upper)),
        "width": mean(upper - lower),
        "interval_score": mean(upper - lower + 20 * penalty),
        "rejection": share(frame.p <= 0.1),
    }
    failed = pd.DataFrame({"b": [np.nan, np.inf], "se": [np.nan, 1.0]})
    with_failures = pd.concat([frame, failed])
    found = lvsim.summarize(with_failures, "b", truth=THETA, df=9, level=0.9).iloc[0]
    for name, pair in expected.items():
        assert (found[name], found[f"{name}_mcse"]) == pytest.approx(pair, rel=1e-10), name
    assert found[["attempted", "used", "intervals", "tests"]].tolist() == [R + 2, R, R, R]

    by_interval = lvsim.summarize(frame, "b", truth=0, df=9, p=None, level=0.9).iloc[0]
    assert by_interval.rejection == np.mean(2 * stats.t.sf(abs(b / se), 9) < 0.1)
    assert np.isnan(by_interval.relative_bias)


def test_relative_precision_matches_its_formula(frame):
    ours, theirs = frame.b.to_numpy(), (frame.b + frame.p).to_numpy()
    found, gain = paired_difference(ours[None], theirs[None]), theirs.var() / ours.var()
    mcse = 2 * gain * np.sqrt((1 - np.corrcoef(ours, theirs)[0, 1] ** 2) / (R - 1))
    assert found["relative_precision"] == pytest.approx(gain - 1)
    assert found["relative_precision_mcse"] == pytest.approx(mcse)


def test_a_truth_that_varies_adds_nothing_to_the_spread(frame):
    fixed = lvsim.summarize(frame, "b", truth=THETA)
    moved = lvsim.summarize(frame.assign(b=frame.b + frame.index, truth=THETA + frame.index), "b")
    names = ["bias", "empirical_se", "coverage", "bias_eliminated_coverage", "interval_score"]
    assert_frame_equal(moved[names], fixed[names])


def test_a_p_value_at_the_threshold_rejects():
    assert lvsim.summarize(pd.DataFrame({"p": [0.1, 0.11]}), level=0.9).rejection.item() == 0.5


def test_the_t_test_has_its_exact_size_power_and_coverage(tmp_path):
    def t_test(x):
        found = t_interval(x)["mean"]
        p = 2 * special.stdtr(found.df, -abs(found.estimate / found.se))
        return {"mean": found._replace(p=p)}

    methods = {"t": t_test, "z": lambda x: {"mean": t_interval(x)["mean"][:2]}}
    results = run_here(tmp_path, 5000, grid={"n": 5, "mean": [0, 1]}, methods=methods)
    summary, critical = results.summary().set_index(["method", "mean"]), stats.t.ppf(0.975, 4)
    for key, name, exact in [
        (("t", 0), "rejection", 0.05),
        (("t", 1), "rejection", stats.ncf.sf(critical**2, 1, 4, 5)),
        (("t", 1), "coverage", 0.95),
        (("z", 1), "coverage", 1 - 2 * stats.t.sf(1.959964, 4)),
        (("t", 1), "empirical_se", 5**-0.5),
        (("t", 1), "model_se", 5**-0.5),
        (("t", 1), "width", 2 * critical * stats.chi.mean(4) / 2 / 5**0.5),
    ]:
        assert abs(summary[name][key] - exact) < 3 * summary[f"{name}_mcse"][key], (key, name)

    again = lvsim.summarize(
        results.estimates(), by=["n", "mean", "method", "estimator", "estimand"]
    )
    assert_frame_equal(again, results.summary())


def test_the_users_measure_gets_its_error_by_resampling(tmp_path):
    measures = {"mae": mean_abs_error, "broken": lambda frame: frame.estimate}
    results = run_here(tmp_path, 300, measures=measures)
    errors, summary = results.estimates().estimate.abs(), results.summary()
    assert summary.mae.item() == pytest.approx(errors.mean())
    # 200 resamples give an error that is itself uncertain by 5%.
    assert summary.mae_mcse.item() == pytest.approx(errors.sem(), rel=0.15)
    assert summary.broken.isna().all()
    assert "'broken' is empty" in results.notices[0] and "not one number" in results.notices[0]
    again = lvsim.summarize(results.estimates(), measures={"mae": mean_abs_error})
    assert_frame_equal(again[["mae", "mae_mcse"]], summary[["mae", "mae_mcse"]])


def test_opening_a_store_runs_none_of_its_code(tmp_path):
    results = run_here(tmp_path, measures={"mae": mean_abs_error})
    assert lvsim.load(tmp_path).summary().mae.isna().all()
    assert "'mae' is not worked out" in lvsim.load(tmp_path).notices[0]
    results.save_measures()
    assert_frame_equal(lvsim.load(tmp_path).summary(), results.summary(), check_exact=True)


def test_summarize_keeps_every_group_and_a_parameter_named_p(frame):
    table = frame.assign(p=10, method=["a", None] * (R // 2))
    found = lvsim.summarize(table, estimate="b", se="se", truth=0.5, by=["method", "p"])
    assert found.attempted.tolist() == [R / 2] * 2 and found.p.tolist() == [10, 10]
    assert found.bias.tolist() == pytest.approx([frame.b[at::2].mean() - 0.5 for at in (0, 1)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no column 'estimate'"),
        ({"estimate": "B"}, "Did you mean 'b'"),
        ({"estimate": "text"}, "'text' must hold numbers"),
        ({"estimate": "b", "by": "methods"}, "by: the frame has no columns named 'methods'"),
        ({"estimate": "b", "p": "big"}, "Row 0 of the frame has a p-value outside 0 to 1"),
        ({"lower": "big", "upper": "b"}, "a lower limit above its upper limit"),
        ({"estimate": "b", "level": 95}, "between 0 and 1"),
        ({"estimate": "b", "measures": {"m": lambda f: f.absent}}, "'m' raised AttributeError"),
    ],
)
def test_summarize_refuses_bad_input_with_its_cause(frame, options, message):
    with pytest.raises(lvsim.InputError, match=message):
        lvsim.summarize(frame.drop(columns="p").assign(text="x", big=9), **options)
