"""Writing a store's report, unless the one beside it is up to date."""

import json
from contextlib import suppress
from typing import Any

from lvsim.harness.faults import RunError
from lvsim.harness.keys import content_key
from lvsim.harness.store.folder import Store
from lvsim.harness.summary.results import StoredResults
from lvsim.provenance import __version__
from lvsim.report.ledger import LEDGER
from lvsim.report.solution.record import Solution, sentences

_STAMP = "lvsim-report.json"
_SOLUTION = "lvsim-solution.json"


def update_report(
    store: Store, results: StoredResults, *, force: bool = False, workers: int | None = None
) -> str:
    """Write the report of `results`, and give its short table for the terminal."""
    if not results.cells():
        return "No replication is stored yet, so there is nothing to report."
    stamp = store.folder / _STAMP
    with suppress(OSError, ValueError, KeyError, TypeError):
        earlier = json.loads(stamp.read_bytes())
        if not force and earlier["state"] == _state(store):
            return earlier["table"]

    try:
        table = _write(store, results, workers)
    except OSError as error:
        raise RunError(
            f"Cannot write the report in {store.out}: {error.strerror}. The store is intact; "
            f"run `lvsim report {store.out}` once the folder can be written."
        ) from error
    store.write(stamp, json.dumps({"state": _state(store), "table": table}).encode())
    return table


def keep_solution(store: Store, solution: Solution) -> None:
    """Make `solution` the subject of the store's report, until another run changes the study."""
    content = {"study": _study_key(store), "solution": solution.to_plain()}
    store.write(store.folder / _SOLUTION, json.dumps(content).encode())


def _kept_solution(store: Store) -> dict[str, Any] | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        content = json.loads((store.folder / _SOLUTION).read_bytes())
        if content["study"] == _study_key(store):
            return content["solution"]
    return None


def _write(store: Store, results: StoredResults, workers: int | None) -> str:
    if kept := _kept_solution(store):
        from lvsim.report.solution.document import write_solution

        solution = Solution.from_plain(kept)
        write_solution(solution, results, store.out)
        return "\n".join(sentences(solution.answers))

    from lvsim.report.simulation.document import terminal_summary, write_report

    write_report(results, store.out, workers)
    return terminal_summary(results)


def _study_key(store: Store) -> str:
    assert store.manifest is not None
    return content_key(sorted(store.manifest.work_keys()))


def _state(store: Store) -> str:
    """A digest of all that the report was made from, and of the files that it consists of."""
    assert store.manifest is not None
    files = json.loads((store.out / LEDGER).read_bytes())["files"]
    sizes = {name: (store.out / name).stat().st_size for name in files}
    manifest = store.manifest.model_dump_json()
    return content_key(
        __version__, manifest, sorted(store.chunk_names), files, sizes, _kept_solution(store)
    )
