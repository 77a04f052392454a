"""The values of a grid and of a method's table reach the user's function as they were given."""

from collections import OrderedDict, namedtuple

import numpy as np
import pytest

import lvsim
from lvsim.adapter.study import build_study
from lvsim.harness.usercode.values import Given
from tests.harness.studies import run

Pair = namedtuple("Pair", "low high")


def echo(rng, *, value):
    return lvsim.Draw(value)


def option(data, *, value):
    return value


def doubled(rng, *, means):
    return lvsim.Draw(rng.normal() + np.mean(2 * means), {"x": 0})


def itself(data):
    return {"x": data}


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        *(
            (each, each)
            for each in (
                *(np.array([1, 3], np.int8), np.eye(2), np.float32(0.5), range(3), Pair(1, 2)),
                *({1: "a", None: 2}, OrderedDict(b=1, a=2), {"inner": {2.5: np.ones(2)}}),
            )
        ),
        ([1, [2, 3]], (1, (2, 3))),
        ({"a": [np.zeros(1), 2]}, {"a": (np.zeros(1), 2)}),
    ],
)
def test_a_value_keeps_its_type_but_for_lists(given, expected):
    methods = {"m": {"function": option, "value": given}}
    for place in ({"grid": {"value": [given]}}, {"cells": [{"value": given}]}):
        study = {"scenario": echo, "methods": methods} | place
        drawn, returned = lvsim.rebuild(study, 0, method="m")
        assert repr(drawn.data) == repr(returned) == repr(expected)


def test_an_array_of_values_gives_its_numbers_or_its_rows():
    def values(axis):
        study = build_study({"scenario": echo, "grid": {"value": axis}, "methods": {"m": itself}})
        return repr([cell.arguments()["value"] for cell in study.cells])

    assert values(np.arange(2)) == "[0, 1]"
    assert values(np.eye(2)) == repr(list(np.eye(2)))
    with pytest.raises(lvsim.InputError, match="keys that read alike"):
        values([{1: 0, "1": 1}])


def test_each_call_gets_its_own_copy(tmp_path, in_process):
    study = {
        "scenario": lambda rng, *, noise: lvsim.Draw(noise.pop("sd", 0), {"x": 0}),
        "grid": {"noise": [{"sd": 10}]},
        "methods": {"m": {"function": lambda sd, *, k: {"x": sd + k.pop(1, 0)}, "k": {1: 2}}},
    }
    assert list(run(study, tmp_path, replications=12).estimates().estimate) == [12] * 12


def test_rows_that_got_a_tuple_for_an_array_stay_only_where_they_were_right(
    tmp_path, in_process, monkeypatch
):
    grid = {"means": [np.zeros(2), np.array([1.0, 3.0])]}
    study = {"scenario": doubled, "grid": grid, "methods": {"m": itself}}
    with monkeypatch.context() as patch:
        patch.setattr(Given, "of", lambda keywords: Given())
        old = run(study, tmp_path, replications=4)
    new = run(study, tmp_path, replications=4)
    change = new.estimates().estimate - old.estimates().estimate
    assert list(change) == pytest.approx([0] * 4 + [2] * 4)
    assert new.fits().head(4).equals(old.fits().head(4))
