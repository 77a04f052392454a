"""The disk cache, tried on tiny kernels in a copy of the compiler, in processes of their own."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[2] / "lvsim"
KERNEL = "from lvsim.kernels.compiler.jit import kernel\n{}\n@kernel\ndef f(x):\n    return {}\n"
FILES = {
    "kernels/constant.py": "A = 1",
    "kernels/tiny.py": KERNEL.format("from lvsim.kernels.constant import A", "x + A"),
    "kernels/other.py": KERNEL.format("", "x + 3"),
    "families/one.py": "B = 2",
}
# Prints what each kernel gives for 0, and whether it had to be compiled.
CALL = """
import importlib, json, os, pathlib, signal, sys, time
from lvsim.kernels.compiler.notice import announcing
{}
found = []
for name in sys.argv[1:]:
    notices = []
    with announcing(notices.append):
        found.append([importlib.import_module("lvsim." + name).f(0), bool(notices)])
print(json.dumps(found))
"""
ALL = ("kernels.tiny", "kernels.other")


@pytest.fixture
def root(tmp_path):
    package = tmp_path / "lvsim"
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(PACKAGE / "kernels/compiler", package / "kernels/compiler", ignore=ignore)
    shutil.copy(PACKAGE / "errors.py", package)
    (package / "families").mkdir()
    for name, text in (FILES | {"__init__.py": ""}).items():
        (package / name).write_text(text)
    return package


def start(root, kernels=ALL[:1], first="", **settings):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA")} | settings
    command = [sys.executable, "-B", "-c", CALL.format(first), *kernels]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, cwd=root.parent, env=environment, text=True, **pipes)


def finish(process):
    output, errors = process.communicate(timeout=120)
    assert process.returncode == 0, errors
    return json.loads(output)


def test_an_edit_under_kernels_makes_them_all_stale_and_one_to_a_family_none(root):
    assert finish(start(root, ALL)) == [[1, True], [3, True]]
    (root / "families/one.py").write_text("B = 5")
    assert finish(start(root, ALL)) == [[1, False], [3, False]]
    (root / "kernels/constant.py").write_text("A = 7")
    assert finish(start(root, ALL)) == [[7, True], [3, True]]
    assert len(list(root.rglob("*.nbi"))) == 2


@pytest.mark.skipif(os.name != "posix", reason="POSIX limits and signals")
def test_old_code_does_not_run_after_a_failed_write_or_a_kill_between_writes(root):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"
    kill = "pathlib.Path.replace = lambda *paths: os.kill(os.getpid(), signal.SIGKILL)"
    finish(start(root))
    (entry,) = root.rglob("*.nbi")
    old = entry.read_bytes()
    (root / "kernels/constant.py").write_text("A = 7")
    assert finish(start(root, first=full)) == [[7, True]]
    killed = start(root, first=kill)
    killed.communicate(timeout=120)
    assert killed.returncode < 0 and entry.read_bytes() == old and list(root.rglob("*.partial"))
    assert finish(start(root)) == [[7, True]]
    assert list(entry.parent.iterdir()) == [entry] and entry.read_bytes() != old


def test_two_kinds_of_cpu_that_compile_at_once_each_get_their_own_code(root):
    # Each waits with its file written until the other has got as far.
    meet = """
def replace(partial, path):
    pathlib.Path(f"{os.getpid()}.arrived").touch()
    while len(list(pathlib.Path().glob("*.arrived"))) < 2:
        time.sleep(0.01)
    os.replace(partial, path)
pathlib.Path.replace = replace
"""
    cpus = [{}, {"NUMBA_CPU_NAME": "generic"}]
    both = [start(root, first=meet, **cpu) for cpu in cpus]
    assert [finish(process) for process in both] == [[[1, True]]] * 2
    assert [finish(start(root, **cpu)) for cpu in cpus] == [[[1, False]]] * 2

    one, other = root.rglob("*.nbi")
    contents = one.read_bytes(), other.read_bytes()
    one.write_bytes(contents[1])
    other.write_bytes(contents[0])
    assert finish(start(root, **cpus[1])) == [[1, True]]


def test_a_disabled_compiler_is_named_with_the_remedy(tmp_path):
    command = [sys.executable, "-m", "lvsim", "run", "paper", "--workers=1", "--out", tmp_path]
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(command, cwd=PACKAGE.parent, env=environment, capture_output=True)
    (message,) = done.stderr.decode().splitlines()
    assert done.returncode == 2 and "Unset NUMBA_DISABLE_JIT" in message


def test_each_width_that_is_asked_for_gets_its_own_code(root):
    lanes = "from lvsim.kernels.compiler.simd import LANES"
    (root / "kernels/tiny.py").write_text(KERNEL.format(lanes, "x + LANES"))
    found = [finish(start(root, LVSIM_LANES=width)) for width in "484"]
    assert found == [[[4, True]], [[8, True]], [[4, False]]]
    errors = start(root, LVSIM_LANES="16").communicate(timeout=120)[1]
    assert "LVSIM_LANES is '16'. Set it to 4 or 8, or unset it." in errors
