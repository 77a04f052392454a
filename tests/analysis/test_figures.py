"""The figures of a fit, as `fit.plot` hands them over."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import lvsim
from lvsim.fits.pictures import pictures
from tests.data.trial import trial

FRAME = trial(400)
FRAME["sex"] = 1 + (np.random.default_rng(3).random(400) < 0.3)
VERSIONS = {"control": 1, "thérapie": 2}
KINDS = [
    "versions",
    "psi",
    "forest",
    "forest_thérapie",
    "criterion",
    "residuals",
    "overlap",
    "balance",
]


def texts(figure):
    axes = [each for panel in figure.axes for each in (panel, *panel.child_axes)]
    return [
        text.get_text() for each in axes for text in (each.xaxis.label, *each.get_yticklabels())
    ]


@pytest.fixture(scope="module")
def plain():
    return lvsim.fit(FRAME[["age", "sex"]], FRAME.arm, FRAME.score, VERSIONS)


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_of_arrays_has_every_figure(plain, kind):
    figure = plain.plot(kind)
    assert isinstance(figure, Figure) and figure.axes[0].has_data()


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("residual", {}, "Did you mean 'residuals'"),
        ("forest", {"treatment": "control"}, "'control' has no gate"),
        ("psi", {"estimator": "hajec"}, "Did you mean 'hajek'"),
    ],
)
def test_a_figure_that_does_not_exist_is_refused(plain, kind, options, message):
    with pytest.raises(lvsim.InputError, match=message):
        plain.plot(kind, **options)


def test_figures_use_variable_labels_and_give_a_binary_covariate_per_level(plain, tmp_path):
    labels = {"score": "Test score", "age": "Age at entry"}
    FRAME.to_stata(tmp_path / "t.dta", version=118, variable_labels=labels)
    fit = lvsim.fit_table(
        tmp_path / "t.dta", "score", "arm", ["age", "sex"], VERSIONS, standardize=True
    )
    assert "Test score" in texts(fit.plot("psi"))[0]
    assert "Age at entry" in texts(fit.plot("balance"))
    slope = plain.coefficients().query("model == 'gate' and term == 'sex'").iloc[0]
    shown = texts(fit.plot("forest"))
    assert shown[1:5] == ["Age at entry (per SD)", "sex", "1", "2"]
    assert f"{slope.estimate:z.2f} [{slope.lower:z.2f}, {slope.upper:z.2f}]" in shown


def test_an_interval_that_runs_off_the_axis_ends_in_an_arrowhead(plain):
    def heads(fit):
        lines = fit.plot("forest").axes[0].lines
        return {line.get_marker() for line in lines if not line.get_clip_on()}

    high = (FRAME.score - 0.05 * FRAME.age > -1) & (FRAME.arm == "thérapie")
    X = FRAME[["age", "income", "sex"]].assign(rare=1.0 * (high & (FRAME.index % 9 == 0)))
    X.loc[FRAME.index[FRAME.arm == "control"][:9], "rare"] = 1
    options = {"method": "algorithm1", "init": "quantile"}
    assert ">" in heads(lvsim.fit(X, FRAME.arm, FRAME.score, VERSIONS, **options))
    assert not heads(plain)


def test_the_picture_gives_each_version_its_share_and_its_place(plain):
    control, treated = pictures(plain.model)
    assert treated.adjusted and treated.observed.sum() == pytest.approx(1)
    per_bin = np.diff(treated.centres)[0] / np.diff(treated.edges)[0]
    shares = plain.diagnostics().share[1:].tolist()
    assert treated.expected.sum(axis=1) * per_bin == pytest.approx(shares, abs=0.02)
    means = [
        np.average(treated.centres, weights=each) for each in (*control.expected, *treated.expected)
    ]
    assert means == pytest.approx(plain.psi().estimate.tolist(), abs=0.1)


def test_counts_get_whole_bins_a_spike_is_set_apart_and_residuals_are_quantiles():
    rng = np.random.default_rng(0)
    counts = rng.poisson(4, 400) * (rng.random(400) < 0.7)
    fit = lvsim.fit(FRAME[["age"]], FRAME.arm, counts, 1, family="poisson", spike=0)
    picture, own = pictures(fit.model)[0], counts[FRAME.arm == "control"]
    assert picture.centres.tolist() == list(range(counts.max() + 1))
    assert picture.piles == {0: pytest.approx(np.mean(own == 0))}
    assert picture.observed[:3].tolist() == [0, np.mean(own == 1), np.mean(own == 2)]
    drawn = fit.plot("residuals").axes[0].lines[-1].get_ydata()
    assert drawn.max() == fit.quantile_residuals()[fit.rows["control"]].max()


def test_a_family_that_has_only_a_density_is_drawn_from_it(plain):
    class Own(lvsim.Family):
        shapes = (lvsim.Shape("sd", scaled=True),)

        def log_density(self, y, eta, sd):
            return -0.5 * ((y - eta) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))

    own = lvsim.fit(FRAME[["age", "sex"]], FRAME.arm, FRAME.score, VERSIONS, family=Own)
    np.testing.assert_allclose(
        pictures(own.model)[1].expected, pictures(plain.model)[1].expected, atol=0.005
    )
