"""The manual's examples run as written, and its links lead somewhere.

A page's `python` blocks share one namespace, and its `sh` blocks hold lvsim commands. A block that
begins with `# file: NAME` is saved under that name. Other kinds of block are not run.
"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
RUN_COMMAND = """
import subprocess as _subprocess, sys as _sys
_subprocess.run([_sys.executable, "-m", *{!r}], check=True)
"""


def script_of(page):
    steps = []
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if name := re.match(r"# file: (\S+)", code):
            steps.append(f"with open({name[1]!r}, 'w', encoding='utf-8') as _file:")
            steps.append(f"    _file.write({code!r})")
        elif language == "python":
            steps.append(code)
        elif language == "sh":
            for words in (shlex.split(line, comments=True) for line in code.splitlines()):
                assert words[0] == "lvsim", words
                steps.append(RUN_COMMAND.format(words))
    return "\n".join(steps)


@pytest.mark.parametrize("page", list(filter(script_of, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path):
    (tmp_path / "page.py").write_text(script_of(page), encoding="utf-8")
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, "page.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def anchors(page):
    titles = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text(encoding="utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_within_the_project_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_index_lists_every_page_and_every_picture_is_shown():
    texts = {page.name: page.read_text(encoding="utf-8") for page in PAGES[1:]}
    index = texts.pop("README.md")
    assert [name for name in texts if f"({name})" not in index] == []
    for picture in (ROOT / "docs/pictures").iterdir():
        assert f"(pictures/{picture.name})" in texts[f"{picture.stem}.md"]


def test_ci_runs_the_readmes_test_command():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert (ROOT / ".ci/run").read_text().splitlines()[-1] in readme
