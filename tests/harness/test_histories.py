"""Which stored rows count does not depend on how the store came about."""

import json
import os
import random
import shutil

import pytest

import lvsim
from lvsim.cli.studies import merge_command
from lvsim.harness.run import time_limit, worker
from lvsim.harness.run.replication import prepare, replicate
from lvsim.harness.store.folder import Store
from lvsim.harness.usercode.running import user_files
from tests.harness.studies import chunks, run

pytestmark = pytest.mark.usefixtures("in_process")
SEQUENCES = int(os.environ.get("LVSIM_TEST_SEQUENCES", 5))
STEPS, MOST = 14, 9


def shifted(rng, *, n=1):
    """SHIFT stands for a data file, which no fingerprint sees."""
    return lvsim.Draw(rng.normal() + n * float(os.environ["SHIFT"]), {"x": 0})


def scaled(data, *, by=1):
    return {"x": by * data}


def study(cells=(1,), by=1, limit=None):
    methods = {"plain": scaled, "scaled": {"function": scaled, "by": by + 1}}
    return {"scenario": shifted, "grid": {"n": cells}, "methods": methods, "time_limit": limit}


def cost(replication):
    return 2 * (replication % 3)


@pytest.fixture(autouse=True)
def shift(monkeypatch):
    """Sets the data. A fit takes `cost` seconds by the clock of the time limit."""

    def limited(task):
        with user_files(task.functions):
            rows = list(replicate(task, prepare(task), seeding=False))
        cut = time_limit._overdue(task)
        return [(k, r, cut if cost(r) > task.time_limit else found) for k, r, found in rows], 0.0

    monkeypatch.setattr(worker, "replicate_within_limit", limited)
    monkeypatch.setenv("SHIFT", "0")
    return lambda value: monkeypatch.setenv("SHIFT", str(value))


def counted(out):
    """The estimate of each row that counts, and None for a failure."""
    store = Store.existing(out)
    rows = [
        ((cell.labels["n"], method, int(number)), None if segment.raised else float(values[0]))
        for cell, method, key in store.manifest.work()
        for segment in store.segments(key)
        for number, values in zip(segment.replications, *segment.numbers(["estimate"]), strict=True)
    ]
    assert len(dict(rows)) == len(rows)
    return dict(rows)


def finished(out):
    return {place: value for place, value in counted(out).items() if value is not None}


def lose_manifest(out):
    (out / "store/manifest.json").unlink(missing_ok=True)


