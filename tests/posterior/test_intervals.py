"""`Fit.posterior` and the option `intervals`, as a user meets them."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import lvsim
from lvsim.model.inference import intervals
from tests.model.cases import fit_data, study

HARD = {"n": 500, "p": 10, "snr": 5, "versions": (2, 2, 2)}


@pytest.fixture(scope="module")
def easy():
    return fit_data(study(1500, (2, 2), snr=10))


@pytest.fixture(scope="module")
def posterior(easy):
    return easy.posterior(400)


def width(frame):
    return (frame.upper - frame.lower).to_numpy()


def test_on_easy_data_the_posterior_agrees_with_the_sandwich(easy, posterior):
    assert posterior.warnings == []
    frames = [(easy.psi(each), posterior.psi(each)) for each in ("gformula", "hajek", "aipw")]
    for call in ("contrasts", "effects", "treatment_means"):
        frames.append((getattr(easy, call)(), getattr(posterior, call)()))
    frames.append((easy.contrasts(scale="ratio"), posterior.contrasts(scale="ratio")))
    for sandwich, drawn in frames:
        assert_allclose(drawn.estimate, sandwich.estimate)
        assert_allclose(width(drawn), width(sandwich), rtol=0.2)
        assert (abs(drawn["median"] - sandwich.estimate) < 0.5 * sandwich.se).all()


def test_coefficients_are_on_the_callers_scale(easy, posterior):
    sandwich, drawn = easy.coefficients(), posterior.coefficients()
    assert drawn.term.equals(sandwich.term)
    assert (abs(drawn["median"] - sandwich.estimate) < 1.5 * sandwich.se).all()
    assert 0.85 < np.median(drawn.se / sandwich.se) < 1.15


def test_shares_have_about_the_binomial_error(posterior):
    shares = posterior.shares()
    assert_allclose(shares.groupby("treatment")["mean"].sum(), 1)
    assert_allclose(shares.se, np.sqrt(0.25 / 750), rtol=0.25)


def test_the_seed_settles_the_draws_on_any_number_of_workers(easy):
    alone = easy.posterior(20, 3, seed=4, workers=1).psi()
    assert_frame_equal(easy.posterior(20, 3, seed=4, workers=3).psi(), alone, check_exact=True)
    assert not easy.posterior(20, 3, seed=5, workers=1).psi().equals(alone)


def test_chains_that_are_too_short_draw_a_warning_and_the_bar_is_shown(capsys):
    short = fit_data(lvsim.generate("paper", **HARD)).posterior(20, progress=True)
    assert "the chains disagree" in short.warnings[0]
    assert short.diagnostics().r_hat.max() > 1.05
    assert "posterior" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_chains_export_to_arviz(posterior):
    arviz = pytest.importorskip("arviz")
    exported = posterior.to_arviz()
    assert exported.posterior["coefficient"].shape == (4, 400, len(posterior.coefficients()))
    own = posterior.diagnostics().query("quantity == 'psi'").r_hat
    assert_allclose(arviz.rhat(exported, var_names="psi")["psi"], own, atol=1e-3)


def test_versions_with_one_psi_and_crossing_lines_keep_their_own_slopes():
    rng = np.random.default_rng(0)
    x, sign = rng.normal(size=600), rng.choice([-1, 1], 600)
    fit = lvsim.fit(x[:, None], np.arange(600) % 2, sign * x + rng.normal(0, 0.2, 600), 2)
    slopes = fit.posterior(100).coefficients().query("model == 'expert' and term == 'x1'")
    assert (width(slopes) < 0.15).all()


def test_auto_keeps_the_sandwich_where_it_holds_and_says_so(easy):
    assert easy.intervals == {0: "sandwich", 1: "sandwich"}
    assert set(easy.psi().interval) == set(easy.coefficients().interval) == {"sandwich"}
    assert set(fit_data(study(60, (1, 1))).intervals.values()) == {"sandwich"}


def test_auto_covers_where_the_sandwich_does_not():
    covered = {"auto": [], "sandwich": []}
    for seed in range(8):
        data = lvsim.generate("paper", seed=seed, n=500, p=20, snr=5, versions=(2, 2, 2))
        auto, plain = (fit_data(data, intervals=k).contrasts(which="consecutive") for k in covered)
        assert set(auto.interval) == {"posterior"} and auto.estimate.equals(plain.estimate)
        for frame, hits in zip((auto, plain), covered.values(), strict=True):
            hits += list((frame.lower < 1) & (frame.upper > 1))
    assert np.mean(covered["auto"]) > 0.85 > np.mean(covered["sandwich"])


def test_nothing_is_sampled_unless_an_interval_needs_it(monkeypatch):
    monkeypatch.setattr(intervals, "Joint", lambda *_: pytest.fail("It sampled."))
    data = lvsim.generate("paper", **HARD)
    assert fit_data(data, se=False).psi().se.isna().all()
    fit = fit_data(data)
    assert any("widened" in text or "allow for that" in text for text in fit.warnings)
    assert set(fit.effects().interval) == {"sandwich"}


def test_copies_of_a_row_in_one_cluster_do_not_narrow_the_intervals():
    data, copies = study(400, snr=12), np.repeat(np.arange(400), 4)
    once = fit_data(data).posterior(300)
    rows = data.X[copies], data.treatment[copies], data.outcome[copies]
    fit = lvsim.fit(*rows, 2, cluster=copies, intervals="posterior")
    clustered = fit.posterior(300)
    for call in ("contrasts", "shares", "coefficients"):
        assert (
            0.8 < np.median(width(getattr(clustered, call)()) / width(getattr(once, call)())) < 1.3
        )
    assert_allclose(width(fit.contrasts()), width(once.contrasts()), rtol=0.3)


@pytest.mark.parametrize(
    ("family", "options"), [("student", {"curves": [0]}), ("poisson", {"spike": 0})]
)
def test_other_families_curves_and_a_spike_agree_with_their_sandwich(family, options):
    data = lvsim.generate("paper", n=600, p=2, family=family, logit_strength=0.5)
    if "spike" in options:
        data = replace(data, outcome=data.outcome * (np.arange(600) % 5 > 0))
    fit = fit_data(data, family=family, intervals="sandwich", **options)
    sandwich, drawn = fit.psi(), fit.posterior(150, 2).psi()
    assert (abs(drawn["median"] - sandwich.estimate) < 0.6 * sandwich.se).all()
    assert_allclose(drawn.se, sandwich.se, rtol=0.3)


def test_a_fit_without_standard_errors_has_the_same_posterior():
    data = study(300, (2, 1))
    first, second = (fit_data(data, se=se).posterior(500, 2) for se in (True, False))
    assert_frame_equal(first.diagnostics(), second.diagnostics())
    assert_allclose(first.psi().se, second.psi().se, rtol=0.1)


def test_what_cannot_work_is_refused_by_name(easy):
    with pytest.raises(lvsim.InputError, match="Did you mean 'posterior'"):
        fit_data(study(200), intervals="posteror")
    with pytest.raises(lvsim.InputError, match="needs the method 'stable'"):
        fit_data(study(200), method="algorithm1", intervals="posterior")
    with pytest.raises(lvsim.InputError, match="this fit is by 'oracle'"):
        fit_data(study(200), method="oracle").posterior()
    with pytest.raises(lvsim.InputError, match="draws"):
        easy.posterior(1)


def test_a_study_records_which_intervals_each_arm_got(tmp_path):
    methods = {"stable": {}, "plain": {"base": "stable", "intervals": "sandwich"}}
    spec = {"scenario": "paper", "grid": {"n": [150], "p": [2]}, "methods": methods}
    results = lvsim.run(spec, tmp_path, replications=2, workers=1, report=False, quiet=True)
    used = results.fits().groupby("method").intervals.agg(set).to_dict()
    assert used == {"stable": {"posterior"}, "plain": {"sandwich"}}
