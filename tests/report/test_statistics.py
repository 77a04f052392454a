import numpy as np
import pandas as pd
import pytest

from lvsim.report.charts.boxes import Box, Tails
from lvsim.report.simulation.measures import over_fits, over_targets


@pytest.mark.parametrize("count", [2, 150, 100_000])
def test_tails_give_the_exact_quantiles_and_count_outside(count):
    values = np.r_[-5, 5, np.random.default_rng(1).standard_cauchy(count - 2)]
    tails = Tails(capacity=count)
    for part in np.array_split(values, 7):
        tails.add(part)
    low, high = np.quantile(values, [0.01, 0.99])
    assert tails.limits() == pytest.approx((low, high))
    assert tails.outside() == ((values < low) | (values > high)).sum()


def test_limits_always_show_zero():
    tails = Tails(capacity=5)
    tails.add(np.full(5, -1.0))
    low, high = tails.limits()
    assert low <= -1 and high > 0 and tails.outside() == 0


def test_limits_hold_the_whiskers_of_a_box_that_is_wider_than_the_rest():
    rng = np.random.default_rng(3)
    narrow, wide = rng.normal(size=5000), rng.normal(scale=30, size=40)
    tails, box = Tails(capacity=5040), Box.of("a", "b", wide, points=10)
    tails.add(narrow)
    tails.add(wide)
    assert tails.limits()[1] < box.five[3]
    tails.show(box)
    low, high = tails.limits()
    assert low < box.five[0] and box.five[4] < high
    assert tails.outside() == ((wide < low) | (wide > high)).sum()


def test_box_samples_its_points_but_not_its_quartiles():
    errors = np.random.default_rng(2).normal(size=50_000)
    box = Box.of("a", "b", errors, points=100)
    assert len(box.points) == 100
    assert box.five[1:4] == pytest.approx(np.quantile(errors, [0.25, 0.5, 0.75]))


def test_errors_add_within_a_cell_and_in_quadrature_between_cells():
    rows = pd.DataFrame({"method": "a", "cell": [0, 0, 1], "x": [1, 2, 6], "x_mcse": [1, 2, 4]})
    assert list(over_targets(rows, ["method"], "x").iloc[0]) == ["a", 3, pytest.approx(5 / 3)]


def test_geometric_mean_has_no_error_where_one_is_unknown():
    rows = pd.DataFrame({"cell": 0, "x": [1, 100], "x_mcse": [0.1, np.nan]})
    mean = over_targets(rows, ["cell"], "x", geometric=True).iloc[0]
    assert mean["x"] == pytest.approx(10) and np.isnan(mean["x_mcse"])


def test_arms_that_repeat_each_other_do_not_shrink_the_error():
    values = np.random.default_rng(3).normal(size=40)
    fits = pd.DataFrame({"cell": 0, "replication": np.repeat(range(40), 3)})
    estimate = over_fits(fits, pd.Series(np.repeat(values, 3)))
    assert estimate == pytest.approx((values.mean(), values.std(ddof=1) / np.sqrt(40)))
