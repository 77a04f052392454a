"""Joining the stores of one study's shards."""

from collections.abc import Sequence

from lvsim.errors import InputError
from lvsim.harness.store.folder import Store
from lvsim.harness.store.manifest import Manifest


def check_same_study(stores: Sequence[Store]) -> None:
    """Refuse stores whose rows do not answer the same question."""
    first, *others = (store for store in stores if store.manifest)
    _share_keys(stores)
    for other in others:
        assert first.manifest and other.manifest
        if difference := _difference(first.manifest, other.manifest):
            raise InputError(
                f"{first.out} and {other.out} hold different studies: {difference}. "
                "Merge only runs of one study file with one seed."
            )


def merge_into(merged: Store, sources: Sequence[Store]) -> int:
    """Copy in the chunks that add a row, and give the number of rows that were there twice."""
    check_same_study([merged, *sources])
    manifests = [store.manifest for store in (merged, *sources) if store.manifest]
    manifest = manifests[0].model_copy(deep=True)
    manifest.software = sorted({each for other in manifests for each in other.software})
    manifest.measures = {name: each for other in manifests for name, each in other.measures.items()}
    # Under the shortest limit, every fit that a shard stopped stays a failure.
    manifest.time_limit = min(
        (each.time_limit for each in manifests if each.time_limit), default=None
    )
    for other in manifests[1:]:
        manifest.doubts |= other.doubts
        manifest.own_generators = sorted({*manifest.own_generators, *other.own_generators})
        for key, names in other.retired.items():
            manifest.retired[key] = sorted({*manifest.retired.get(key, ()), *names})
    plans = {key: cell for cell, _, key in manifest.work()}
    for other in manifests[1:]:
        for cell, method, key in other.work():
            if cell.planned.get(method, 0) > plans[key].planned.get(method, 0):
                plans[key].planned[method] = cell.planned[method]
                plans[key].target = cell.target
            elif plans[key].target == "open" and cell.planned == plans[key].planned:
                plans[key].target = cell.target
    merged.save(manifest)

    distinct = {store.out.resolve(): store for store in (merged, *sources)}.values()
    offered = sum(len(store.done(key)) for store in distinct for key in plans)
    for source in sources:
        paths = {segment.path for key in plans for segment in source.segments(key)}
        present = set(merged.chunk_names)
        for path in sorted(paths):
            if path.name not in present:
                merged.add_chunk(path.name, path.read_bytes())
    return offered - sum(len(merged.done(key)) for key in plans)


def _share_keys(stores: Sequence[Store]) -> None:
    """Let shards of format 1 use the keys that newer shards have for the same work."""
    known = [store.manifest.successors for store in stores if store.manifest]
    successors = {former: key for each in known for former, key in each.items()}
    for store in stores:
        if store.manifest:
            store.manifest.successors = successors | store.manifest.successors
            store.manifest.rekey(store.manifest.successors)
            store.follow(store.manifest)


def _difference(one: Manifest, other: Manifest) -> str:
    if one.name != other.name:
        return f"{one.name!r} and {other.name!r}"
    if one.seed != other.seed:
        return f"seeds {one.seed} and {other.seed}"
    work = [{(method, key) for _, method, key in each.work()} for each in (one, other)]
    if work[0] == work[1]:
        return ""
    if one.level != other.level:
        return f"levels {one.level} and {other.level}"
    if one.methods != other.methods:
        return "their methods or the methods' options differ"
    return "their grids, scenarios or functions differ"
