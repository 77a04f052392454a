"""Each kind of file gives the design of the same table as CSV, or is named for what it is."""

import bz2
import gzip
import io
import lzma
import pickle
import shutil
import subprocess
import tarfile
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import rdata
from openpyxl.chart import BarChart, Reference

import lvsim
from lvsim.data import limits
from lvsim.errors import InputError
from tests.data.trial import ROLES, assert_same_design, design_of, trial

FRAME = trial().astype({"arm": object, "site": object})
FRAME.loc[3, "income"] = np.nan
CSV = FRAME.to_csv(index=False).encode()
CLEAN = design_of(FRAME)


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def of_bytes(content):
    return lambda path: path.write_bytes(content)


def zipped_rds(path):
    rdata.write_rds(path, FRAME)
    path.write_bytes(zipped(**{"data/t.rds": path.read_bytes(), "README.txt": "Our trial"}))


WRITERS = {
    "sav": lambda path: pyreadstat.write_sav(FRAME, path),
    "zsav": lambda path: pyreadstat.write_sav(FRAME, path, compress=True),
    "xpt5": lambda path: pyreadstat.write_xport(FRAME, path, file_format_version=5),
    "xpt8": lambda path: pyreadstat.write_xport(FRAME, path),
    "dta117": lambda path: FRAME.to_stata(path, version=117, convert_strl=["site"]),
    "dta119": lambda path: FRAME.to_stata(path, version=119, byteorder=">"),
    "rds": lambda path: rdata.write_rds(path, FRAME),
    "rds as text": lambda path: rdata.write_rds(path, FRAME, file_format="ascii", compression=None),
    "RData": lambda path: rdata.write_rda(path, {"k": 3.0, "trial": FRAME}, compression="xz"),
    "feather": FRAME.to_feather,
    "polars' feather": lambda path: pl.from_pandas(FRAME).write_ipc(path),
    "arrow stream": lambda path: pl.from_pandas(FRAME).write_ipc_stream(path),
    "jsonl": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "json": lambda path: FRAME.to_json(path, orient="records", indent=2),
    "json columns": FRAME.to_json,
    "gzip": of_bytes(gzip.compress(CSV)),
    "bzip2": of_bytes(bz2.compress(CSV)),
    "xz": of_bytes(lzma.compress(CSV)),
    "zstd": of_bytes(pa.compress(CSV, "zstd", asbytes=True)),
    "zip": of_bytes(zipped(**{"t.csv": CSV, "__MACOSX/._t.csv": "\0\5", "notes.txt": "Ours"})),
    "zipped rds": zipped_rds,
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "données"


@pytest.mark.parametrize("kind", WRITERS)
def test_format_gives_the_estimates_of_the_csv(path, kind):
    path.write_bytes(CSV)
    expected = lvsim.fit_table(path, **ROLES, versions=1).psi()
    WRITERS[kind](path)
    assert_same_design(design_of(path), CLEAN)
    pd.testing.assert_frame_equal(lvsim.fit_table(path, **ROLES, versions=1).psi(), expected)


@pytest.mark.parametrize("kind", WRITERS)
def test_file_cut_short_gets_a_message(path, kind):
    WRITERS[kind](path)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(InputError, match="données"):
        design_of(path)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_polars_and_arrow_frames_give_the_clean_design(convert):
    design = design_of(convert(FRAME.astype({"site": "category"})))
    assert_same_design(design, CLEAN)
    assert list(design.dropped_rows["'income' is missing"]) == [3]


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_what_r_itself_saves(tmp_path):
    FRAME.to_csv(tmp_path / "t.csv", index=False)
    script = """
        d <- read.csv("t.csv", encoding = "UTF-8"); d$id <- 1:nrow(d)
        d$arm <- factor(d$arm, rev(sort(unique(d$arm))), ordered = TRUE)
        d$old <- d$age > 40; d$old[9] <- NA; d$day <- as.Date("2020-01-01") + d$age
        d$age <- matrix(d$age); attr(d$score, "label") <- "Test score"
        d$code <- structure(d$id %% 3, labels = c(low = 0, mid = 1, top = 2), na_values = 2,
                            class = c("haven_labelled_spss", "haven_labelled"))
        model <- lm(score ~ income, d); other <- d[1:50, ]
        class(d) <- c("tbl_df", "tbl", "data.frame")
        saveRDS(d, "t.rds", version = 2); save(d, model, other, file = "t.RData")
        saveRDS(model$qr$qr, "matrix.rds")
    """
    subprocess.run(["Rscript", "-"], input=script, text=True, cwd=tmp_path, check=True)
    design = design_of(tmp_path / "t.rds")
    assert_same_design(design, CLEAN)
    assert design.variable_labels == {"score": "Test score"}
    assert design.arm_order == ["thérapie", "control"]
    design = design_of(tmp_path / "t.rds", covariates=["old", "code"])
    assert design.experts.names == ["old: True", "code: mid"]
    assert [len(rows) for rows in design.dropped_rows.values()] == [1, 80]
    assert_same_design(design_of(tmp_path / "t.RData", sheet="d"), CLEAN)
    for file, options, message in [
        ("t.RData", {}, "data frames 'd' and 'other' both.*--sheet d"),
        ("t.rds", {"covariates": "day"}, "'day', row 1 .*dates"),
        ("matrix.rds", {}, "holds no data frame"),
    ]:
        with pytest.raises(InputError, match=message):
            design_of(tmp_path / file, **options)


def tarred():
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("t.csv"))
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (bytes(12) + b"\xc2\xea\x81\x60" + bytes(300), "cannot be read as SAS data"),
        (b"%PDF-1.7", "is a PDF"),
        (b"SQLite format 3\0", "is a SQLite database"),
        (pickle.dumps(FRAME), "is a Python pickle"),
        (FRAME.to_html().encode(), "is a web page"),
        (zipped(**{"word/document.xml": ""}), "is a Word document"),
        (tarred(), "is a tar archive"),
        (np.arange(900.0).tobytes(), "binary data"),
        (np.random.default_rng(0).bytes(5000), "binary data"),
        (gzip.compress(gzip.compress(gzip.compress(CSV))), "several times"),
        (zipped(**{"a.csv": CSV, "b.csv": CSV}), "'a.csv' and 'b.csv'.*--sheet a.csv"),
        (zipped(), "no file in it"),
        (b'{"arm": 1}\n\n{"arm": 2,}\n', "line 3 is not valid JSON"),
    ],
    ids=range(13),
)
def test_other_file_is_named_for_what_it_is(path, content, message):
    path.write_bytes(content)
    with pytest.raises(InputError, match=message):
        design_of(path)


