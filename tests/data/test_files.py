"""Files as people save them give the design of the clean table, or a message."""

import csv
import gzip

import numpy as np
import pandas as pd
import pytest

from lvsim.data import limits
from lvsim.errors import InputError
from tests.data.trial import assert_same_design, design_of, trial

FRAME = trial()
CLEAN = design_of(FRAME)


def text(frame=FRAME, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def grouped(thousands, decimal, sep):
    marks = str.maketrans({",": thousands, ".": decimal})
    income = [f"{value:,.2f}".translate(marks) for value in FRAME.income]
    return text(FRAME.assign(income=income), sep=sep, decimal=decimal)


def with_line(number, line):
    lines = text().split("\n")
    lines[number - 1] = line
    return "\n".join(lines)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="trial.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


SAME = {
    "plain": text(),
    "byte-order mark": text(quoting=csv.QUOTE_ALL).encode("utf-8-sig"),
    "UTF-16 with tabs": text(sep="\t", lineterminator="\r\n").encode("utf-16"),
    "UTF-16 without a mark": text().encode("utf-16-le"),
    "Windows code page": text().encode("cp1252"),
    "old Mac line ends": text(lineterminator="\r"),
    "decimal commas": text(sep=";", decimal=","),
    "quoted decimal commas": text(decimal=","),
    "pipes": text(sep="|"),
    "aligned with spaces": FRAME.to_string(index=False),
    "R's write.csv": text(index=True, quoting=csv.QUOTE_NONNUMERIC),
    "R's write.table": text(index=True, index_label=False, sep=" ", quoting=csv.QUOTE_NONNUMERIC),
    "title and blank lines": 'Trial 7; the "score" by arm, age\n\n,,\n' + text(),
    "Excel's separator line": "sep=;\n" + text(sep=";"),
    "empty rows and columns": text().replace("\n", ",,\n") + ",,,,,,\n\n  \n",
    "separator after data rows only": text().replace("\n", ",\n").replace(",\n", "\n", 1),
    "spaces around values": text().replace(",", " , "),
    "spaces around quotes": text(quoting=csv.QUOTE_ALL).replace(",", " , "),
    "thousands commas": grouped(",", ".", ","),
    "thousands points": grouped(".", ",", ";"),
    "thousands spaces": grouped("\u202f", ",", ";"),
    "thousands apostrophes": grouped("'", ".", ";"),
    "currency": text(FRAME.assign(income=[f"${value:,.2f}" for value in FRAME.income])),
    "typographic minus": text().replace("-", "−"),
    "notes with line breaks": text(FRAME.assign(note='said "no",\nthen yes')),
    "footer": text() + "\nSource: our own records\n",
}


@pytest.mark.parametrize("kind", SAME)
def test_saved_file_gives_the_clean_design(saved, kind):
    assert_same_design(design_of(saved(SAME[kind])), CLEAN)


@pytest.mark.parametrize("kind", ["plain", "empty rows and columns", "decimal commas"])
def test_sound_file_has_no_notices(saved, kind):
    assert design_of(saved(SAME[kind])).notices == []


@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        ("xlsx", lambda path: FRAME.to_excel(path, index=False, startrow=3, startcol=2)),
        ("parquet", FRAME.to_parquet),
        ("dta", lambda path: FRAME.astype({"site": "category"}).to_stata(path, version=118)),
        ("dta", lambda path: FRAME.to_stata(path, version=114)),
    ],
)
def test_binary_formats_give_the_clean_design(tmp_path, suffix, write):
    write(path := tmp_path / f"trial.{suffix}")
    assert_same_design(design_of(path), CLEAN)


def test_rows_keep_the_numbers_that_a_spreadsheet_shows(saved, tmp_path):
    design = design_of(saved("Title\n\n" + with_line(3, "")))
    assert list(design.rows[:2]) == [4, 6]
    FRAME.to_excel(tmp_path / "t.xlsx", startrow=2)
    assert design_of(tmp_path / "t.xlsx").rows[0] == 4


