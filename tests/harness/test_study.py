import codecs

import pytest

from lvsim.adapter import revisions
from lvsim.adapter.study import build_study
from lvsim.errors import InputError
from lvsim.harness.run.backlog import Shard
from lvsim.harness.spec.grid import select
from lvsim.harness.spec.studyfile import bundled_studies, read_toml

STUDY = {
    "scenario": "paper",
    "grid": {"n": [300, 400], "snr": [5], "versions": [[2, 2], [3, 3]]},
    "methods": {"algorithm1": {}},
}


def work_keys(**changes):
    study = build_study(STUDY | changes)
    return {study.work_key(cell, name) for cell in study.cells for name in study.methods}


@pytest.mark.parametrize(
    "changes",
    [
        {"name": "other", "replications": 7},
        {"grid": {"versions": ["3x3", "2x2"], "snr": 5.0, "n": [400, 300]}},
        {"grid": STUDY["grid"] | {"logit_strength": [2]}},
        {"methods": {"renamed": {"base": "algorithm1", "tol": 1e-5}}},
        {"scenario": ["paper"]},
    ],
)
def test_work_is_the_same_however_the_study_spells_it(changes):
    assert work_keys(**changes) == work_keys()


@pytest.mark.parametrize(
    "changes",
    [
        {"seed": 1},
        {"contrasts": "all"},
        {"grid": STUDY["grid"] | {"snr": 6}},
        {"methods": {"algorithm1": {"tol": 1e-6}}},
        {"methods": {"algorithm1": {"versions": 2}}},
    ],
)
def test_a_change_of_content_never_reuses_rows(changes):
    assert work_keys(**changes).isdisjoint(work_keys())


def test_a_raised_revision_makes_rows_stale(monkeypatch):
    before = work_keys()
    monkeypatch.setitem(revisions.METHOD_REVISIONS, "algorithm1", 10**6)
    assert work_keys().isdisjoint(before)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"replicatons": 5}, "Did you mean 'replications'"),
        ({"replications": "many"}, "replications must be a valid integer"),
        ({"replications": True}, "replications must be a valid integer"),
        ({"replications": 0}, "greater than or equal to 1"),
        ({"replications": 10**12}, "limit of 10,000,000"),
        ({"replications": 10**7, "grid": {"n": list(range(300, 400))}}, "limit of 100,000,000"),
        ({"grid": {key: list(range(1, 1000)) for key in ("n", "p", "snr")}}, "limit of 10,000"),
        ({"grid": {"n": 10**15}}, "limit of"),
        ({"seed": -1}, "seed must be"),
        ({"name": "../up"}, "without slashes"),
        ({"scenario": "papre"}, "Did you mean 'paper'"),
        ({"scenario": []}, "at least one scenario"),
        ({"scenario": "absent_file:f"}, "no absent_file.py beside the study"),
        ({"grid": {}}, "The grid is empty"),
        ({"grid": {"n": []}}, "grid.n is empty"),
        ({"grid": {"SNR": [5]}}, "Did you mean 'snr'"),
        ({"grid": {"snr": [5, 0]}}, "snr=0.*greater than 0"),
        ({"grid": {"snr": [float("nan")]}}, "finite"),
        ({"grid": {"n": ["big"]}}, "n must be a whole number"),
        ({"grid": {"versions": [2, 2]}}, r"\[\[2, 2\]\]"),
        ({"grid": {"n": 30, "p": 10}}, "too small.*at least 48 rows"),
        ({"methods": {}}, "needs a named method"),
        ({"methods": ["stable"]}, r"must be a table, such as \[methods.stable\]"),
        ({"methods": {"stabel": {}}}, "Did you mean 'stable'"),
        ({"methods": {"stable": {"slover": "em"}}}, "Did you mean 'solver'"),
        ({"methods": {"stable": {"versions": [2, 2, 2]}}}, "versions for 3 arms"),
        ({"methods": {"stable": {"versions": "all"}}}, 'or "auto"'),
        ({"methods": {"mine": lambda data: 0}}, r"must take \(X, treatment, outcome\)"),
        ({"methods": {"mine": lambda X, t, y, k: 0}}, "needs 'k'"),
        ({"baseline": "stable"}, "Unknown baseline"),
        ({"target": {"mcse": 0.1}}, "'target.max_replications' is missing"),
        ({"target": {"mcse": 0.1, "max_replications": 9}, "replications": 5}, "Remove one"),
    ],
)
def test_a_bad_study_is_refused_with_its_cause(changes, message):
    with pytest.raises(InputError, match=message):
        build_study(STUDY | changes)


@pytest.mark.parametrize("name", bundled_studies())
def test_a_bundled_study_is_sound_and_named_as_its_file(name):
    tables = read_toml(bundled_studies()[name])
    assert tables["name"] == name
    assert "data" in tables or build_study(tables).cells


@pytest.mark.parametrize(
    "raw",
    [
        codecs.BOM_UTF8 + 'name = "café"\r\n'.encode(),
        'name = "café"\r\n'.encode("utf-16"),
        'name = "café"\r'.encode("cp1252"),
    ],
)
def test_a_study_file_is_read_as_editors_save_it(tmp_path, raw):
    (tmp_path / "study.toml").write_bytes(raw)
    assert read_toml(tmp_path / "study.toml") == {"name": "café"}


def test_a_syntax_error_shows_its_line(tmp_path):
    (tmp_path / "study.toml").write_text("seed = 1\nname = “x”\n", encoding="utf-8")
    with pytest.raises(InputError, match=r"line 2.*name = “x”.*typographic"):
        read_toml(tmp_path / "study.toml")


def test_only_keeps_the_values_named_however_they_are_typed():
    labels = [cell.labels for cell in build_study(STUDY).cells]
    only = {"n": ["300", "4e2"], "snr": "5.0", "versions": "3,3", "method": "b"}
    assert select(labels, ["a", "b"], only) == ([1, 3], ["b"])
    assert select(labels, ["a"], {"versions": [2, 2], "n": 400}) == ([2], ["a"])
    with pytest.raises(InputError, match=r"no n=350\. It has 300, 400"):
        select(labels, ["a"], {"n": "350"})


@pytest.mark.parametrize(("replications", "count"), [(100, 7), (1, 4), (10, 3)])
def test_shards_split_the_work_evenly_and_without_overlap(replications, count):
    shards = [
        [(cell, r) for cell in range(count * 3) for r in shard.share(cell, 0, replications)]
        for shard in (Shard(number, count) for number in range(1, count + 1))
    ]
    assert {len(shard) for shard in shards} == {3 * replications}
    assert len(set().union(*shards)) == count * 3 * replications


@pytest.mark.parametrize("text", ["0/2", "3/2", "1", "a/b", "1/0", "1/1000000"])
def test_a_bad_shard_is_refused(text):
    with pytest.raises(InputError, match="shard"):
        Shard.parse(text)
