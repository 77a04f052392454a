"""Writing a store's report, unless the one beside it is up to date."""

import json
from contextlib import suppress

from lvsim import __version__
from lvsim.harness.faults import RunError
from lvsim.harness.keys import content_key
from lvsim.harness.store.folder import Store
from lvsim.harness.summary.results import StoredResults
from lvsim.report.ledger import LEDGER

_STAMP = "lvsim-report.json"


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

    from lvsim.report.simulation.document import terminal_summary, write_report

    try:
        write_report(results, store.out, workers)
    except OSError as error:
        raise RunError(
            f"Cannot write the report in {store.out}: {error.strerror}. The store is intact; "
            f"run `lvsim report {store.out}` once the folder can be written."
        ) from error
    table = terminal_summary(results)
    store.write(stamp, json.dumps({"state": _state(store), "table": table}).encode())
    return table


def _state(store: Store) -> str:
    """A digest of all that the report was made from, and of the files that it consists of."""
    assert store.manifest is not None
    files = json.loads((store.out / LEDGER).read_bytes())["files"]
    sizes = {name: (store.out / name).stat().st_size for name in files}
    manifest = store.manifest.model_dump_json()
    return content_key(__version__, manifest, sorted(store.chunk_names), files, sizes)
