import inspect
import pickle

import numpy as np
import pandas as pd
import pytest

import lvsim
from lvsim.data.request import Request
from lvsim.errors import InputError
from lvsim.model.options import OPTION_NAMES
from tests.data.trial import ROLES, trial

FRAME = trial(400)
VERSIONS = {"control": 1, "thérapie": 2}


def fit_of(table=FRAME, versions=VERSIONS, **options):
    return lvsim.fit_table(table, versions=versions, **ROLES | options)


@pytest.fixture(scope="module")
def fit():
    return fit_of()


def test_table_fit_is_the_fit_of_its_arrays(fit):
    X = pd.get_dummies(FRAME[ROLES["covariates"]], drop_first=True).to_numpy(float)
    plain = lvsim.fit(X, FRAME.arm.to_numpy(), FRAME.score.to_numpy(), versions=(1, 2))
    assert isinstance(fit, lvsim.Fit)
    pd.testing.assert_frame_equal(fit.contrasts(), plain.contrasts(), rtol=1e-6)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).psi(), fit.psi())
    assert "site: Zürich" in set(fit.coefficients().term)
    assert "400 of 400 rows" in str(fit)


def test_every_option_is_a_named_parameter_and_is_documented():
    parameters = inspect.signature(lvsim.fit_table).parameters
    for name in (*Request.model_fields, *OPTION_NAMES):
        assert name in parameters and name in lvsim.fit_table.__doc__


def test_auto_finds_the_planted_versions_and_they_survive_the_sensitivity_check():
    fit = fit_of(versions="auto", max_versions=3)
    assert {label: arm.versions for label, arm in fit.arms.items()} == VERSIONS
    assert np.diff(fit.psi().estimate)[-1] == pytest.approx(6, abs=0.4)
    assert fit.sensitivity().versions.tolist() == [1, 2, 1, 2]


def test_versions_that_are_only_skewness_fail_the_sensitivity_check():
    skewed = FRAME.assign(score=np.random.default_rng(1).lognormal(0, 0.8, len(FRAME)))
    chosen = fit_of(skewed, "bic", max_versions=2).sensitivity().groupby("outcome").versions.max()
    assert chosen.to_dict() == {"as recorded": 2, "unskewed": 1}


def test_responsibilities_sit_under_the_original_row_numbers(tmp_path):
    frame = FRAME.copy()
    frame.loc[[0, 7], "age"] = np.nan
    frame.to_csv(tmp_path / "t.csv", index=False)
    fit = fit_of(tmp_path / "t.csv")
    rows = fit.responsibilities().set_index("row")
    assert fit.dropped_rows().row.tolist() == [2, 9]
    original = frame.loc[rows.index - 2]
    assert rows.treatment.tolist() == original.arm.tolist()
    high = (original.score - 0.05 * original.age > -1).to_numpy()
    np.testing.assert_array_equal(rows.version_1 > 0.5, high)


def test_units_and_offsets_of_covariates_do_not_change_the_answer(fit):
    moved = fit_of(FRAME.assign(age=FRAME.age + 1e9, income=FRAME.income * 1e-12))
    columns = ["estimate", "se"]
    np.testing.assert_allclose(moved.psi()[columns], fit.psi()[columns], atol=1e-4)


def test_single_precision_gives_nearly_the_same_answer(fit):
    single = fit_of(FRAME.astype({"income": "float32", "score": "Float32"}))
    np.testing.assert_allclose(single.psi().estimate, fit.psi().estimate, atol=1e-4)


def test_versions_by_label_may_be_written_as_text():
    numbered = FRAME.assign(arm=(FRAME.arm == "thérapie") * 10)
    assert fit_of(numbered, {"0": 1, "10": 2}).arms[10].versions == 2


def test_category_missing_from_one_arm_is_fitted_with_a_warning():
    frame = FRAME.copy()
    frame.loc[frame.index[frame.arm == "control"][:6], "site"] = "Remote"
    fit = fit_of(frame)
    assert np.isfinite(fit.psi().estimate).all()
    assert any("site: Remote" in warning for warning in fit.warnings)


def test_category_missing_from_a_resample_does_not_fail_it():
    frame = FRAME.copy()
    frame.loc[frame.groupby("arm").head(1).index, "site"] = "Remote"
    bootstrap = fit_of(frame).bootstrap(10, workers=1)
    assert (bootstrap.attempted, bootstrap.failed) == (10, 0)


def test_many_tied_outcomes_still_give_the_contrast():
    fit = fit_of(FRAME.assign(score=FRAME.score.round()))
    assert np.diff(fit.psi().estimate)[-1] == pytest.approx(6, abs=0.4)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (FRAME.assign(site=FRAME.arm), {}, "predict"),
        (FRAME.assign(age=FRAME.age + 100 * (FRAME.arm == "control")), {}, "predict"),
        (FRAME.assign(score=1 * (FRAME.score > 0)), {"family": "normal"}, "binary"),
        (FRAME[:14], {}, "Arm '.*' has . rows"),
        (FRAME, {"method": "oracle"}, "no true versions"),
        (FRAME, {"clusters": "site"}, "Did you mean 'cluster'"),
        (FRAME.to_numpy(), {}, "DataFrame or a file's path"),
    ],
)
def test_unusable_data_get_a_message(table, options, message):
    with pytest.raises(InputError, match=message):
        fit_of(table, **options)
