import re
from io import BytesIO

import matplotlib
import pandas as pd
from PIL import Image

from lvsim.report.page import PAGE_ROWS, Page
from lvsim.report.style import panels, render, styled


@styled
def drawing():
    figure, (ax,) = panels(width=2, height=1)
    ax.plot([1, 2], [3, 4])
    ax.set_title(r"costs $\bad{ and $5")
    return figure


def test_figure_bytes_depend_on_neither_the_time_nor_the_users_settings():
    first = render(drawing())
    with matplotlib.rc_context({"font.size": 30, "text.usetex": True, "axes.facecolor": "red"}):
        assert render(drawing()) == first
    assert b"Date" not in first.pdf
    assert Image.open(BytesIO(first.png)).convert("RGB").getpixel((0, 0)) == (255, 255, 255)


def test_page_escapes_all_text_and_loads_nothing(tmp_path):
    text = '<script>"'
    page = Page(text, text, provenance={text: text}, notices=[text])
    page.section(text, text)
    page.bullets([text])
    page.table(f"../{text}", text, pd.DataFrame({text: [text]}), folded=text)
    page.figure(text, text, drawing())
    page.write(tmp_path)
    markup = (tmp_path / "index.html").read_text(encoding="utf-8")
    assert "<script" not in markup
    assert re.findall(r'src="(\w+):', markup) == ["data"]
    links = re.findall(r'<a href="([^#].*?)"', markup)
    assert len(links) == 5 and all((tmp_path / link).is_file() for link in links)


def test_names_that_would_collide_get_files_of_their_own():
    page = Page("title")
    for name in ("a b", "A/b", "ψ"):
        page.table(name, "", pd.DataFrame({"x": [1]}), formats=["csv"])
    assert list(page.files) == ["tables/a-b.csv", "tables/A-b-2.csv", "tables/unnamed.csv"]


def test_long_table_is_cut_on_the_page_with_a_note_and_whole_in_its_file():
    page = Page("title")
    page.table("long", "Long.", pd.DataFrame({"x": range(1000)}))
    assert f"the first {PAGE_ROWS} of 1,000 rows" in page.html()
    assert page.files["tables/long.csv"].count("\n") == 1001


def test_opening_stands_first_and_numbers_follow_the_page():
    page, frame = Page("title"), pd.DataFrame({"x": [1]})
    page.section("Details")
    with page.fold("More"):
        page.table("b", "Second.", frame)
        page.table("c", "Third.", frame)
    with page.fold("Empty"):
        pass
    page.table("d", "Long: very.", pd.DataFrame({"x": range(100)}))
    page.opening("Found.")
    page.table("a", "First.", frame)
    markup = page.html()
    numbered = re.findall(r"<b>Table (\d)\.</b> (\w+)", markup)
    assert numbered == [("1", "First"), ("2", "Second"), ("3", "Third"), ("4", "Long")]
    folds = re.findall("<summary>(.*) <small>(.*)</small>", markup)
    assert folds == [("More", "Tables 2–3"), ("Long", "Table 4")]
    assert markup.index("Found.") < markup.index("<nav>")


def test_figures_drawn_in_other_processes_have_the_same_bytes(monkeypatch):
    monkeypatch.setattr("lvsim.report.drawing._FIGURES_PER_WORKER", 1)
    here, there = Page("title"), Page("title", workers=2)
    for name in "ab":
        here.figure(name, "", drawing())
        there.figure(name, "", drawing)
    assert there.files == here.files
    assert there.html() == here.html()
