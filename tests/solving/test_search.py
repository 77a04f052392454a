"""The search, against measures whose crossing is known and whose noise is drawn directly."""

import math
from functools import cache

import numpy as np
import pytest
from scipy import optimize, special

from lvsim.solving.search import CrossingSearch, Measured
from lvsim.solving.span import Span


@cache
def power(n, d=0.5):
    """That of the two-sided, two-sample t test at 5%, but for the far tail."""
    df, shift = 2 * n - 2, d * math.sqrt(n / 2)
    return 1.0 if shift > 12 else 1 - special.nctdtr(df, shift, special.stdtrit(df, 0.975))


def share(chance):
    return lambda rng, x, count: rng.random(count) < chance(x)


def search(draw, span, target, seed=0, budget=100_000):
    rng, drawn = np.random.default_rng([2027, seed]), {}
    searching = CrossingSearch(span, target, 0.02, budget)
    while wanted := searching.next_round():
        for x, count in wanted.items():
            assert span.low <= x <= span.high and isinstance(x, int) == span.whole
            earlier = drawn.get(x, [])
            y = drawn[x] = np.r_[earlier, draw(rng, x, count - len(earlier))]
            searching.tried[x] = Measured(count, y.mean(), y.std() / math.sqrt(count))
    assert searching.spent <= budget
    return searching


def test_sample_size_of_a_t_test_is_found_with_most_replications_near_it():
    searches = [search(share(power), Span(5, 500, True), 0.8, seed) for seed in range(60)]
    answers = [each.answer() for each in searches]
    assert {answer.status for answer in answers} == {"solved"}
    assert np.mean([abs(answer.value - 64) <= 0.03 * 64 for answer in answers]) >= 0.9
    assert np.mean([answer.lower <= 64 <= answer.upper for answer in answers]) >= 0.9
    near = [m.replications for s in searches for n, m in s.tried.items() if 50 <= n <= 80]
    assert sum(near) > 0.8 * sum(each.spent for each in searches)


@pytest.mark.parametrize(
    ("mean", "draw", "span", "target", "budget"),
    [
        (lambda d: power(30, d), share, Span(0.0, 2.0, False), 0.9, 100_000),
        (lambda d: power(30, d), share, Span(0.0, 2.0, False), 0.9, 1000),
        (
            lambda x: 1 / x,
            lambda mean: lambda rng, x, count: rng.exponential(mean(x), count),
            Span(0.1, 50.0, False),
            0.3,
            100_000,
        ),
    ],
    ids=["rising share", "small budget", "falling skewed mean"],
)
def test_interval_holds_the_crossing_about_as_often_as_it_claims(mean, draw, span, target, budget):
    exact = optimize.brentq(lambda x: mean(x) - target, span.low, span.high)
    answers = [search(draw(mean), span, target, seed, budget).answer() for seed in range(200)]
    assert 0.91 <= np.mean([answer.lower <= exact <= answer.upper for answer in answers]) <= 0.995


def test_measure_without_noise_is_solved_in_few_replications():
    def width(rng, n, count):
        return np.full(count, 4 / math.sqrt(n))

    searching = search(width, Span(2, 100_000, True), 0.9)
    assert searching.answer()[:4] == (20, 20, 20, "solved")
    assert searching.spent < 5000


def test_jump_is_bracketed():
    answer = search(share(lambda x: x > -3.21), Span(-10.0, 10.0, False), 0.5).answer()
    assert answer.status == "solved" and answer.lower <= -3.21 <= answer.upper


@pytest.mark.parametrize(
    ("chance", "span", "status"),
    [
        (power, Span(5, 40, True), "out of range"),
        (power, Span(100, 500, True), "out of range"),
        (lambda d: power(64, abs(d)), Span(-1.0, 1.0, False), "not monotone"),
        (lambda x: 0.5 - x**2, Span(-0.7, 0.7, False), "not monotone"),
        (lambda x: 0.8, Span(5, 500, True), "undecided"),
    ],
)
def test_no_value_is_given_without_a_single_crossing(chance, span, status):
    answer = search(share(chance), span, 0.8, budget=5000).answer()
    assert answer.status == status and math.isnan(answer.value)


def test_single_crossing_of_a_measure_that_turns_is_given_and_flagged():
    answer = search(share(lambda d: power(64, abs(d))), Span(-0.4, 1.0, False), 0.8).answer()
    assert answer.status == "not monotone" and answer.value == pytest.approx(0.499, rel=0.04)


def test_crossing_at_the_end_of_the_span_has_an_open_interval():
    assert search(share(power), Span(5, 64, True), 0.8, budget=2000).answer().upper == math.inf


@pytest.mark.parametrize(
    ("span", "works"),
    [
        (Span(0, 2000, True), lambda n: n > 1),
        (Span(0, 1_000_000, True), lambda n: n > 1),
        (Span(2, 100_000, True), lambda n: n > 40),
        (Span(2, 100_000, True), lambda n: n < 90),
        (Span(0.0, 5000.0, False), lambda n: 2 < n < 1000),
    ],
)
def test_a_crossing_beside_values_at_which_the_method_fails_is_found(span, works):
    def draw(rng, n, count):
        return share(power)(rng, n, count) if works(n) else np.full(count, np.nan)

    answer = search(draw, span, 0.8).answer()
    assert answer.status == "solved" and answer.value == pytest.approx(64, abs=2.5)


@pytest.mark.parametrize("span", [Span(2, 10_000, True), Span(1, 1_000_000, True)])
def test_a_small_mse_in_a_wide_range_is_not_taken_for_a_share(span):
    def squared_error(rng, n, count):
        return rng.normal(size=count) ** 2 / n

    answers = [search(squared_error, span, 0.01, seed, 20_000).answer() for seed in range(20)]
    assert np.median([answer.upper - answer.lower for answer in answers]) <= 8
    assert sum(answer.lower <= 100 <= answer.upper for answer in answers) >= 17


def test_values_without_a_measure_are_passed_over():
    def draw(rng, n, count):
        return share(power)(rng, n, count) * (np.nan if n < 10 else 1)

    assert search(draw, Span(5, 500, True), 0.8).answer().value == pytest.approx(64, abs=3)
    assert search(draw, Span(2, 9, True), 0.8).answer().status == "failed"
