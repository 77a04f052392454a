import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lvsim
from lvsim.adapter.study import build_study
from lvsim.harness.run import worker
from lvsim.harness.spec.studyfile import read_toml
from lvsim.harness.store.folder import writing
from lvsim.harness.tasks import Task
from tests.harness.studies import assert_identical, chunks, run, toy_study

FORMAT_1 = Path(__file__).with_name("format_1")


@pytest.fixture
def out(tmp_path, undisturbed):
    return shutil.copytree(undisturbed.out, tmp_path / "out")


def test_a_store_of_format_1_opens():
    """Never regenerate this fixture: every later release must read it as it is."""
    results = lvsim.load(FORMAT_1)
    expected = pd.read_csv(FORMAT_1 / "expected.csv")
    found = results.summary()[expected.columns]
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)
    assert set(results.fits().status) >= {"converged", "failed"}
    assert len(results.traces()) > 0
    assert results.notices == []


@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b[:99] + b"?!" + b[101:]])
def test_a_damaged_chunk_is_named_set_aside_and_recomputed(out, undisturbed, damage, capsys):
    chunk = chunks(out)[-1]
    damaged = damage(chunk.read_bytes())
    chunk.write_bytes(damaged)
    assert chunk.name in lvsim.load(out).notices[-1]
    assert_identical(run(toy_study(out.parent), out), undisturbed)
    assert chunk.name in capsys.readouterr().err
    assert [path.read_bytes() for path in (out / "store/damaged").iterdir()] == [damaged]


def test_a_lost_manifest_costs_no_rows(out, undisturbed):
    (out / "store/manifest.json").write_text('{"kind": "lvs')
    with pytest.raises(lvsim.InputError, match="remove it and run the study again"):
        lvsim.load(out)
    (out / "store/manifest.json").unlink()
    before = chunks(out)
    assert_identical(run(toy_study(out.parent), out), undisturbed)
    assert chunks(out) == before


def test_a_newer_format_is_refused_by_name(out):
    path = out / "store/manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 3, "cells": None}))
    for action in (lambda: lvsim.load(out), lambda: run(toy_study(out.parent), out)):
        with pytest.raises(lvsim.InputError, match=r"format 3.*Upgrade lvsim"):
            action()


def test_software_versions_are_recorded_and_a_mix_is_announced(out, monkeypatch):
    (recorded,) = json.loads((out / "store/manifest.json").read_text())["software"]
    assert f"lvsim {lvsim.__version__}, NumPy {np.__version__}, Numba " in recorded

    path = toy_study(out.parent)
    study = build_study(read_toml(path), path)
    methods = {study.work_key(study.cells[0], "watched"): study.methods["watched"]}
    monkeypatch.setattr(worker, "software", lambda: "lvsim 0.0.1, NumPy 1.0, Numba 0.1")
    with writing(out) as store:
        store.append(
            worker.failed_blocks(Task(study.cells[0], methods, [40], study.recorder), "old")
        )
    (notice,) = lvsim.load(out).notices
    assert (
        notice == f"The rows mix software versions: lvsim 0.0.1, NumPy 1.0, Numba 0.1; {recorded}."
    )


@pytest.mark.parametrize("name", ["store", "store/manifest.json", "store/a.txt", "summary.csv"])
def test_a_users_file_in_the_way_is_left_alone(tmp_path, name, log):
    path = tmp_path / "out" / name
    path.parent.mkdir(parents=True)
    path.write_text("{}")
    with pytest.raises(lvsim.InputError):
        run(toy_study(tmp_path), tmp_path / "out", report=True)
    assert path.read_text() == "{}"
    assert not log.exists()


def test_a_users_file_inside_a_store_is_left_alone(out, undisturbed):
    mine = [out / "store/chunks/mine.parquet", out / "store/mine.partial"]
    for path in mine:
        path.write_text("mine")
    assert_identical(run(toy_study(out.parent), out), undisturbed)
    assert [path.read_text() for path in mine] == ["mine", "mine"]


def test_another_studys_folder_is_refused(out):
    study = {"name": "other", "scenario": "paper", "grid": {"n": 300}, "methods": {"pooled": {}}}
    with pytest.raises(lvsim.InputError, match="holds the study 'toy', not 'other'"):
        run(study, out)
