import numpy as np
import pytest

from lvsim.report.page import Page
from lvsim.report.simulation.bench import outcomes
from lvsim.report.simulation.bench.figures import cost_ratios
from lvsim.report.simulation.bench.race import Race
from lvsim.report.simulation.psi import solver_bench
from lvsim.report.simulation.view import StudyView
from tests.report.synthetic import Synthetic, method

METHODS = {
    "em": method("algorithm1", trace=True),
    "fast": method("algorithm1", solver="squarem", trace=True),
    "other-start": method("algorithm1", solver="newton", init="kmeans"),
    "oracle": method("oracle"),
}
NAMES = ["em", "fast", "other-start"]


def planted(rng, count, method, **_):
    """Of ten fits by `fast`, one fails, two stop early and three converge too low."""
    if method != "fast":
        return {"loglik": 0.0 if method == "oracle" else -100.0}
    return {
        "status": ["failed"] + ["max_iter"] * 2 + ["converged"] * 7,
        "loglik": [np.nan] + [-101.0] * 5 + [-100.05] * 4,
        "seconds": 0.0025,
        "passes": 10.0,
    }


@pytest.fixture(scope="module")
def study():
    return StudyView(Synthetic({"snr": [5, 10]}, METHODS, replications=10, fits=planted))


def test_only_variants_of_one_base_make_a_solver_study(study):
    assert outcomes.contenders(study) == NAMES
    usual = {name: method(name) for name in ("algorithm1", "stable", "oracle")}
    usual["auto"] = method(versions="auto")
    assert outcomes.contenders(StudyView(Synthetic({}, usual))) == []


def test_three_kinds_of_failure_are_counted_apart(study):
    fits = outcomes.load_fits(study, NAMES)
    found = outcomes.outcomes(fits[fits["method"] == "fast"])
    kinds = ("error", "not_converged", "below_best")
    assert [found[kind] for kind in kinds] == pytest.approx([0.1, 0.2, 0.3])
    assert found["gap"] == pytest.approx((5 + 4 * 0.05) / 9)


def test_solver_is_paired_only_with_em_from_the_same_start(study):
    pairs = outcomes.against_em(study, outcomes.load_fits(study, NAMES), NAMES)
    assert set(pairs["method"]) == {"fast"}
    found = outcomes.paired_outcomes(pairs)
    expected = {"pairs": 40, "as_high": 0.4, "speed_up": 4, "pass_ratio": 2}
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_profile_gives_no_credit_for_a_quick_low_finish(study):
    runs = Race(study).runs.query("heat == 'init = random'")
    ratios = cost_ratios(runs, "seconds").groupby(runs["method"])
    assert list(ratios.get_group("fast")[:10]) == [np.inf] * 6 + [1] * 4
    assert list(ratios.get_group("em")[:10]) == [1] * 6 + [4] * 4


def test_traces_fall_four_times_as_early_for_a_fast_solver_and_end_at_its_shortfall(study):
    em, fast = Race(study).plot("traces").axes[1].get_lines()[1:]
    assert (em.get_label(), fast.get_label()) == ("em", "fast")
    assert em.get_xdata()[0] / fast.get_xdata()[0] == pytest.approx(4, rel=0.13)
    assert em.get_ydata()[-1] < 1e-4 and fast.get_ydata()[-1] == pytest.approx(1, rel=0.01)


def test_section_writes_its_tables_and_figures(study):
    page = Page("")
    solver_bench.add(study, page)
    figures = {"performance-profiles", "data-profiles", "traces", "start-by-start"}
    figures.add("time-against-error")
    assert {f"figures/{name}.pdf" for name in figures} <= set(page.files)
    assert "| SNR = 5 | fast | em | 20 | 40.0 (" in page.files["tables/against-em-by-key.md"]