def test_sheet_chooses_a_file_in_an_archive(path):
    path.write_bytes(zipped(**{"a.csv": "x", "in/b.csv": CSV}))
    assert design_of(path, sheet="b.csv").source == "données (in/b.csv)"


@pytest.mark.parametrize("kind", ["gzip", "bzip2", "xz", "zstd", "zip", "rds"])
def test_the_limit_holds_for_the_unpacked_size(path, monkeypatch, kind):
    WRITERS[kind](path)
    monkeypatch.setattr(limits, "FILE_BYTES", path.stat().st_size + 1)
    with pytest.raises(InputError, match="unpacked, above the limit"):
        design_of(path)


def test_json_rows_are_numbered_by_line(path):
    lines = FRAME.to_json(orient="records", lines=True).replace('"income":null,', "")
    path.write_text("\n" + lines, encoding="utf-16")
    assert list(design_of(path).dropped_rows["'income' is missing"]) == [5]


def test_missing_column_after_a_guessed_code_page_points_to_the_encoding(path):
    path.write_bytes(FRAME.rename(columns={"age": "âge"}).to_csv().encode("mac_roman"))
    with pytest.raises(InputError, match=r"no column 'âge'.*--encoding"):
        design_of(path, covariates="âge")


SORTED = FRAME.sort_values("arm", ignore_index=True)
CONTROLS = int((SORTED.arm == "control").sum())


def test_merged_cells_hold_for_their_range_and_charts_are_passed_over(path):
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.append(["arm", "covariates", None, None, "score"])
    sheet.append([None, "age", "income", "site", None])
    for row in SORTED.astype(object).where(SORTED.notna(), None).to_numpy().tolist():
        sheet.append(row)
    sheet.append(["Source: our own records"])
    last = len(SORTED) + 2
    arms = f"A3:A{CONTROLS + 2}", f"A{CONTROLS + 3}:A{last}"
    for cells in ("A1:A2", "B1:D1", "E1:E2", *arms, f"A{last + 1}:E{last + 1}"):
        sheet.merge_cells(cells)
    chart = BarChart()
    chart.add_data(Reference(sheet, 5, 3, 5, 9))
    book.create_chartsheet("Chart", 0).add_chart(chart)
    book.create_sheet("Empty")
    book.save(path)
    assert_same_design(design_of(path), design_of(SORTED))
    assert design_of(path, covariates=[]).rows[0] == 3


def test_merged_cells_of_an_opendocument_sheet(path):
    def cell(value, extra=""):
        kind = "string" if isinstance(value, str) else "float"
        attributes = f'office:value-type="{kind}" {extra}'
        attributes += f' office:value="{value}"' * (kind == "float")
        return f"<table:table-cell {attributes}><text:p>{value}</text:p></table:table-cell>"

    rows = [cell("score") + cell("arm")]
    spans = {0: CONTROLS, CONTROLS: len(SORTED) - CONTROLS}
    for i, row in enumerate(SORTED.itertuples()):
        merged = cell(row.arm, f'table:number-rows-spanned="{spans.get(i)}"')
        rows.append(cell(row.score) + (merged if i in spans else "<table:covered-table-cell/>"))
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    members = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest/>",
        "content.xml": f"<office:document-content {spaces}><office:body><office:spreadsheet>"
        f'<table:table table:name="t">{body}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>",
    }
    path.write_bytes(zipped(**members))
    assert_same_design(design_of(path, covariates=[]), design_of(SORTED, covariates=[]))


def test_a_percentage_is_a_fraction_in_a_workbook_and_its_shown_number_in_text(path):
    book = openpyxl.Workbook()
    for row in [("arm", "score"), ("a", 0.45), ("b", 0.5)]:
        book.active.append(row)
    book.active["B2"].number_format = book.active["B3"].number_format = "0%"
    book.save(path)
    assert design_of(path, covariates=[]).outcome.tolist() == [0.45, 0.5]
    path.write_text("arm,score\na,45%\nb,50%\n")
    design = design_of(path, covariates=[])
    assert design.outcome.tolist() == [45, 50] and "'45%' were read as 45" in design.notices[0]


def test_a_transport_file_cut_short_is_announced(path):
    WRITERS["xpt8"](path)
    path.write_bytes(path.read_bytes()[:-333])
    assert "last rows may be lost" in design_of(path).notices[0]
