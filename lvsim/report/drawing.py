"""Renders a page's figures, in several processes if there are enough figures to pay for them."""

import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from matplotlib.figure import Figure

from lvsim.machine import pool_size
from lvsim.report.style import Rendered, render

Drawing = Callable[[], Figure]
Start = Callable[[Drawing], Callable[[], Rendered]]

_FIGURES_PER_WORKER = 4  # starting a worker takes about as long as one or two figures
_MOST_WORKERS = 8
_IDLE_SECONDS = 10  # a worker whose parent was killed exits after this long


def render_all(drawings: Sequence[Drawing], workers: int | None) -> list[Rendered]:
    """Render on at most `workers` processes, or one per core. The bytes are the same either way."""
    with renderer(len(drawings), workers) as start:
        return [finish() for finish in list(map(start, drawings))]


@contextmanager
def renderer(figures: int, workers: int | None) -> Iterator[Start]:
    """What starts to render one of about so many `figures`, and gives a call that waits for it."""
    from loky import ProcessPoolExecutor

    count = min(pool_size(workers), figures // _FIGURES_PER_WORKER, _MOST_WORKERS)
    if count < 2:
        yield lambda drawing: partial(_render, drawing)
        return
    pool = ProcessPoolExecutor(
        count,
        timeout=_IDLE_SECONDS,
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_IGN),
        env={"OPENBLAS_NUM_THREADS": "1"},
    )
    try:
        yield lambda drawing: pool.submit(_render, drawing).result
    finally:
        pool.shutdown(kill_workers=True)


def _render(drawing: Drawing) -> Rendered:
    return render(drawing())
