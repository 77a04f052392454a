"""A label names a value and never changes it; a mistyped label is named with its row."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import lvsim
from lvsim.errors import InputError
from tests.data.trial import ROLES, assert_same_design, design_of, trial

FRAME = trial()


def cycle(*values):
    return np.resize(values, len(FRAME))


@pytest.fixture(params=["stata", "spss"])
def labelled(request, tmp_path):
    def save(frame, titles=None, **labels):
        path = tmp_path / "t"
        if request.param == "stata":
            frame.to_stata(path, version=118, value_labels=labels, variable_labels=titles)
        else:
            pyreadstat.write_sav(frame, path, variable_value_labels=labels, column_labels=titles)
        return path

    return save


@pytest.mark.parametrize("column", ["score", "age"])
@pytest.mark.parametrize(
    ("values", "labels"),
    [
        (range(6), {0: "none"}),
        (range(60, 91), {90: "90 or older"}),
        (range(1, 8), {1: "disagree", 7: "agree"}),
        (range(1, 6), {1: "low", 3: "neither", 5: "high"}),
        (range(-3, 4), {-3: "worse", 3: "better"}),
        (range(9), {1: "10", 2: "20"}),
    ],
    ids=["zero", "top code", "ends", "anchors", "two-sided", "numeric labels"],
)
def test_labels_on_some_values_leave_the_numbers_alone(labelled, column, values, labels):
    frame = FRAME.assign(**{column: cycle(*values)})
    design = design_of(labelled(frame, **{column: labels}))
    assert_same_design(design, design_of(frame))
    assert design.notices == []


def test_an_outcome_with_a_label_on_every_value_is_still_its_numbers(labelled):
    frame = FRAME.assign(score=cycle(1, 2, 3))
    path = labelled(frame, score={1: "poor", 2: "fair", 3: "good"})
    assert_same_design(design_of(path), design_of(frame))


def test_values_that_share_a_label_or_lack_one_stay_apart(labelled):
    labels = {1: "north", 2: "None", 3: "other", 4: "Other"}
    design = design_of(labelled(FRAME.assign(site=cycle(1, 2, 3, 4, 5)), site=labels))
    assert design.experts.names[2:] == [
        f"site: {level}" for level in ("None", "north", "other (3)", "Other (4)")
    ]
    np.testing.assert_array_equal(design.experts.values[:, 2:], np.eye(5)[cycle(2, 1, 3, 4, 0), 1:])


@pytest.mark.parametrize("declared", ["-9", "site=-9", "refused", "site=Refused"])
@pytest.mark.parametrize("others", [{}, {1: "a", 2: "b", 3: "c"}], ids=["number", "category"])
def test_a_labelled_missing_code_is_pointed_out_and_can_be_declared(labelled, declared, others):
    frame = FRAME.assign(site=np.where(FRAME.index < 40, -9, cycle(1, 2, 3)))
    path = labelled(frame, site={-9: "refused"} | others)
    [notice] = design_of(path).notices
    assert "-9 ('refused')" in notice and "--missing site=-9" in notice
    expected = design_of(frame[40:], categorical=["site"] * bool(others))
    np.testing.assert_array_equal(
        design_of(path, missing=declared).experts.values, expected.experts.values
    )


def test_a_code_is_suspected_by_its_value_in_any_language(labelled):
    frame = FRAME.assign(score=cycle(1, 2, 3, 4, 5, 9))
    assert "--missing score=9" in design_of(labelled(frame, score={9: "weiß nicht"})).notices[0]


def test_missing_values_that_the_file_declares_are_dropped(tmp_path):
    frame = FRAME.assign(age=FRAME.age.mask(FRAME.index == 4, 98))
    pyreadstat.write_sav(frame, tmp_path / "t.sav", missing_ranges={"age": [{"lo": 97, "hi": 99}]})
    frame = FRAME.assign(age=FRAME.age.astype(object).mask(FRAME.index == 4, "a"))
    pyreadstat.write_dta(
        frame,
        tmp_path / "t.dta",
        missing_user_values={"age": ["a"]},
        variable_value_labels={"age": {"a": "refused"}},
    )
    for name in ("t.sav", "t.dta"):
        assert_same_design(design_of(tmp_path / name), design_of(FRAME.drop(4)))


def test_labelled_arms_go_by_their_labels_and_variable_labels_are_kept(labelled):
    frame = FRAME.assign(arm=1 * (FRAME.arm != "control"))
    path = labelled(frame, {"score": "Test score"}, arm={0: "placebo", 1: "active"})
    fit = lvsim.fit_table(path, **ROLES, versions=(2, 1))
    assert "'active' got 2, 'placebo' got 1" in fit.warnings[0]
    assert len(fit.rows["placebo"]) == (FRAME.arm == "control").sum()
    assert fit.design.variable_labels == {"score": "Test score"}


def test_an_ordered_treatment_in_a_frame_is_told_which_arm_got_which_count():
    arm = pd.Categorical(FRAME.arm, ["thérapie", "unused", "control"], ordered=True)
    fit = lvsim.fit_table(FRAME.assign(arm=arm), **ROLES, versions=(1, 2))
    assert "'control' got 1, 'thérapie' got 2" in fit.warnings[0]


def mistyped(column, label, folder):
    frame = FRAME.assign(**{column: FRAME[column].mask(FRAME.index == 15, label)})
    frame.to_csv(folder / "t.csv", index=False)
    return folder / "t.csv"


def test_a_mistyped_arm_is_refused_with_its_row(tmp_path):
    message = r"'arm', 'contrl' occurs only in row 17 \(did you mean 'control'\?\)"
    with pytest.raises(InputError, match=message):
        lvsim.fit_table(mistyped("arm", "contrl", tmp_path), **ROLES)


@pytest.mark.parametrize("label", ["Nroth", "A"])
def test_a_mistyped_category_is_the_first_warning_and_has_its_row(tmp_path, label):
    fit = lvsim.fit_table(mistyped("site", label, tmp_path), **ROLES, versions=1)
    assert f"{label!r} occurs only in row 17" in fit.warnings[0]
