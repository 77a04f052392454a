"""Numbers, labels and missing values."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lvsim.data.prepare.numbers import NumberReader
from lvsim.errors import InputError
from tests.data.trial import assert_same_design, design_of, trial

FRAME = trial()


def with_cell(column, value, rows=(3,)):
    frame = FRAME.astype({column: object})
    frame.loc[list(rows), column] = value
    return frame


def csv_of(frame, folder, **options):
    frame.to_csv(folder / "t.csv", index=False, **options)
    return folder / "t.csv"


def read(cells, mark):
    return NumberReader(pd.Series(cells, dtype="string"), ()).read(mark)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.sampled_from(".,")
)
def test_every_float_is_read_back_exactly(values, mark):
    cells = [repr(value).replace(".", mark) for value in values]
    assert read(cells, mark).values.tolist() == values
    assert read([*cells, "NA"], mark).values[:-1].tolist() == values


@pytest.mark.parametrize(
    ("cell", "value"),
    [("(1,200.5)", -1200.5), ("3-", -3), ("-$4", -4), ("12,34,567", 1234567), ("４５ %", 45)],
)
def test_formatted_number_is_read(cell, value):
    assert read([cell], ".").values[0] == value


@pytest.mark.parametrize("cell", ["1,23", "1.2.3", "10²", "0x10", "1_000", "3-4", "0,123", "5%"])
def test_near_number_is_never_read_as_one(cell):
    assert read(["1.5", cell], ".").stray.tolist() == [False, True]


@pytest.mark.parametrize("word", ["", " ", "NA", "n/a", "NaN", "null", ".", "-", "#N/A", "#DIV/0!"])
@pytest.mark.parametrize("column", ["score", "income", "site", "arm"])
def test_usual_spellings_of_a_missing_value_drop_the_row(tmp_path, column, word):
    design = design_of(csv_of(with_cell(column, word), tmp_path))
    assert_same_design(design, design_of(FRAME.drop(3)))
    assert list(design.dropped_rows[f"{column!r} is missing"]) == [5]


@pytest.mark.parametrize("word", ["refused", "12,5", "inf", "8.988e307"])
def test_stray_word_among_numbers_is_located_and_can_be_declared_missing(tmp_path, word):
    path = csv_of(with_cell("income", word), tmp_path)
    with pytest.raises(InputError, match=f"'income', row 5 holds '{word}'.*--missing"):
        design_of(path)
    assert_same_design(design_of(path, missing=word), design_of(FRAME.drop(3)))


@pytest.mark.parametrize(
    "cells",
    [
        FRAME.age.astype(str) + " years",
        pd.to_datetime(FRAME.age, unit="D"),
        pd.to_datetime(FRAME.age, unit="D").dt.strftime("%d/%m/%Y"),
        [f"P{i}" for i in FRAME.index],
    ],
)
def test_measurements_in_words_do_not_become_categories(cells):
    with pytest.raises(InputError, match=r"'age', row 0 .*--categorical age"):
        design_of(FRAME.assign(age=cells))


def test_many_categories_are_announced_unless_declared():
    frame = FRAME.assign(age="aged " + FRAME.age.astype(str))
    assert "categories; --categorical age" in design_of(frame).notices[0]
    assert design_of(frame, categorical="age").notices == []


def test_ambiguous_separator_needs_the_option_unless_another_column_shows_it(tmp_path):
    income = [f"{value + 1000:,.0f}" for value in FRAME.income]
    expected = (FRAME.income + 1000).round()
    shown = design_of(csv_of(FRAME.assign(income=income), tmp_path))
    np.testing.assert_array_equal(shown.experts.values[:, 1], expected)

    path = csv_of(FRAME.assign(income=income, score=FRAME.index), tmp_path, sep=";")
    with pytest.raises(InputError, match=r"'income', row 2 .*--decimal"):
        design_of(path)
    np.testing.assert_array_equal(design_of(path, decimal=".").experts.values[:, 1], expected)
    np.testing.assert_allclose(design_of(path, decimal=",").experts.values[:, 1], expected / 1000)


def test_stored_numbers_are_not_reread_under_the_mark_of_the_text_beside_them():
    cells = pd.Series([1.234, "12,5", Decimal("2.5"), None], dtype=object)
    np.testing.assert_array_equal(
        NumberReader(cells, ()).read(",").values, [1.234, 12.5, 2.5, np.nan]
    )


def test_missing_code_is_pointed_out_and_can_be_declared_for_one_column():
    frame = with_cell("age", -999)
    assert "--missing age=-999" in design_of(frame).notices[0]
    frame.loc[4, "score"] = -999
    assert len(design_of(frame, missing="age=-999").rows) == len(FRAME) - 1
    assert len(design_of(frame, missing=[-999]).rows) == len(FRAME) - 2


@pytest.mark.parametrize("label", ["[masked]", "None", "none", "0", "=A1", "<b>", "#1", "TRUE"])
def test_odd_label_stays_an_arm(tmp_path, label):
    design = design_of(csv_of(FRAME.replace({"arm": {"control": label}}), tmp_path))
    assert set(design.treatment) == {label, "thérapie"}
    assert len(design.rows) == len(FRAME)


@pytest.mark.parametrize("label", ["NA", "N/A", "null", "-"])
def test_arm_spelt_like_a_missing_value_needs_a_decision(tmp_path, label):
    path = csv_of(with_cell("arm", label, range(60)), tmp_path)
    with pytest.raises(InputError, match=r"'arm', row 2 .*--keep-labels.*--missing"):
        design_of(path)
    assert (design_of(path, keep_labels=label).treatment == label).sum() == 60
    assert len(design_of(path, missing=label).rows) == len(FRAME) - 60


def test_category_taken_for_missing_is_announced():
    assert "--keep-labels NA" in design_of(FRAME.replace("North", "NA")).notices[0]


def test_plus_and_minus_are_both_labels():
    frame = FRAME.replace({"arm": {"control": "-", "thérapie": "+"}})
    assert set(design_of(frame).treatment) == {"+", "-"}


@pytest.mark.parametrize("spelling", ["THÉRAPIE", "thé rapie"])
def test_labels_that_differ_in_case_or_spacing_are_merged_with_a_notice(spelling):
    frame = with_cell("arm", spelling, FRAME.index[FRAME.arm == "thérapie"][:3])
    design = design_of(frame)
    assert_same_design(design, design_of(FRAME))
    assert f"merged {spelling!r} into 'thérapie'" in design.notices[0]
    assert len(set(design_of(frame, keep_labels=spelling).treatment)) == 3


@pytest.mark.parametrize(
    ("written", "labels"),
    [(["10", "2"], [2, 10]), ([1.0, 0.0], [0, 1]), (["01", "02"], ["01", "02"])],
)
def test_numeric_labels_sort_as_numbers_and_keep_their_look(written, labels):
    design = design_of(FRAME.assign(arm=np.resize(written, len(FRAME))))
    assert np.unique(design.treatment).tolist() == labels


@pytest.mark.parametrize(
    ("one", "zero", "announced"),
    [
        ("Yes", "no", False),
        (True, False, False),
        ("TRUE", "0", False),
        ("dead", "alive", True),
        ("cured", "not cured", True),
    ],
)
def test_binary_outcome_in_words_is_one_and_zero(tmp_path, one, zero, announced):
    frame = FRAME.assign(score=np.where(FRAME.score > 0, one, zero))
    for source in (frame, csv_of(frame, tmp_path)):
        design = design_of(source)
        np.testing.assert_array_equal(design.outcome, FRAME.score > 0)
        assert design.event == str(one)
        assert [f"{one!r} counts as 1" in notice for notice in design.notices] == [True] * announced


def test_a_third_word_in_a_binary_outcome_is_located():
    score = np.where(FRAME.index == 30, "maybe", np.where(FRAME.score > 0, "yes", "no"))
    with pytest.raises(InputError, match="row 30 holds 'maybe', a third value"):
        design_of(FRAME.assign(score=score))
    design = design_of(FRAME.assign(score=score), missing="maybe")
    np.testing.assert_array_equal(design.outcome, FRAME.score.drop(30) > 0)


def test_nullable_and_single_precision_types_are_read():
    types = {"age": "Int16", "income": "Float32", "site": "string", "arm": "category"}
    frame = FRAME.astype(types | {"score": "float64[pyarrow]"})
    frame.loc[3, "age"] = frame.loc[4, "site"] = frame.loc[5, "score"] = pd.NA
    expected = FRAME.drop([3, 4, 5]).astype({"income": "float32"}).astype({"income": float})
    assert_same_design(design_of(frame), design_of(expected))
