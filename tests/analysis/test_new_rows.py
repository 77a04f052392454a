"""`predict` reads new rows as the fit read its table."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import lvsim
from lvsim.errors import InputError
from tests.data.trial import trial


def means(fit, **row):
    return fit.predict(pd.DataFrame([row]))["mean"].tolist()


def test_text_is_read_under_the_tables_decimal_mark_and_missing_codes(tmp_path):
    trial().to_csv(path := tmp_path / "t.csv", sep=";", decimal=",", index=False)
    covariates, missing = ["age", "income", "site"], ["AGE=-99", "unknown"]
    fit = lvsim.fit_table(path, "score", "arm", covariates, 1, missing=missing)
    row = {"age": 40.5, "income": 1234, "site": "North"}
    assert means(fit, age="40,5", income="1.234", site=" north") == means(fit, **row)
    assert means(fit, **row | {"age": True}) == means(fit, **row | {"age": 1})
    assert np.isfinite(means(fit, **row | {"income": -99})).all()
    for change, message in [
        ({"age": -99}, "'age', row 0 holds '-99', which marks a missing value"),
        ({"age": "-99,0"}, "marks a missing value"),
        ({"site": "Unknown"}, "marks a missing value"),
        ({"age": "40.5"}, "not a number under the decimal mark ','"),
        ({"age": "40%"}, "the fitted table had no %"),
    ]:
        with pytest.raises(InputError, match=message):
            means(fit, **row | change)


def test_a_labelled_value_may_be_given_as_its_number_or_its_label(tmp_path):
    frame = trial().assign(site=[1, 2, 3, 4] * 60)
    labels = {"site": {1: "2", 2: "NA", 3: "other", 4: "other"}, "age": {69: "69+", -9: "refused"}}
    ranges = {"age": [{"lo": 900, "hi": 999}]}
    path = tmp_path / "t.sav"
    pyreadstat.write_sav(frame, path, variable_value_labels=labels, missing_ranges=ranges)
    fit = lvsim.fit_table(path, "score", "arm", ["age", "site"], 1, missing=["refused"])
    plain = lvsim.fit_table(frame, "score", "arm", ["age", "site"], 1, categorical="site")
    for code, label in {1: "2", 2: "NA", 4: "other (4)"}.items():
        expected = pytest.approx(means(plain, age=69, site=code))
        assert means(fit, age=69, site=code) == expected
        assert means(fit, age="69+", site=label) == expected
    for age in (-9, "Refused", 998):
        with pytest.raises(InputError, match="marks a missing value"):
            means(fit, age=age, site=1)
    with pytest.raises(InputError, match="'other', a category that the fit has not seen"):
        means(fit, age=30, site="other")


def test_a_label_that_was_kept_apart_stays_apart():
    frame = trial().assign(site=["NA", "a", "A"] * 80)
    fit = lvsim.fit_table(frame, "score", "arm", "site", 1, keep_labels=["NA", "A"])
    expected = frame.groupby(["site", "arm"]).score.mean()
    for site in ("NA", "a", "A"):
        assert means(fit, site=site) == pytest.approx(expected[site].tolist(), abs=1e-4)
