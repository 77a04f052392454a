"""The report and the figures of a study that has no arms or versions."""

import re
import warnings

import numpy as np
import pytest
from matplotlib.patches import StepPatch

import lvsim
from lvsim.report.charts.zipper import Zip
from lvsim.report.simulation.document import terminal_summary, write_report
from tests.harness.general import run_here, t_interval


def sample(rng, *, n, p):
    return lvsim.Draw(rng.normal(p, 1, n), truth={"mean": p})


def shifted(x):
    if x[0] > 1.5:
        raise ValueError("Too large.")
    if x[1] > 1.5:
        warnings.warn("Rather large.", stacklevel=1)
    return t_interval(x + 1)


def largest(frame):
    return frame["estimate"].to_numpy().max()


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    # The key `p` takes the name of the p-value's column.
    study = {"scenario": sample, "grid": {"n": [20, 5], "p": [0, 0.5]}, "level": 0.9}
    study |= {"methods": {"t": t_interval, "shifted": shifted}, "measures": {"largest": largest}}
    return run_here(tmp_path_factory.mktemp("general"), 50, **study)


def test_page_opens_with_the_findings_and_names_no_arms_or_versions(results):
    write_report(results, results.out)
    page = re.sub('base64,[^"]*', "", (results.out / "index.html").read_text("utf-8"))
    assert not re.search(r"(?i)\b(arms?|versions?|treatments?|contrasts?|ψ)\b", page)
    opening = page[: page.index("<nav>")]
    assert (opening.count("<table>"), opening.count("<img")) == (1, 1)
    assert (
        "bias of mean is more than three Monte Carlo errors from 0 for shifted in 4 of 4" in opening
    )
    failed = (results.fits()["status"] == "failed").sum()
    assert f"shifted failed in {failed} of 200 fits" in opening
    assert "Rather large." in page and "The 90% intervals" in page
    names = {path.stem for path in results.out.glob("figures/*.png")}
    assert names == {"rejection", "nested-loop", "zip", "boxplot", "largest"}
    assert "<table>" in results._repr_html_()


def test_rejection_curves_run_along_the_key_that_sets_the_truth(results):
    (ax,) = results.plot("rejection", n=5, method="t").axes
    rates = results.summary(n=5, method="t")["rejection"]
    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.c_[[0, 0.5], 100 * rates])
    assert [ax.get_title() for ax in results.plot("rejection").axes] == ["n = 20", "n = 5"]


def test_nested_loop_steps_through_the_cells_with_n_fastest(results):
    figure = results.plot("nested_loop", measure="bias", method="shifted")
    (steps,) = figure.axes[0].findobj(StepPatch)
    expected = results.summary(method="shifted").sort_values("p", kind="stable")["bias"]
    np.testing.assert_allclose(steps.get_data().values, expected)
    assert [text.get_text() for text in figure.axes[1].texts] == ["p: 0, 0.5", "n: 20, 5"]
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_quantity_of_some_cells_is_drawn_by_the_keys_that_tell_those_apart(tmp_path):
    def only_when_shifted(x):
        return t_interval(x) if x.mean() > 50 else {"other": 0.0}

    study = {"scenario": sample, "grid": {"n": [20, 5], "p": [0, 100]}}
    results = run_here(tmp_path, 5, **study, methods={"t": only_when_shifted})
    figure = results.plot("performance", estimand="mean")
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == ["n = 20", "n = 5"]


def test_zip_changes_colour_at_the_coverage(results):
    (ax,) = results.plot("zip", n=5, p=0.5, method="shifted").axes
    coverage = results.summary(n=5, p=0.5, method="shifted")["coverage"].item()
    assert 0 < coverage < 1
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(100 * coverage)


def test_zip_ranks_uneven_and_open_intervals_by_how_nearly_they_missed():
    error, lower = np.array([1, 1, 0.1, np.nan]), np.array([0.5, -0.1, -3, -1])
    ranked = Zip.of("", error, lower, np.array([np.inf, 1.1, np.inf, 3]))
    assert list(ranked.lower) == [-3, -1, -0.1, 0.5]


@pytest.mark.parametrize(
    ("kind", "options", "cause"),
    [
        ("zap", {}, "Did you mean 'zip'"),
        ("zip", {"measure": "bias"}, "takes no measure"),
        ("nested_loop", {"measure": "bais"}, "Did you mean 'bias'"),
        ("zip", {"estimand": "maen"}, "Did you mean 'mean'"),
        ("zip", {"n": 7}, "no n=7"),
    ],
)
def test_figure_that_cannot_be_drawn_says_why(results, kind, options, cause):
    with pytest.raises(lvsim.InputError, match=cause):
        results.plot(kind, **options)


def test_study_of_tests_alone_is_reported_by_its_rejection_rate(tmp_path):
    results = run_here(tmp_path, 4, methods={"a": lambda x: {"test": lvsim.Estimate(p=0.01)}})
    assert "For test, the rejection rate is 100.0% for a." in terminal_summary(results)
    with pytest.raises(lvsim.InputError, match="needs a truth and an interval"):
        results.plot("zip")
