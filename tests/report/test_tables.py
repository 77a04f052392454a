import shutil
import subprocess
from io import StringIO

import numpy as np
import pandas as pd
import pytest

from lvsim.report import tables
from lvsim.report.real_data.frames import with_interval

AWKWARD = r"[a] *_b & 5% $x$ #1 {y} ~ ^ \input <i> | ψ′ ± é"


def test_csv_defuses_formulas_and_leaves_numbers_exact():
    frame = pd.DataFrame({"=name": ["=1+1", "@x", "-5", "+cmd", None], "x": [-0.1 / 3] * 5})
    read = pd.read_csv(StringIO(tables.to_csv(frame)), dtype=str)
    assert list(read["'=name"][:4]) == ["'=1+1", "'@x", "-5", "'+cmd"]
    assert float(read["x"][0]) == -0.1 / 3


def test_repeated_keys_are_blank_until_an_earlier_key_changes():
    frame = pd.DataFrame({"p": [10, 10, 20], "n": [500, 500, 500], "t": list("abb"), "x": 0.5})
    assert tables.to_markdown(frame, keys=3).splitlines()[2:] == [
        "| 10 | 500 | a | 0.500 |",
        "|  |  | b | 0.500 |",
        "| 20 | 500 | b | 0.500 |",
    ]


def test_markup_in_cells_stays_text():
    frame = pd.DataFrame({"<b>": ["<script>a|b\n*c*\x1b"]})
    assert "<script>" not in tables.to_html(frame) and "<b>" not in tables.to_html(frame)
    assert tables.to_markdown(frame).splitlines()[2] == r"| \<script\>a\|b \*c\*  |"
    assert "\x1b" not in tables.to_text(frame)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (-0.5026, 0.0456, "-0.503 (0.046)"),
        (0.00042, 0.00003, "0.00042 (0.00003)"),
        (3e9, 2e9, "3.00e+09 (2.0e+09)"),
        (1.0, np.nan, "1.000"),
        (np.nan, np.nan, "–"),
    ],
)
def test_value_keeps_its_error_readable(value, error, text):
    assert tables.with_error(value, error) == text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_long_latex_table_of_awkward_text_compiles_with_booktabs_alone(tmp_path):
    columns = {("", "a_b"): np.arange(120) // 50, ("", "#"): 1, ("", "c"): AWKWARD}
    frame = pd.DataFrame(columns | {(AWKWARD, "x"): -1.5, (AWKWARD, "y"): np.nan})
    body = tables.to_latex(frame, AWKWARD, keys=3) + tables.to_latex(frame.iloc[:3, 2:])
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(f"{preamble}\n{body}\\end{{document}}", encoding="utf-8")
    done = subprocess.run(["pdflatex", "-interaction=batchmode", "t.tex"], cwd=tmp_path)
    assert done.returncode == 0
    assert "Float too large" not in (tmp_path / "t.log").read_text(errors="replace")
    assert body.count("$-$1.500") == 123


def test_a_tiny_estimate_keeps_its_digits_only_where_its_interval_is_tiny_too():
    assert with_interval(-0.0014, -0.79, 0.69, 2) == "0.00 [-0.79, 0.69]"
    assert with_interval(0.0014, 0.001, 0.002, 2) == "1.4e-03 [1.0e-03, 2.0e-03]"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_labels_in_any_script_compile_with_pdflatex(tmp_path):
    blocks = [(0xA0, 0x460), (0x1E00, 0x2300), (0x4E00, 0x4E10), (0x1F600, 0x1F608)]
    text = "".join(chr(code) for block in blocks for code in range(*block))
    labels = [text[start : start + 20] for start in range(0, len(text), 20)]
    body = tables.to_latex(pd.DataFrame({"β₁": labels}), "έλεγχος kąt «A» β₁ ≈5 контроль")
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(f"{preamble}\n{body}\\end{{document}}", encoding="utf-8")
    done = subprocess.run(["pdflatex", "-interaction=batchmode", "t.tex"], cwd=tmp_path)
    assert done.returncode == 0
    for spelled in (
        r"$\acute{\epsilon}$",
        r"\k{a}",
        r"\textsubscript{1}",
        r"$\approx$5",
        "kontrol",
    ):
        assert spelled in body
