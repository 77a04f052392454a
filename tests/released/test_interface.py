"""A program written against the first release finds all that it names, and may call it as then."""

import json
from functools import reduce
from importlib import import_module

import pytest

import lvsim
from tests.released import survey

RELEASED = json.loads((survey.HERE / "interface.json").read_text(encoding="utf-8"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(scope="module")
def find():
    objects = survey.public_objects()
    return lambda path: reduce(getattr, path.split(".")[1:], objects[path.split(".")[0]])


def test_every_module_path_imports():
    for module in RELEASED["modules"]:
        import_module(module)


def test_every_public_name_and_attribute_is_there(find):
    assert set(RELEASED["all"]) <= set(lvsim.__all__)
    for path in RELEASED["attributes"]:
        find(path)


@pytest.mark.parametrize("path", RELEASED["signatures"])
def test_a_released_call_means_what_it_did(find, path):
    old, new = RELEASED["signatures"][path], survey.parameters(find(path))
    now = {name: (kind, default) for name, kind, default in new}
    takes_any = any(kind == "VAR_KEYWORD" for _, kind, _ in new)
    for at, (name, kind, default) in enumerate(old):
        if kind == "VAR_KEYWORD":
            assert takes_any or (
                path in RELEASED["options"] and {*RELEASED["options"][path]} <= {*now}
            )
        elif kind == "VAR_POSITIONAL":
            assert new[at][1] == kind
        else:
            assert now[name][0] in (kind, "POSITIONAL_OR_KEYWORD"), name
            assert kind not in POSITIONAL or new[at][0] == name
            assert default in (None, now[name][1]), name
    for name in now.keys() - {name for name, _, _ in old}:
        assert now[name][1] is not None or now[name][0].startswith("VAR_"), (
            f"{name} needs a default"
        )


@pytest.mark.parametrize("path", RELEASED["columns"])
def test_new_columns_come_after_the_released_ones(find, path):
    index, columns = RELEASED["columns"][path]
    frame = find(path)()
    assert list(frame.index.names) == index
    assert list(frame.columns[: len(columns)]) == columns


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_a_command_keeps_its_flags_and_requires_no_more(command):
    old, new = RELEASED["flags"][command], survey.flags()[command]
    assert old.keys() <= new.keys()
    assert all(old.get(flag) for flag, required in new.items() if required)
