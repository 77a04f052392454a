"""The committed pages link only to what a clone holds."""

import html
import posixpath
import re
import subprocess
from pathlib import Path
from urllib.parse import unquote

import pytest

ROOT = Path(__file__).parents[1]

pytestmark = pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a clone")


@pytest.fixture(scope="module")
def tracked():
    listed = subprocess.check_output(["git", "ls-files", "-z"], cwd=ROOT, text=True)
    return {name for name in listed.split("\0") if name and (ROOT / name).exists()}


def test_no_committed_page_has_a_dead_link(tracked):
    pages = [name for name in tracked if re.fullmatch(r"results/.*\.html", name)]
    dead = []
    for page in pages:
        markup = (ROOT / page).read_text("utf-8")
        for link in re.findall(r'(?:href|src)="(?!data:|https?:)([^"]*)"', markup):
            target = posixpath.join(posixpath.dirname(page), unquote(html.unescape(link)))
            if not (f'id="{link[1:]}"' in markup if link[:1] == "#" else target in tracked):
                dead.append(f"{page}: {link}")
    assert pages and not dead
