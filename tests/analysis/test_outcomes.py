"""Families, sizes, curves and the control reach the model from a frame, a study and the command."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import lvsim
from lvsim.errors import InputError
from tests.analysis.test_command import run
from tests.data.trial import trial

RNG = np.random.default_rng(5)
FRAME = trial(300).assign(years=RNG.uniform(1, 4, 300).round(2), tries=RNG.integers(5, 12, 300))
FRAME["visits"] = RNG.poisson(FRAME.years * np.where(FRAME.arm == "control", 2, 3))
FRAME["hits"] = RNG.binomial(FRAME.tries, 0.4)
X = pd.get_dummies(FRAME[["age", "site"]], drop_first=True, prefix_sep=": ").astype(float)


def fit_of(outcome="score", table=FRAME, versions=1, **options):
    return lvsim.fit_table(table, outcome, "arm", ["age", "site"], versions, **options)


@pytest.mark.parametrize(
    ("outcome", "named", "given"),
    [
        ("visits", {"family": "poisson", "exposure": "Years"}, {"exposure": FRAME.years}),
        ("visits", {"family": "poisson", "exposure": FRAME.years}, {}),
        ("hits", {"trials": "tries"}, {"trials": FRAME.tries}),
        ("hits", {"trials": 12}, {}),
        ("visits", {"spike": 0}, {}),
        ("score", {"control": "THÉRAPIE"}, {"control": "thérapie"}),
        (
            "score",
            {"curves": ["AGE", "age * site"]},
            {"curves": ["age", ("age", "site: South"), ("age", "site: Zürich")]},
        ),
    ],
)
def test_options_by_name_give_the_fit_of_the_arrays(outcome, named, given):
    plain = lvsim.fit(X, FRAME.arm, FRAME[outcome], 1, **named | given)
    fit = fit_of(outcome, **named)
    pd.testing.assert_frame_equal(fit.effects(), plain.effects())
    assert fit.curves == plain.curves


def test_a_study_and_the_command_take_the_same_options(tmp_path):
    FRAME.rename(columns={"score": "old", "visits": "score"}).to_csv(
        tmp_path / "t.csv", index=False
    )
    model = {"family": "poisson", "exposure": "years", "curves": ["age"], "control": "thérapie"}
    expected = fit_of("visits", spike=0, **model).effects()
    data = {"file": str(tmp_path / "t.csv"), "outcome": "score", "treatment": "arm"}
    methods = {"stable": model | {"versions": 1, "spike": 0}, "pooled": {"versions": 1}}
    study = {"data": data | {"covariates": ["age", "site"]}, "methods": methods}
    fits = lvsim.run(study, report=False, quiet=True).fits
    pd.testing.assert_frame_equal(fits["stable"].effects(), expected)
    assert fits["pooled"].model.sample.exposure is None
    flags = "--family poisson --exposure years --curves age --control thérapie --spike 0"
    printed = run(
        tmp_path / "t.csv", "--covariates=age,site", "--versions=1", *flags.split()
    ).stdout
    assert f"{fits['stable'].psi().estimate[0]:.3f}" in printed


@pytest.mark.parametrize(
    ("column", "value", "outcome", "options", "message"),
    [
        ("visits", -1, "visits", {"family": "poisson"}, "'visits', row 12. The outcome is -1"),
        ("hits", 40, "hits", {"trials": "tries"}, r"'hits', row 12. The outcome is 40 of \d+"),
        ("tries", 0, "hits", {"trials": "tries"}, "'tries', row 12. Trials is 0"),
        ("years", 0, "years", {"family": "gamma"}, "'years', row 12. The outcome is 0"),
    ],
)
def test_an_impossible_outcome_is_reported_with_its_row_in_the_file(
    tmp_path, column, value, outcome, options, message
):
    frame = FRAME.assign(age=FRAME.age.mask(FRAME.index < 3))
    frame.loc[10, column] = value
    frame.to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(InputError, match=f"t.csv: column {message}"):
        fit_of(outcome, tmp_path / "t.csv", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"curves": "site"}, "'site' is a category"),
        ({"curves": ["agee"]}, "Did you mean 'age'"),
        ({"control": "contrl"}, "Did you mean 'control'"),
        ({"trials": "score"}, "cannot also be the trials"),
        ({"exposure": [1, 2]}, "a value for each row"),
    ],
)
def test_an_option_that_names_the_wrong_thing_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        fit_of(**options)


def test_new_rows_are_encoded_and_standardised_as_the_table_was():
    new = pd.DataFrame({"site": ["zürich", "North"], "age": [30, 61]})
    expected = lvsim.fit(X, FRAME.arm, FRAME.score, 1).predict([[30, 0, 1], [61, 0, 0]])
    fit = fit_of(standardize=True)
    for rows in (new, pl.from_pandas(new)):
        pd.testing.assert_frame_equal(fit.predict(rows), expected)
    with pytest.raises(InputError, match="'site', row 1 holds 'Nord', a category that the fit"):
        fit.predict(new.assign(site=["North", "Nord"]))