class History:
    """Three folders, and the things that may befall them."""

    def __init__(self, seed, home, fresh, shift):
        self.rng, self.home, self.fresh = random.Random(seed), home, fresh
        self.set_shift = shift
        self.folders = [home / name for name in "abc"]
        self.shift, self.keys = 0, {"cells": (1, 2), "by": 1, "limit": None}

    def edit_data(self):
        self.shift = self.rng.choice([0, 1, 2])
        self.set_shift(self.shift)

    def edit_study(self):
        edits = [("cells", (1,)), ("cells", (2, 1)), ("cells", (1, 2)), ("by", 1), ("by", 2)]
        self.keys.update([self.rng.choice(edits)])

    def edit_limit(self):
        self.keys["limit"] = self.rng.choice([None, 1, 3])

    def damage(self):
        out = self.rng.choice(self.folders)
        if self.rng.random() < 0.4:
            lose_manifest(out)
        elif chunks(out):
            chunk = self.rng.choice(chunks(out))
            chunk.write_bytes(b"cut") if self.rng.random() < 0.7 else chunk.unlink()

    def run_part(self):
        parts = [{"shard": (1, 2)}, {"shard": (2, 2)}, {"only": {"n": 1}}]
        self.run(**self.rng.choice([*parts, {"only": {"method": "plain"}}]))

    def run(self, out=None, **part):
        out, count = out or self.rng.choice(self.folders), self.rng.randint(1, MOST)
        run(study(**self.keys), out, replications=count, **part)
        rows, right = counted(out), self.fresh(self.shift, self.keys["by"])
        for place, value in rows.items():
            if value is None:
                assert cost(place[2]) > self.keys["limit"]
            else:
                assert value == right[place]
        if not part:
            assert {p for p in right if p[0] in self.keys["cells"] and p[2] < count} <= rows.keys()

    def merge(self):
        sources = [each for each in self.folders if (each / "store/manifest.json").exists()]
        if not sources:
            return
        sources = self.rng.sample(sources, self.rng.randint(1, len(sources)))
        out, twin = self.rng.choice(self.folders), self.home / "twin"
        shutil.rmtree(twin, ignore_errors=True)
        if out.exists():
            shutil.copytree(out, twin)
        before = chunks(out)
        try:
            merged = lvsim.merge(sources, out, report=False)
        except lvsim.InputError as error:
            assert chunks(out) == before
            if "different studies" in str(error):
                return
            # The remedy that the refusal names must work.
            assert "disagree" in str(error)
            for folder in sorted({*sources, out}):
                self.run(folder)
            lvsim.merge(sources, out, report=False)
            assert finished(out).items() <= self.fresh(self.shift, self.keys["by"]).items()
            return
        assert merged.estimates().equals(lvsim.load(out).estimates())
        lvsim.merge([twin if each == out else each for each in sources[::-1]], twin, report=False)
        assert counted(twin) == counted(out)

    def step(self):
        runs = [self.run, self.run_part, self.run_part, self.merge, self.merge]
        edits = [self.edit_data, self.edit_limit, self.damage]
        self.rng.choice([*2 * runs, *2 * edits, self.edit_study])()


@pytest.fixture(scope="module")
def fresh_rows():
    return {}


@pytest.mark.parametrize("seed", range(SEQUENCES))
def test_any_history_ends_in_the_rows_of_a_fresh_run(seed, tmp_path, shift, fresh_rows):
    def fresh(data, by):
        if (data, by) not in fresh_rows:
            out = run(study((1, 2), by), tmp_path / f"{data}-{by}", replications=MOST).out
            fresh_rows[data, by] = counted(out)
        return fresh_rows[data, by]

    history = History(seed, tmp_path, fresh, shift)
    for _ in range(STEPS):
        history.step()
    for out in history.folders:
        history.run(out)


def test_the_chunks_alone_say_which_rows_are_retired(tmp_path, shift):
    run(study(), tmp_path, replications=6)
    shift(5)
    run(study(), tmp_path, replications=3)
    path, rows = tmp_path / "store/manifest.json", counted(tmp_path)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"retired": {}}))
    assert counted(tmp_path) == rows and len(rows) == 6


def test_a_stopped_fit_does_not_hide_a_finished_one(tmp_path):
    assert set(run(study(limit=1), tmp_path, replications=6).summary().used) == {2}
    run(study(), tmp_path, replications=6)
    assert set(run(study(limit=1), tmp_path, replications=6).summary().used) == {6}


@pytest.mark.parametrize("parts", [[(1, 2), (2, 2)], [(2, 3), (3, 3)], [None, None]])
def test_stores_whose_inputs_differ_are_not_merged(tmp_path, shift, parts):
    folders = [tmp_path / "0", tmp_path / "1"]
    for data, (folder, shard) in enumerate(zip(folders, parts, strict=True)):
        shift(data)
        run(study(), folder, replications=6, shard=shard)
    with pytest.raises(lvsim.InputError, match=r"disagree.*Run the study again in each folder"):
        lvsim.merge(folders, tmp_path / "all", report=False)
    run(study(), folders[0], replications=6, shard=parts[0])
    lvsim.merge(folders, tmp_path / "all", report=False)
    right = counted(run(study(), tmp_path / "fresh", replications=6).out)
    assert counted(tmp_path / "all").items() <= right.items()


