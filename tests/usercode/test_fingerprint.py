"""An edit to anything that a function uses changes its fingerprint, and other edits do not."""

import importlib
import os
import subprocess
import sys

import pytest

from lvsim.harness.usercode.functions import find_function

# Each is the text of mine.py before `def f(): return ...`, what f returns, and any other files.
REACHED = {
    "class method": ("class K:\n @classmethod\n def c(cls): return VALUE", "K.c()"),
    "static method": ("class K:\n @staticmethod\n def c(): return VALUE", "K.c()"),
    "private constant": ("class K:\n _c = VALUE", "K._c"),
    "mangled name": ("class K:\n __c = VALUE\n def c(self): return self.__c", "K().c()"),
    "base class": ("class B:\n def __call__(self): return VALUE\nclass K(B): pass", "K()()"),
    "metaclass": ("class M(type):\n c = VALUE\nclass K(metaclass=M): pass", "K.c"),
    "cached property": (
        "import functools\nclass K:\n @functools.cached_property\n def c(self): return VALUE",
        "K().c",
    ),
    "slots": ("class K:\n __slots__ = ['c']\nk = K()\nk.c = VALUE", "k.c"),
    "default factory": (
        "import dataclasses as d\n@d.dataclass\nclass K:\n"
        " c: int = d.field(default_factory=lambda: VALUE)",
        "K().c",
    ),
    "named tuple": ("import typing\nclass K(typing.NamedTuple):\n c: int = VALUE", "K().c"),
    "enum": ("import enum\nclass K(enum.Enum):\n C = VALUE", "K.C.value"),
    "vectorize": ("import numpy\n@numpy.vectorize\ndef g(x): return VALUE", "g(0)"),
    "cache": ("import functools\n@functools.cache\ndef g(): return VALUE", "g()"),
    "dispatch": (
        "import functools\n@functools.singledispatch\ndef g(x): pass\n"
        "g.register(int, lambda x: VALUE)",
        "g(0)",
    ),
    "context manager": (
        "import contextlib\n@contextlib.contextmanager\ndef g(): yield VALUE",
        "next(g().gen)",
    ),
    "a library's name": (
        "import functools, json\n@functools.wraps(json.dumps)\ndef g(): return VALUE",
        "g()",
    ),
    "attribute of a function": ("def g(): pass\ng.c = VALUE", "g.c"),
    "namespace": ("import types\nK = types.SimpleNamespace(g=lambda: VALUE)", "K.g()"),
    "registry": ("ALL = []\n@ALL.append\ndef g(): return VALUE", "ALL[0]()"),
    "data frame": ("import pandas\nT = pandas.DataFrame({'a': ['x'], 'c': [VALUE]})", "T.c[0]"),
    "globals": ("c1 = VALUE", "globals()['c' + str(1)]"),
    "eval": ("c = VALUE", "eval('c + 0')"),
    "getattr": ("import h", "getattr(h, 'c' + str(1))", {"h.py": "c1 = VALUE"}),
    "module as argument": ("import h\ndef g(m): return m.c", "g(h)", {"h.py": "c = VALUE"}),
    "import inside": (
        "def g():\n from h import c\n return c",
        "g()",
        {"h.py": "from deep import c", "deep.py": "c = VALUE"},
    ),
    "import by name": (
        "import importlib",
        "importlib.import_module('h' + str(1)).c",
        {"h1.py": "c = VALUE"},
    ),
    "bare folders": ("import a.b.h", "a.b.h.c", {"a/b/h.py": "c = VALUE"}),
    "relative import": (
        "from a import g",
        "g()",
        {"a/__init__.py": "def g():\n from . import h\n return h.c", "a/h.py": "c = VALUE"},
    ),
    "data read at import": (
        "import pathlib\nc = int(pathlib.Path(__file__).with_name('c.txt').read_text())",
        "c",
        {"c.txt": "VALUE"},
    ),
}
ADDED = "\nimport fractions\nLIMIT = 3\nclass Other: pass\ndef added(): return LIMIT, Other\n"
IN_DOUBT = {"globals", "eval", "import by name"}


def write(folder, case, value, more=""):
    before, result, *others = REACHED[case]
    for name, text in dict(
        *others, **{"mine.py": f"{before}\ndef f(): return {result}{more}"}
    ).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text.replace("VALUE", str(value)))


def named(folder):
    return find_function("mine:f", folder)


@pytest.mark.parametrize("case", REACHED)
def test_an_edit_changes_the_fingerprint_and_the_result(tmp_path, case):
    found = []
    for value, more in [(1, ""), (2, ""), (1, ADDED)]:
        write(tmp_path, case, value, more)
        found.append(named(tmp_path))
        assert found[-1].load()() == value
    assert found[0].fingerprint != found[1].fingerprint
    assert (found[0].fingerprint == found[2].fingerprint) == (case not in IN_DOUBT)


@pytest.mark.parametrize("case", REACHED)
def test_the_same_holds_for_a_function_that_a_notebook_imports(tmp_path, case, monkeypatch, forget):
    found = []
    monkeypatch.syspath_prepend(tmp_path)
    for value in (1, 22):
        write(tmp_path, case, value)
        forget()
        found.append(find_function(importlib.import_module("mine").f, tmp_path))
        assert found[-1].load()() == value
    assert found[0].fingerprint != found[1].fingerprint


def test_the_fingerprint_is_the_same_in_another_process_and_folder(tmp_path):
    """Hash seeds, addresses and the state of the global generator all differ between them."""
    library = "import pathlib, scipy.stats\nfrom numpy.random import normal\n"
    library += "D, S, P = scipy.stats.t(3), {'a', 'b', 'c'}, pathlib.Path(__file__).parent\n"
    for home in ("here", "there"):
        for at, case in enumerate(REACHED):
            write(tmp_path / home / str(at), case, 1)
        (tmp_path / home / "library").mkdir()
        (tmp_path / home / "library/mine.py").write_text(
            library + "def f(): return D, S, P, normal"
        )
    script = (
        "import pathlib, sys\nfrom lvsim.harness.usercode.functions import find_function\n"
        "for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):\n"
        "    print(find_function('mine:f', path).fingerprint)"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", script, tmp_path / "there"]
    there = subprocess.check_output(command, env=environment, text=True).split()
    assert there == [named(path).fingerprint for path in sorted((tmp_path / "here").iterdir())]


def test_a_class_and_an_instance_travel_and_count_like_a_function(tmp_path):
    text = (
        "class K:\n def __init__(self, c): self.c = c\n def g(self): return {} * self.c\nk = K({})"
    )
    prints = set()
    for factor, c in [(1, 1), (2, 1), (1, 2)]:
        (tmp_path / "mine.py").write_text(text.format(factor, c))
        kind, instance = (find_function(f"mine:{name}", tmp_path) for name in "Kk")
        assert (kind.load()(5).g(), instance.load().g()) == (5 * factor, factor * c)
        prints |= {kind.fingerprint, instance.fingerprint}
    assert len(prints) == 2 + 3
