"""Weights, recorded versions and sites as columns of a table."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import lvsim
from lvsim.cli import app
from lvsim.errors import InputError
from lvsim.roles import ROLES

COLUMNS = {"weights": "w", "known_version": "seen", "version_by": "clinic"}
VERSIONS = {"a": 1, "b": 2}


def survey():
    rng = np.random.default_rng(3)
    clinic, arm = np.arange(240) // 10, np.resize(["a", "b"], 240)
    version, x = (arm == "b") * (clinic % 2), rng.normal(size=240).round(3)
    return pd.DataFrame(
        {
            "y": (x + 6 * version + rng.normal(size=240)).round(3),
            "arm": arm,
            "x": x,
            "region": rng.choice(["north", "south"], 240),
            "w": rng.uniform(0.5, 3, 240).round(2),
            "seen": np.where(clinic < 4, version, np.nan),
            "clinic": [f"c{each:02}" for each in clinic],
        }
    )


def fitted(table, covariates="x", **options):
    options = COLUMNS | {"intervals": "sandwich"} | options
    return lvsim.fit_table(table, "y", "arm", covariates, VERSIONS, **options)


@pytest.fixture
def saved(tmp_path):
    def save(frame, **options):
        frame.to_csv(tmp_path / "t.csv", index=False, **options)
        return tmp_path / "t.csv"

    return save


def test_columns_and_arrays_give_the_fit_of_arrays(saved):
    frame = survey()
    arrays = {role: frame[name].to_numpy() for role, name in COLUMNS.items()}
    expected = lvsim.fit(frame[["x"]], frame.arm, frame.y, VERSIONS, intervals="sandwich", **arrays)
    masked = arrays | {"known_version": np.ma.masked_invalid(arrays["known_version"])}
    series = {role: frame[name] for role, name in COLUMNS.items()}
    for fit in (
        fitted(saved(frame, sep=";", decimal=",")),
        fitted(frame, **masked),
        fitted(frame.set_axis(frame.index + 100), **series),
    ):
        pd.testing.assert_frame_equal(fit.psi(), expected.psi())
        assert fit.dropped_rows().empty
    assert "Rows are weighted" in str(expected)


def test_a_row_of_weight_zero_changes_nothing_whatever_it_holds(saved):
    frame = survey()
    junk = pd.DataFrame(
        [["void", "test", "1,5", "moon", 0, 17, None]] * 20 + [[None] * 4 + ["0.0", "?!", "c00"]],
        columns=frame.columns,
    )
    clean = fitted(saved(frame), ["x", "region"], standardize=True)
    fit = fitted(saved(pd.concat([junk, frame])), ["x", "region"], standardize=True)
    pd.testing.assert_frame_equal(fit.coefficients(), clean.coefficients())
    assert fit.dropped_rows().values.tolist() == [[i, "the weight 'w' is 0"] for i in range(2, 23)]
    assert set(fit.warnings) - set(clean.warnings) == {"21 of 261 rows were dropped."}


@pytest.mark.parametrize(
    ("column", "rows", "value", "message"),
    [
        ("w", 9, -1, "'w', row 11. The weight is -1"),
        ("w", 9, np.nan, "'w', row 11 is missing"),
        ("w", 9, np.inf, "'w', row 11 holds 'inf'"),
        ("w", slice(1, None, 2), 0, "'w', row 3. The weights are all zero in arm 'b'"),
        ("w", slice(None), 0, "'w', row 2. The weights are all zero, "),
        ("seen", 101, 2, "'seen', row 103. known_version is 2, which is out of range: arm 'b'"),
        ("seen", 101, 0.5, "'seen', row 103. known_version is 0.5, which is out of range"),
        ("seen", 9, 1, "'seen', row 11. known_version is 1, but an earlier row of the same site"),
        ("clinic", 9, None, "'clinic', row 11 is missing"),
        ("clinic", 9, "NA", "'clinic', row 11 is missing.*--keep-labels NA"),
    ],
)
def test_a_bad_value_is_refused_with_the_files_own_row(saved, column, rows, value, message):
    frame = survey()
    frame.loc[2, "w"], frame.loc[4, ["y", "w"]] = 0, np.nan  # Both rows are dropped before it.
    frame.loc[rows, column] = value
    with pytest.raises(InputError, match=f"t.csv: column {message}"):
        fitted(saved(frame))


def test_both_commands_have_a_flag_for_every_role():
    for command in ("fit", "plan"):
        shown = CliRunner().invoke(app, [command, "--help"]).output
        assert all(f"--{role.replace('_', '-')} COL" in shown for role in ROLES)


def test_the_screen_says_what_was_used(saved):
    flags = "--outcome y --treatment arm --covariates x --versions 1,2 --intervals sandwich"
    flags += " --weights w --known-version seen --version-by clinic"
    output = CliRunner().invoke(app, ["fit", str(saved(survey())), *flags.split()]).output
    for phrase in ("weighted by 'w'", "'seen' for 40 of", "24 sites in 'clinic'", "ed by clinic"):
        assert phrase in " ".join(output.split())


def test_an_analysis_of_a_study_may_do_without_a_column_or_have_its_own(saved, tmp_path):
    path = saved(survey())
    (tmp_path / "s.toml").write_text(
        """
        data = { file = "t.csv", outcome = "y", treatment = "arm", covariates = "x", weights = "w" }
        methods.pooled = { versions = 1 }
        methods.other = { base = "pooled", versions = 1, weights = false, cluster = "clinic" }
        """
    )
    fits = lvsim.run(tmp_path / "s.toml", report=False, quiet=True).fits
    for name, roles in {"pooled": {"weights": "w"}, "other": {"cluster": "clinic"}}.items():
        expected = lvsim.fit_table(path, "y", "arm", "x", 1, method="pooled", **roles)
        pd.testing.assert_frame_equal(fits[name].psi(), expected.psi())
    assert "weighted by" not in str(fits["other"])
