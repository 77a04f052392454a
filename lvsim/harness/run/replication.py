"""One replication: draw the data, apply a method, and record what it gave."""

import time
from typing import Any

from lvsim.harness.keys import data_rng, fit_seed
from lvsim.harness.tasks import Cell, Estimator, Record, Recorder


def draw(cell: Cell, replication: int) -> Any:
    """What the scenario returns for one replication."""
    return cell.scenario.load()(data_rng(cell.stream, replication), **cell.parameters)


def apply(
    estimator: Estimator, data: Any, cell: Cell, replication: int, recorder: Recorder
) -> Record:
    """Run `estimator`, and set its estimates beside the truth."""
    started = time.thread_time()
    result = estimator(data, fit_seed(cell.stream, replication))
    return recorder.record(result, data, time.thread_time() - started)
