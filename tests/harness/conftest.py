import pytest

from lvsim.harness.run.pool import Receipt
from lvsim.harness.run.worker import run_task
from tests.harness.studies import run, toy_study


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """The toy study, run in one go on one local worker."""
    folder = tmp_path_factory.mktemp("undisturbed")
    return run(toy_study(folder), folder / "out")


@pytest.fixture
def log(tmp_path, monkeypatch):
    """A file in which the toy method notes its process at each call."""
    monkeypatch.setenv("TOY_LOG", str(tmp_path / "calls.log"))
    return tmp_path / "calls.log"


class PoolOfNone:
    """Runs each task in this process, which saves starting a worker."""

    task_seconds = 0.25

    def __init__(self, *arguments):
        self.tasks = []
        self.submit, self.close = self.tasks.append, self.tasks.clear

    def size(self):
        return 1

    def collect(self, timeout):
        task = self.tasks.pop(0)
        return [Receipt(task, run_task(task))]


@pytest.fixture
def in_process(monkeypatch):
    """Runs start no worker, and do not wait for the disk."""
    monkeypatch.setattr("lvsim.harness.run.job.open_pool", PoolOfNone)
    monkeypatch.setattr("os.fsync", lambda file: None)
