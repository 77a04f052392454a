"""The user's files behave as they do in plain Python."""

import importlib
import os
import pickle
import subprocess
import sys
import types

import pytest

from lvsim.harness.usercode.files import one_reading
from lvsim.harness.usercode.functions import find_function
from lvsim.harness.usercode.origin import is_installed


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def python(script, folder):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", script]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True).strip()


def test_a_folder_without_init_is_a_package_but_hides_no_library(tmp_path):
    text = "import json\nfrom tools.a import c\ndef f(): return json.dumps(c), __name__"
    write(tmp_path, {"mine.py": text, "tools/a.py": "c = 1", "json/notes.py": ""})
    assert find_function("mine:f", tmp_path).load()() == ("1", "mine")
    write(tmp_path, {"tools/b.py": "from .a import c\ndef f(): return c"})
    assert find_function("tools/b.py:f", tmp_path).load()() == 1


def test_two_studies_and_a_notebook_each_keep_their_own_helper(tmp_path, monkeypatch):
    notebooks = types.ModuleType("helper")
    monkeypatch.setitem(sys.modules, "helper", notebooks)
    functions = []
    for c in (1, 2):
        text = "def f():\n import helper\n return helper.c"
        write(tmp_path / str(c), {"mine.py": text, "helper.py": f"c = {c}"})
        functions.append(find_function("mine:f", tmp_path / str(c)).load())
    assert [function() for function in functions * 2] == [1, 2, 1, 2]
    assert sys.modules["helper"] is notebooks and "mine" not in sys.modules


def test_the_functions_of_one_study_share_their_modules(tmp_path):
    text = "import shared\ndef f():\n import shared as again\n return shared, again"
    write(tmp_path, {"one.py": text, "two.py": text, "shared.py": ""})
    with one_reading():
        functions = [find_function(f"{name}:f", tmp_path) for name in ("one", "two")]
    assert len({id(module) for function in functions for module in function.load()()}) == 1


def test_an_object_of_the_users_class_can_be_pickled_in_their_code(tmp_path):
    text = (
        "import pickle\nclass K: pass\ndef f(): return type(pickle.loads(pickle.dumps(K()))) is K"
    )
    write(tmp_path, {"mine.py": text})
    assert find_function("mine:f", tmp_path).load()()


@pytest.mark.parametrize("by_name", [False, True])
def test_a_reload_in_a_notebook_counts(tmp_path, monkeypatch, forget, by_name):
    monkeypatch.syspath_prepend(tmp_path)
    write(tmp_path, {"mine.py": "import h\ndef f(): return h.g()", "h.py": "def g(): return 1"})
    mine = importlib.import_module("mine")
    reference = "mine:f" if by_name else mine.f
    before = find_function(reference, tmp_path / "elsewhere")
    write(tmp_path, {"h.py": "def g(): return 22"})
    assert find_function(reference, tmp_path / "elsewhere").fingerprint == before.fingerprint
    importlib.reload(mine.h)
    after = find_function(reference, tmp_path / "elsewhere")
    assert (before.load()(), after.load()()) == (1, 22)
    assert before.fingerprint != after.fingerprint


def test_a_module_that_cannot_be_pickled_travels_as_its_files(tmp_path, monkeypatch, forget):
    monkeypatch.syspath_prepend(tmp_path)
    text = "import threading\nLOCK = threading.Lock()\ndef f():\n with LOCK: return 3"
    write(tmp_path, {"mine.py": text})
    recipe = find_function(importlib.import_module("mine").f, tmp_path).recipe
    forget()
    (tmp_path / "mine.py").unlink()
    assert pickle.loads(recipe)()() == 3


def test_a_library_outside_site_packages_is_not_the_users_code(tmp_path):
    record = "lib/__init__.py,,\nlib-1.dist-info/RECORD,,\n"
    write(
        tmp_path, {"lib/__init__.py": "", "own/__init__.py": "", "lib-1.dist-info/RECORD": record}
    )
    for name, expected in {"lib": True, "own": False}.items():
        module = types.ModuleType(name)
        module.__file__ = str(tmp_path / name / "__init__.py")
        assert is_installed(module) == expected


def test_the_users_numba_cache_serves_lvsim_and_plain_python_alike(tmp_path):
    fast = "import numba, numpy\n@numba.njit(cache=True)\ndef g(n): return numpy.ones(n).sum()"
    text = "from fast import g\ndef f(): return g(2) + {}, len(g.stats.cache_hits)"
    write(tmp_path, {"fast.py": fast, "mine.py": text.format(1)})
    assert find_function("mine:f", tmp_path).load()() == (3, 0)
    write(tmp_path, {"mine.py": text.format(2)})
    function = find_function("mine:f", tmp_path)
    assert function.load()() == (4, 1)
    assert python("import mine; print(mine.f())", tmp_path) == "(4.0, 1)"

    # A worker on a cluster has no such files, and Numba needs one to cache beside.
    for path in tmp_path.glob("*.py"):
        path.unlink()
    function.files.workspace.__init__()
    assert function.load()() == (4, 0)