def test_parts_with_nothing_in_common_are_named_and_then_rechecked(tmp_path, shift, capsys):
    for n in (1, 2):
        shift(n)
        run(study((1, 2)), tmp_path / str(n), replications=4, only={"n": n})
    lvsim.merge([tmp_path / "1", tmp_path / "2"], tmp_path / "all", report=False)
    assert "shares no result with the other folders" in capsys.readouterr().err
    for name in ("all", "fresh"):
        run(study((1, 2)), tmp_path / name, replications=4)
    assert counted(tmp_path / "all") == counted(tmp_path / "fresh")


def test_a_merge_repairs_a_damaged_chunk(tmp_path):
    rows = counted(run(study(), tmp_path / "shard", replications=4).out)
    lvsim.merge([tmp_path / "shard"], tmp_path / "all", report=False)
    chunks(tmp_path / "all")[0].write_bytes(b"cut")
    assert lvsim.merge([tmp_path / "shard"], tmp_path / "all", report=False).notices == []
    assert counted(tmp_path / "all") == rows


def test_rows_of_a_release_that_disagree_are_announced_and_sorted_out(tmp_path, shift, monkeypatch):
    append = Store.append
    with monkeypatch.context() as patch:
        patch.setattr(Store, "append", lambda s, rows: (s.lineages.clear(), append(s, rows)))
        run(study(), tmp_path / "old", replications=2)
        shift(5)
        rows = counted(run(study(), tmp_path / "new", replications=8).out)
    for chunk in chunks(tmp_path / "old"):
        shutil.copy(chunk, tmp_path / "new/store/chunks")
    assert "disagree" in lvsim.load(tmp_path / "new").notices[0]
    assert run(study(), tmp_path / "new", replications=8).notices == []
    assert counted(tmp_path / "new") == rows


def rounded(data):
    """Off by ROUNDING in every fit, and by far more in the one whose data are ASTRAY."""
    astray = data == float(os.environ.get("ASTRAY", "nan"))
    return {"x": data * (1 + float(os.environ.get("ROUNDING", 0))) + astray}


@pytest.mark.parametrize(
    ("processor", "rounding", "astray", "kept"),
    [
        ("another", 1e-5, False, True),
        ("another", 1e-5, True, True),
        ("another", 1e-2, False, False),
        (None, 1e-5, False, False),
        (None, 0, True, False),
    ],
)
def test_another_processor_may_round_otherwise_but_hides_no_edit(
    tmp_path, monkeypatch, processor, rounding, astray, kept
):
    own = study() | {"methods": {"m": rounded}}
    rows = counted(run(own, tmp_path, replications=9).out)
    monkeypatch.setenv("ROUNDING", str(rounding))
    monkeypatch.setenv("ASTRAY", str(rows[1, "m", 4] if astray else "nan"))
    if processor:
        monkeypatch.setattr(worker, "_processor", lambda: processor)
    assert run(own, tmp_path, replications=9).notices == []
    assert (counted(tmp_path) == rows) == kept


def test_results_outlive_a_change_of_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(study(), "out", replications=3)
    results = lvsim.load("out")
    monkeypatch.chdir("out")
    assert len(results.estimates()) == 6


def test_a_merge_says_that_it_runs_the_measures_unless_told_not_to(tmp_path, capsys):
    trace = tmp_path / "called"
    measures = {"largest": lambda frame: trace.touch() or frame.estimate.max()}
    shards = [tmp_path / "1", tmp_path / "2"]
    for number, out in enumerate(shards, 1):
        run(study() | {"measures": measures}, out, replications=2, shard=(number, 2))
    trace.unlink()
    merge_command(shards, tmp_path / "all", no_code=True, no_report=True)
    said = capsys.readouterr().err
    assert not trace.exists() and "'largest' is not worked out" in said and "Running" not in said
    assert lvsim.merge(shards, tmp_path / "all", report=False).summary().largest.notna().all()
    assert "Running the code of the measures 'largest'" in capsys.readouterr().err
