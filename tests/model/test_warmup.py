import subprocess
import sys

PROGRAM = """
import gc, inspect
import lvsim
from lvsim.model.options import METHODS, resolve
from lvsim.model.warmup import compile_for

def compiled():
    kernels = [f for f in gc.get_objects() if inspect.isfunction(f) and hasattr(f, "overloads")]
    return {(f.__name__, kinds) for f in kernels for kinds in f.overloads}

compile_for(map(resolve, METHODS), print)
before = compiled()
for seed, method in enumerate(METHODS):
    data = lvsim.generate("paper", n=300, p=4, versions=(3, 2), seed=seed)
    arrays = data.X, data.treatment, data.outcome
    lvsim.fit(*arrays, data.versions, method=method, true_version=data.version).estimates()
assert before and compiled() == before, compiled() - before
assert "formula_loop" not in dict(before)

compile_for([resolve("stable")], print, chooses=True)
before = compiled()
for family in ("skewed", "gamma", "negative_binomial"):
    data = lvsim.generate("paper", n=300, p=2, snr=3, family=family)
    lvsim.fit(data.X, data.treatment, data.outcome * (data.X[:, 1] > -1)).estimates()
assert compiled() == before, compiled() - before
"""


def test_the_warm_up_leaves_nothing_to_compile_inside_a_timed_fit():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
