"""Joining the stores of one study's shards."""

from collections.abc import Sequence

from lvsim.errors import InputError
from lvsim.harness.spec.grid import describe_cell
from lvsim.harness.store import archive, rule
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


def check_same_inputs(stores: Sequence[Store]) -> list[Store]:
    """Refuse stores with other results for one replication. Give those with none to compare."""
    manifests = [store.manifest for store in stores if store.manifest]
    random = {k for each in manifests for k, why in each.doubts.items() if why == "irreproducible"}
    holders: dict[str, set[Store]] = {}
    for store in stores:
        for name in store.chunk_names:
            holders.setdefault(name, set()).add(store)
    own: set[Store] = set()
    compared = {store for some in holders.values() if len(some) > 1 for store in some}
    for cell, method, key in manifests[0].work():
        if key in random:
            continue
        held = {(s.path.name, s.group): s for store in stores for s in store.held(key)}
        retired = {name for store in stores for name in store.retired.get(key, ())}
        ranked = rule.standing(held.values(), retired, None)
        found = rule.overlaps(ranked)
        if differing := rule.contradiction(found):
            folders = {str(store.out) for s in differing[:2] for store in holders[s.path.name]}
            raise InputError(
                f"The stored rows of {' and '.join(sorted(folders))} disagree: method {method!r} "
                f"has different results for the same replication of {describe_cell(cell.labels)}. "
                "Something that it uses differed between the runs, such as a data file or a "
                "package. Run the study again in each folder, which replaces its stale rows, and "
                "then merge. Nothing was merged."
            )
        own.update(store for s in ranked if s.kind.lineage for store in holders[s.path.name])
        compared.update(store for each in found for s in each[:2] for store in holders[s.path.name])
    return [store for store in stores if store in own - compared] if len(own) > 1 else []


def merge_into(merged: Store, sources: Sequence[Store]) -> int:
    """Copy in the chunks of `sources`, once checked. Give the number of rows that came twice."""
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
    for source in sources:
        merged.retire(source.retired)
    plans = {key: cell for cell, _, key in manifest.work()}
    for other in manifests[1:]:
        for cell, method, key in other.work():
            if cell.planned.get(method, 0) > plans[key].planned.get(method, 0):
                plans[key].planned[method] = cell.planned[method]
                plans[key].target = cell.target
            elif plans[key].target == "open" and cell.planned == plans[key].planned:
                plans[key].target = cell.target
    # The study is kept as it was run for the most replications.
    intact = [store for store in (merged, *sources) if archive.is_intact(store)]
    fullest = max(intact, key=_planned, default=None)
    earlier = merged.manifest.archive if merged.manifest else None
    contents = archive.contents(fullest) if fullest else {}
    manifest.archive = fullest.manifest.archive if fullest and fullest.manifest else earlier
    merged.save(manifest)
    if contents:
        archive.keep(merged, contents, earlier)

    distinct = {store.out.resolve(): store for store in (merged, *sources)}.values()
    for store in distinct:
        store.retire(merged.retired)
    offered = sum(len(store.done(key)) for store in distinct for key in plans)
    for source in sources:
        for name in sorted(set(source.chunk_names) - set(merged.chunk_names)):
            merged.add_chunk(name, (source.folder / "chunks" / name).read_bytes())
    return offered - sum(len(merged.done(key)) for key in plans)


def _planned(store: Store) -> int:
    cells = store.manifest.cells if store.manifest else []
    return max((count for cell in cells for count in cell.planned.values()), default=0)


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