def test_long_file_is_read_whole_across_batches(saved):
    frame = trial(5000)
    assert_same_design(design_of(saved(text(frame) + "\n" * 3000)), design_of(frame))


def test_columns_are_found_in_any_case_and_keep_their_own_names(saved):
    design = design_of(saved(text(FRAME.rename(columns=str.upper))))
    assert (design.outcome_name, design.experts.names[0]) == ("SCORE", "AGE")


def test_guessed_code_page_is_announced_and_can_be_overruled(saved):
    path = saved(text().encode("mac_roman"))
    assert "--encoding" in design_of(path).notices[0]
    assert_same_design(design_of(path, encoding="mac_roman"), CLEAN)


def test_sheet_is_found_by_its_columns_and_twins_need_a_choice(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "t.xlsx") as book:
        pd.DataFrame({"notes": ["score", "arm"]}).to_excel(book, sheet_name="Notes")
        FRAME.to_excel(book, sheet_name="2024")
    assert_same_design(design_of(path), CLEAN)
    with pd.ExcelWriter(path, mode="a") as book:
        FRAME[:100].to_excel(book, sheet_name="2025")
    with pytest.raises(InputError, match=r"'2024' and '2025'.*--sheet"):
        design_of(path)
    assert len(design_of(path, sheet=2025).rows) == 100


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_line(7, "control,31,12,345.50,North,1.5"), "row 7 has 6 cells.*--skip-rows 7"),
        (with_line(7, 'control,31,345.5,"North,1.5'), "line 7 .*quotation mark"),
        (text().replace("income", "age", 1), "columns 2 and 3 are both called 'age'"),
        (text().replace("score", "scores", 1), "no column 'score'. Did you mean 'scores'"),
        (text(FRAME[:0]), "no rows of data"),
        ("", "It is empty"),
        (text().encode() + b"caf\xe9", "line 242 is not valid utf-8.*--encoding"),
        (gzip.compress(text().encode())[:200], "cannot be unpacked"),
        (b"PK\x03\x04 broken", "cannot be read as a workbook"),
        (b"PAR1 broken", "cannot be read as Parquet"),
        (np.random.default_rng(0).bytes(5000), "trial.csv"),
    ],
    ids=range(11),
)
def test_faulty_file_gets_a_message(saved, content, message):
    with pytest.raises(InputError, match=message):
        design_of(saved(content))


def test_faulty_row_can_be_skipped_and_is_counted(saved):
    design = design_of(saved(with_line(7, "control,31,12,345.50,North,1.5")), skip_rows=[7])
    assert_same_design(design, design_of(FRAME.drop(5)))
    assert list(design.dropped_rows["skipped on request"]) == [7]


def test_short_rows_and_rows_hidden_by_stray_quotes_are_announced(saved):
    assert "first row 7" in design_of(saved(with_line(7, "control,31"))).notices[0]
    lines = text(FRAME.assign(note="x")).split("\n")
    lines[4], lines[9] = lines[4][:-1] + '"x', lines[9] + '"'
    assert "row 5 seems to hold whole rows" in design_of(saved("\n".join(lines))).notices[0]


def test_absent_file_and_folder_get_a_message(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        design_of(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="not a plain file"):
        design_of(tmp_path)


@pytest.mark.parametrize(
    "limit", ["FILE_BYTES", "FILE_COLUMNS", "ARMS", "LEVELS", "DESIGN_COLUMNS", "DESIGN_CELLS"]
)
def test_table_beyond_a_limit_is_refused(saved, monkeypatch, limit):
    bound = 4 if limit == "FILE_COLUMNS" else 1
    monkeypatch.setattr(limits, limit, bound)
    with pytest.raises(InputError, match=f"above the limit of {bound}"):
        design_of(saved(text()))
