"""The arms of one large sample are fitted at once, with the same bits as one by one."""

import threading

import pandas as pd
import pytest
from scipy import stats

import lvsim
from lvsim import machine
from lvsim.model import parallel
from lvsim.model.options import resolve
from lvsim.model.parallel import repeat


class Logistic(lvsim.Family):
    def log_density(self, y, eta):
        return stats.logistic.logpdf(y, eta)


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setattr(machine, "default_workers", lambda: 3)
    monkeypatch.setattr(parallel, "LEAST_ROWS", 500)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    token = machine.sharing_cores.set(False)
    yield
    machine.sharing_cores.reset(token)


def elsewhere(rows=500, **options):
    """Whether the arms are worked on in other threads than this."""
    used = parallel.each_arm(
        lambda _: threading.get_ident(), "ab", rows, resolve("stable", **options)
    )
    return threading.get_ident() not in used


@pytest.mark.parametrize("family", ["normal", "poisson"])
def test_the_bits_do_not_depend_on_the_threads(family, monkeypatch):
    data = lvsim.generate("paper", n=1500, p=4, versions=(2, 1, 2), family=family, seed=3)
    frames = []
    for limit in "13":
        with monkeypatch.context() as patch:
            patch.setattr(parallel, "fit_threads", lambda limit=limit: int(limit))
            fit = lvsim.fit(data.X, data.treatment, data.outcome)
            frames.append(pd.concat([fit.psi("aipw"), fit.effects(), fit.coefficients()]))
    pd.testing.assert_frame_equal(*frames, check_exact=True)


def test_only_a_large_fit_of_lvsims_own_code_uses_threads():
    assert elsewhere() and elsewhere(family="poisson")
    assert not elsewhere(rows=499)
    assert not elsewhere(trace=True)
    assert not elsewhere(family=Logistic())
    assert not elsewhere(solver=lambda problem: None)


def test_numbas_variable_limits_the_threads(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("NUMBA_NUM_THREADS", "1")
        assert not elsewhere()


def test_refits_keep_to_one_thread_and_leave_the_caller_free():
    assert repeat(lambda _: elsewhere(), 2, 1, None) == [False, False]
    assert elsewhere()


def threads_in_worker(data):
    return {"threads": lvsim.Estimate(machine.fit_threads())}


def nothing(rng):
    return lvsim.Draw(rng.random(), truth={"threads": 1})


def test_a_studys_workers_keep_to_one_thread(tmp_path):
    study = {"scenario": nothing, "methods": {"count": threads_in_worker}}
    results = lvsim.run(study, out=tmp_path, replications=2, workers=1, report=False)
    assert results.estimates()["estimate"].tolist() == [1, 1]


def test_the_first_arms_error_is_raised():
    def fail(arm):
        raise lvsim.InputError(arm)

    with pytest.raises(lvsim.InputError, match="first"):
        parallel.each_arm(fail, ["first", "second"], 500, resolve("stable"))
