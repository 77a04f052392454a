"""Studies of ψ: richer results from the user's methods, and the checks on a scenario's truth."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lvsim
from lvsim import Estimate
from tests.harness.general import run_here

PSI = {(0, 0): 0.0, (1, 0): 1.0, (1, 1): 4.0}


def doses(rng):
    X, treated = rng.normal(size=(400, 1)), rng.integers(2, size=400)
    outcome = X[:, 0] + treated * (1 + 3 * rng.integers(2, size=400)) + rng.normal(0, 0.5, 400)
    return lvsim.Data(X, treated, outcome, psi=PSI)


def returning(result):
    def rival(X, treatment, outcome):
        return result

    return {"m": rival}


@pytest.mark.parametrize("contrast", [(1, 1, 1, 0), ((1, 1), (1, 0))])
def test_a_method_may_give_an_interval_for_a_contrast_and_names_beside_it(tmp_path, contrast):
    result = PSI | {(1, 1): Estimate(4.5, lower=4.2, upper=4.8), "effect": (2.0, 1.0)}
    result[contrast] = Estimate(lower=2, upper=5, p=0.01)
    keys = {"scenario": lambda rng: lvsim.Draw(doses(rng), {"effect": 2.5})}
    results = run_here(tmp_path, **keys, methods=returning(result))
    summary = results.summary()
    assert summary.estimand.tolist() == ["psi", "psi", "psi", "contrast", "effect"]
    found = summary[["bias", "coverage", "rejection"]][2:]
    assert_allclose(found, [[0.5, 0, 1], [0.5, 1, 1], [-0.5, 1, 1]])
    assert summary.treatment.isna().tolist() == [False] * 4 + [True]
    assert (results.general, results.notices) == (False, [])


def test_a_contrast_alone_has_its_truth(tmp_path):
    results = run_here(tmp_path, scenario=doses, methods=returning({(1, 1, 0, 0): (4.5, None)}))
    assert results.summary()[["estimand", "truth", "bias"]].values.tolist() == [
        ["contrast", 4, 0.5]
    ]
    assert set(results.fits().status) == {"converged"}


def test_a_method_of_one_argument_gets_the_data_without_their_truth(tmp_path):
    def peek(data, trim=0.1, k=2):
        return {"seen": len(data.psi) + (data.version is not None), "rows": len(data.outcome)}

    results = run_here(tmp_path, 1, scenario=doses, methods={"peek": peek})
    assert results.estimates().estimate.tolist() == [0, 400]


def test_a_built_in_methods_limits_and_warnings_are_stored(tmp_path):
    study = {"scenario": "paper", "grid": {"n": 200, "p": 4}, "methods": {"algorithm1": {}}}
    results = run_here(tmp_path, 1, **study, level=0.8)
    fit = lvsim.rebuild(study, 0, method="algorithm1").fit
    stored = results.estimates(estimator="aipw", estimand="psi")
    assert_allclose(stored[["lower", "upper"]], fit.psi("aipw", 0.8)[["lower", "upper"]])
    assert set("\n".join(results.fits().warnings).splitlines()) == set(fit.warnings) != set()
    # The paper's grid key `p` keeps its name.
    assert set(stored.p) == {4} and stored.p_value.isna().all()


@pytest.mark.parametrize(
    ("psi", "notice"),
    [
        ({(0, 0): 0.0, (1, 0): 4.0, (1, 1): 1.0}, "is not in rising order"),
        ({(0, 1): 0.0, (1, 1): 1.0, (1, 2): 4.0}, "does not number its versions 0, 1"),
    ],
)
def test_a_misnumbered_truth_is_announced_and_biases_no_method(tmp_path, psi, notice):
    methods = {"algorithm1": {"init": "quantile"}, **returning(psi)}
    results = run_here(tmp_path, scenario=lambda rng: replace(doses(rng), psi=psi), methods=methods)
    (told,) = results.notices
    assert notice in told
    bias = results.summary().query("estimator in ('gformula', 'own')").bias.dropna()
    assert len(bias) == 8 and bias.abs().max() < 0.2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"treatment": 1 + np.arange(400) % 2}, "arms [0, 1], but its treatment holds [1, 2]"),
        ({"treatment": np.repeat(["0", "1"], 200)}, "Use the same labels in both"),
        ({"psi": [1.0]}, "gave no psi"),
        ({"psi": {0: 1.0}}, "gave psi the key 0"),
        ({"psi": {(0, 0): [1.0, 2.0]}}, "is not one number"),
    ],
)
def test_a_truth_of_the_wrong_form_or_about_other_arms_is_a_failure(tmp_path, changes, message):
    def source(rng):
        return replace(doses(rng), **changes)

    (fit,) = run_here(tmp_path, 1, scenario=source, methods=returning(PSI)).fits().itertuples()
    assert fit.status == "failed" and "'source'" in fit.message and message in fit.message


@pytest.mark.parametrize(
    ("result", "message"),
    [
        ({(0, 0): (0.0, -1.0, 1.0)}, "(estimate, se)"),
        ({(0, 0): np.array([0.0, 1.0])}, "(estimate, se)"),
        ({(2, 0): 0.0}, "with a treatment among [0, 1]"),
        ([0.0, 1.0], "must return a Fit, or a dict"),
    ],
)
def test_a_result_of_the_wrong_shape_is_told_the_right_one(tmp_path, result, message):
    fits = run_here(tmp_path, 1, scenario=doses, methods=returning(result)).fits()
    assert "'rival'" in fits.message[0] and message in fits.message[0]


def test_a_method_that_numbers_its_versions_otherwise_is_announced(tmp_path):
    shifted = {(arm, version + 1): value for (arm, version), value in PSI.items()}
    (notice,) = run_here(tmp_path, scenario=doses, methods=returning(shifted)).notices
    assert "'rival' estimates (treatment, version) = (0, 1)" in notice
