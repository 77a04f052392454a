"""Warnings are counted by their code and their arm."""

import warnings
from collections import Counter

import numpy as np
import pandas as pd

import lvsim
from lvsim.harness.store.folder import Store
from lvsim.harness.store.status import describe_status
from lvsim.report.simulation.sections import fits
from lvsim.report.simulation.view import StudyView
from tests.released.survey import HERE, QUIETLY


def arms_1_and_10(rng, *, code):
    arm = np.resize([1, 10], 60)
    X = rng.normal(size=(60, 3)) * [1, 1, 0]
    X[arm == (10 if rng.random() < 0.7 else 1), 1] = 0
    return lvsim.Data(X, arm, X[:, 0] + rng.normal(size=60), psi={(1, 0): 0.0, (10, 0): 0.0})


def wary_fit(X, treatment, outcome):
    warnings.warn(f"Arm 1: starts at {outcome[0]:.2f}".replace("-", ""), stacklevel=1)
    return lvsim.fit(X, treatment, outcome, 1, method="algorithm1")


def test_the_counts_are_those_of_the_fits_own_records(tmp_path):
    study = {"scenario": arms_1_and_10, "grid": {"code": [1, 2]}, "methods": {"m": wary_fit}}
    results = lvsim.run(study, tmp_path, replications=8, **QUIETLY)
    expected = Counter({("", "", None): 16})
    with warnings.catch_warnings(action="ignore"):
        for code, number in np.ndindex(2, 8):
            _, fit = lvsim.rebuild(study, number, method="m", code=code + 1)
            expected.update({each[:3] for each in fit.caution_records})
    assert expected["left_out", "note", None] == 16
    assert 0 < (rare := expected["constant_in_arm", "caution", 1]) < 16

    frame, found = results.warnings(), Counter()
    assert list(frame.columns[2:]) == ["message", "count", "code_", "severity", "treatment"]
    for *_, count, code, severity, arm in frame.itertuples():
        found[code, severity, None if pd.isna(arm) else arm] += count
    assert found == expected
    status = describe_status(Store.existing(tmp_path))
    assert f"  {rare} × m, arm 1 [constant_in_arm, caution]: Arm 1: " in status
    assert "  16 × m: UserWarning: Arm 1" in status

    page = lvsim.report.page.Page("", "")
    fits.add(StudyView(results), page)
    page.write(tmp_path / "page")
    assert (tmp_path / "page/index.html").read_text("utf-8").count(">constant_in_arm<") == 2


def test_rows_without_codes_are_counted_under_the_arm_that_holds_them():
    folder = HERE / "second/stores/built_in"
    results, text = lvsim.load(folder), "overlap is poor: "
    held = results.fits(method="stable")
    expected = held[held.warnings.str.contains(text)].groupby("treatment").size().to_dict()
    rows = results.warnings_by_arm().query("method == 'stable'")
    found = rows[rows.message.str.contains(text)]
    assert dict(zip(found.treatment, found["count"], strict=True)) == expected
    assert rows[rows.message.str.contains("The data chose")].treatment.isna().tolist() == [True]
    pooled = results.warnings(method="stable")
    assert pooled[pooled.message.str.contains("rows are few")].treatment.isna().tolist() == [True]
    assert "3 × algorithm1, arm 1: Arm 1: " in describe_status(Store.existing(folder))
