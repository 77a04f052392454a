"""Frames, masked arrays and ordered categories as arguments of a fit."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import lvsim
from tests.data.trial import trial

FRAME = trial(200).assign(group=np.arange(200) // 4)
ARGUMENTS = {
    "X": FRAME[["age", "income"]],
    "treatment": FRAME.arm,
    "outcome": FRAME.score,
    "gate_covariates": FRAME[["age"]],
    "cluster": FRAME.group,
}


def fit_of(versions=1, **changes):
    return lvsim.fit(**ARGUMENTS | changes, versions=versions)


@pytest.mark.parametrize("name", ARGUMENTS)
def test_an_index_in_another_order_is_warned_of(name):
    with pytest.warns(UserWarning, match="paired by position"):
        fit = fit_of(**{name: ARGUMENTS[name].sample(frac=1, random_state=1)})
    assert "index" in fit.warnings[0] and name in fit.warnings[0]


def test_rows_dropped_apart_from_each_object_are_warned_of():
    with pytest.warns(UserWarning, match="index of y differs from that of X"):
        lvsim.fit_mixture(FRAME[["age"]].drop(3), FRAME.score.drop(90), 1)


@pytest.mark.filterwarnings("error")
def test_a_shared_or_reset_index_is_no_fault():
    for part in (FRAME.sample(frac=1, random_state=1), FRAME[FRAME.age > 30]):
        assert lvsim.fit(part[["age"]], part.arm, part.score, 1).warnings == []
    assert lvsim.fit(part[["age"]], part.arm, part.score.reset_index(drop=True), 1).warnings == []


@pytest.mark.parametrize("wrap", [lambda array: array, list], ids=["array", "list"])
@pytest.mark.parametrize("name", ARGUMENTS)
def test_a_masked_value_is_refused_with_its_row(name, wrap):
    array = np.ma.array(ARGUMENTS[name].to_numpy(), copy=True)
    assert fit_of(**{name: wrap(array)}).psi().equals(fit_of().psi())
    array[7] = np.ma.masked
    with pytest.raises(lvsim.InputError, match="masked values, first in row 7"):
        fit_of(**{name: wrap(array)})


ORDER = ["thérapie", "control"]
ORDERED = pd.Categorical(FRAME.arm, ORDER, ordered=True)


@pytest.mark.parametrize(
    "treatment",
    [
        ORDERED,
        pd.Series(ORDERED),
        pa.array(ORDERED),
        pl.Series(list(FRAME.arm), dtype=pl.Enum(ORDER)),
    ],
    ids=["categorical", "series", "arrow", "polars"],
)
def test_an_ordered_treatment_is_told_which_arm_got_which_count(treatment):
    assert "'control' got 1, 'thérapie' got 2" in fit_of((1, 2), treatment=treatment).warnings[0]


def test_no_word_on_order_where_it_cannot_matter():
    fits = [fit_of(each, treatment=ORDERED) for each in ((1, 1), {"control": 1, "thérapie": 2})]
    fits.append(fit_of((1, 2), treatment=pd.Categorical(FRAME.arm, ORDER[::-1], ordered=True)))
    assert not any("sorted order" in warning for fit in fits for warning in fit.warnings)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_polars_and_arrow_give_the_fit_and_the_names_of_pandas(convert):
    table = convert(FRAME.astype({"arm": "category"}))
    fit = lvsim.fit(table.select(["age", "income"]), table["arm"], table["score"], 1)
    expected = fit_of(gate_covariates=None, cluster=None).coefficients()
    pd.testing.assert_frame_equal(fit.coefficients(), expected)
    gap = convert(FRAME.assign(arm=FRAME.arm.mask(FRAME.index == 5).astype("category")))
    with pytest.raises(lvsim.InputError, match=r"missing .* row 5"):
        fit_of(treatment=gap["arm"])


def test_a_mistyped_arm_is_named_with_its_row():
    with pytest.raises(lvsim.InputError, match=r"'contrl'.* row 9 .*Did you mean 'control'"):
        fit_of(treatment=FRAME.arm.mask(FRAME.index == 9, "contrl"))
