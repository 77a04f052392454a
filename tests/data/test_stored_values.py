"""Values that a format stores otherwise than they were typed, and files of several tables."""

import datetime
import shutil
import subprocess

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from lvsim.errors import InputError
from tests.data.trial import assert_same_design, design_of, trial

FRAME = trial().astype({"arm": object, "site": object})
CLEAN = design_of(FRAME)
HOURS = np.resize([6.5, 12, 36, -12], len(FRAME))


@pytest.mark.parametrize(
    ("write", "form", "unit"),
    [
        (pyreadstat.write_sav, "DTIME11", 3600),
        (pyreadstat.write_sav, "TIME8", 3600),
        (pyreadstat.write_dta, "%tcHH:MM:SS", 3_600_000),
        (pyreadstat.write_xport, "TIME", 3600),
    ],
)
def test_a_duration_keeps_all_its_hours(tmp_path, write, form, unit):
    frame = FRAME.assign(arm=HOURS * unit)
    frame.loc[0, "arm"] = np.nan
    write(frame, tmp_path / "t", variable_format={"arm": form})
    arms = design_of(tmp_path / "t").treatment[:4].tolist()
    assert arms == ["12:00:00", "36:00:00", "-12:00:00", "06:30:00"]


@pytest.mark.parametrize("form", ["[h]:mm", "h:mm"])
def test_a_workbooks_durations_stay_apart(tmp_path, form):
    hours = [datetime.timedelta(hours=each) for each in np.resize([12.0, 36, 60], len(FRAME))]
    with pd.ExcelWriter(tmp_path / "t.xlsx") as writer:
        FRAME.assign(arm=hours).to_excel(writer, index=False)
        for cell in writer.book.active["A"]:
            cell.number_format = form
    assert len(set(design_of(tmp_path / "t.xlsx").treatment)) == 3


@pytest.mark.parametrize("kind", ["frame", "nullable", "category", "stata", "parquet"])
def test_single_precision_matches_its_missing_code_and_names_arms_as_typed(tmp_path, kind):
    frame = FRAME.assign(arm=np.resize([0.1, 2.3, 99.9], 240), income=FRAME.income / 1000)
    frame.loc[[0, 1], "income"] = 99.9
    frame = source = frame.astype({"arm": "f4", "income": "f4"})
    if kind in ("stata", "parquet"):
        getattr(frame, f"to_{kind}")(source := tmp_path / "t")
    elif kind != "frame":
        kinds = {"arm": "Float32", "income": "Float32"}
        source = frame.astype(kinds if kind == "nullable" else {"arm": "category"})
    design = design_of(source, missing=["99.9"])
    assert set(design.treatment) == {0.1, 2.3}
    assert [len(rows) for rows in design.dropped_rows.values()] == [80, 2]


@pytest.mark.parametrize("codes", [[3, 1, 20], [0.5, 1.5, None]])
def test_parquet_keeps_a_categorical_of_numbers(tmp_path, codes):
    frame = FRAME.assign(site=pd.Categorical(codes * 80))
    frame.to_parquet(tmp_path / "t")
    assert_same_design(design_of(tmp_path / "t"), design_of(frame))


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("header", [0, 240])
def test_a_sas_library_gives_the_table_that_has_the_columns(tmp_path, version, header):
    path, parts = tmp_path / "t", []
    for name, frame in {"DOSES": FRAME[["age"]], "TRIAL": FRAME, "PILOT": FRAME[:50]}.items():
        pyreadstat.write_xport(frame, path, table_name=name, file_format_version=version)
        parts.append(path.read_bytes()[header if parts else 0 :])
    path.write_bytes(b"".join(parts[:2]))
    assert_same_design(design_of(path), CLEAN)
    path.write_bytes(b"".join(parts))
    assert_same_design(design_of(path, sheet="trial"), CLEAN)
    with pytest.raises(InputError, match="tables 'TRIAL' and 'PILOT' both"):
        design_of(path)


def test_json_lines_may_have_comments_but_no_title(tmp_path):
    path, lines = tmp_path / "t", FRAME.to_json(orient="records", lines=True)
    for before, after in [("// today\n", ""), ("```json\n", "```\n"), ("/* a\nb */\n", "# end")]:
        path.write_text(before + lines + after)
        assert_same_design(design_of(path), CLEAN)
    path.write_text("Our trial\n" + lines)
    with pytest.raises(InputError, match="line 1 is not valid JSON"):
        design_of(path)


@pytest.mark.parametrize("grades", [["poor", "fair", "good"], ["mild", "none"] * 4 + ["severe"]])
def test_an_outcome_in_grades_is_to_be_scored(grades):
    with pytest.raises(InputError, match="Score ordered grades") as caught:
        design_of(FRAME.assign(score=np.resize(grades, 240)))
    assert "--missing" not in str(caught.value)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_rs_short_forms_are_read_beside_any_other_object(tmp_path):
    FRAME.to_csv(tmp_path / "t.csv", index=False)
    script = """
        d <- read.csv("t.csv", encoding = "UTF-8")
        d$down <- 240:1; d$below <- as.numeric(-1:-240); d$sorted <- sort(d$income)
        d$dose <- as.character(rep(c(0.1, 20, NA), 80)); d$id <- as.character(rep(c(1L, NA), 120))
        d$note <- rep(c("a b?", "c\\\\?", ""), 80)
        model <- (function(rows, unused) glm(age > 40 ~ income, binomial, rows))(d, 1 + 1)
        compiled <- compiler::cmpfun(function(x, ...) for (i in x) if (i) function(y = 2) y + i)
        Account <- setRefClass("Account", fields = list(sum = "numeric")); account <- Account$new()
        others <- list(as.raw(0:255), 1i, sum, `if`, 1:3e9, quote(a + b), expression(1), baseenv(),
                       .BaseNamespaceEnv, asNamespace("stats"), as.environment("package:stats"))
        deep <- list(); for (i in 1:1500) { deep <- list(deep); assign(paste0("v", i), i) }
        suppressWarnings({
            save.image("binary"); save.image("text", ascii = TRUE)
            writeBin(serialize(list(model = model, d = d), NULL, xdr = FALSE), "native")
            saveRDS(d, "hexadecimal", ascii = NA)
        })
    """
    subprocess.run(["Rscript", "-"], input=script, text=True, cwd=tmp_path, check=True)
    for file in ("binary", "text", "native", "hexadecimal"):
        assert_same_design(design_of(tmp_path / file), CLEAN)
    for file in ("binary", "hexadecimal"):
        design = design_of(tmp_path / file, outcome="below", covariates=["down", "sorted"])
        assert design.outcome.tolist() == list(range(-1, -241, -1))
        assert design.experts.values.T.tolist() == [list(range(240, 0, -1)), sorted(FRAME.income)]
        design = design_of(tmp_path / file, treatment="dose", covariates=["id", "note"])
        assert set(design.treatment) == {0.1, 20}
        assert design.experts.levels == {"note": ["a b?", "c\\?"]}
        assert [len(rows) for rows in design.dropped_rows.values()] == [80, 80]
