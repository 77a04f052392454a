"""`--set` changes a study's design for one run, and the run's folder remembers it."""

import shlex

import pytest

import lvsim
from lvsim.cli.studies import parse_set
from lvsim.errors import InputError
from lvsim.harness.spec.settings import flags, with_settings

CODE = """
import lvsim

def draw(rng, *, n, shift=0.0):
    return lvsim.Draw(rng.normal(shift, size=n), truth={"mean": shift})

def average(data):
    return {"mean": data.mean()}
"""
STUDY = """
scenario = "mine:draw"
replications = 3
[grid]
n = [5, 10]
[methods.average]
function = "mine:average"
"""
QUIETLY = {"workers": 1, "quiet": True, "report": False}


def test_a_folder_goes_on_with_the_design_that_was_set(tmp_path):
    (tmp_path / "mine.py").write_text(CODE)
    (study := tmp_path / "study.toml").write_text(STUDY)
    out = tmp_path / "out"
    first = lvsim.run(study, out, set={"n": 7, "shift": [0.5, 2]}, **QUIETLY)
    assert first.cells() == [{"n": 7, "shift": 0.5}, {"n": 7, "shift": 2}]
    assert first.provenance["command"].endswith("--set n=7 --set shift=0.5 --set shift=2")
    estimates = first.estimates().set_index(["shift", "replication"])["estimate"]
    assert lvsim.rebuild(out, 1, method="average", shift=2).fit["mean"] == estimates[2, 1]

    more = lvsim.run(out, replications=4, **QUIETLY)
    assert more.cells() == first.cells() and list(more.summary()["used"]) == [4, 4]
    assert lvsim.run(out, set={"shift": 1}, **QUIETLY).cells() == [{"n": 7, "shift": 1}]
    with pytest.raises(InputError, match="shift"):
        lvsim.run(out, set={"shfit": 1}, **QUIETLY)


def test_values_are_read_as_typed_and_written_so_that_they_read_back():
    typed = ["a=2", "a=.5", "b=True", "c=2x2", "c=[2, 3]", 'd="x,y"', 'd="7"', "d=heavy tails"]
    settings = {"a": [2, 0.5], "b": [True], "c": ["2x2", [2, 3]], "d": ["x,y", "7", "heavy tails"]}
    assert repr(parse_set(typed)) == repr(settings)
    assert parse_set(shlex.split(shlex.join(flags(settings)))[1::2]) == settings


@pytest.mark.parametrize("typed", ["snr", "snr=", "n=500,1000"])
def test_anything_but_one_key_and_one_value_is_refused(typed):
    with pytest.raises(InputError, match="--set"):
        parse_set([typed])


def test_a_key_leaves_the_chosen_cells_and_a_label_stands_for_its_list():
    tables = {"cells": [{"n": 1, "a": 1}, {"n": 2, "a": 1}], "grid": {"sizes": [[5, 5]]}}
    changed = with_settings(tables, {"n": [9], "sizes": ["10x20"]})
    assert changed == {"cells": [{"a": 1}], "grid": {"sizes": [[10, 20]], "n": [9]}}
    with pytest.raises(InputError, match="real data has no grid"):
        lvsim.run("star", set={"snr": 2})
