"""Old module paths lead to the modules that do their job today."""

import pickle
import subprocess
import sys
from importlib import import_module

import lvsim
from lvsim.moves import MOVED


def test_an_old_path_is_the_module_that_took_its_place():
    for old, new in MOVED.items():
        module = import_module(f"lvsim.{old}")
        assert module is import_module(f"lvsim.{new}")
        assert module.__spec__.name == f"lvsim.{new}"


def test_a_pickle_that_names_an_old_path_loads():
    assert pickle.loads(b"clvsim.harness.results\nResults\n.") is lvsim.Results


def test_a_package_that_is_gone_still_gives_its_modules():
    program = "from lvsim.report.analysis import agreement; print(agreement.__name__)"
    shown = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert shown.stdout.strip() == "lvsim.paper.star", shown.stderr
