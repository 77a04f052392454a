"""A program written against a release finds all that it names, and may call it as then."""

import json
from functools import reduce
from importlib import import_module

import pytest

import lvsim
from tests.released import survey

RELEASED = {
    release: json.loads((survey.HERE / release / "interface.json").read_text(encoding="utf-8"))
    for release in survey.RELEASES
}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def pinned(part):
    return [(release, name) for release, interface in RELEASED.items() for name in interface[part]]


@pytest.fixture(scope="module")
def find():
    objects = survey.public_objects()
    return lambda path: reduce(getattr, path.split(".")[1:], objects[path.split(".")[0]])


@pytest.mark.parametrize("release", RELEASED)
def test_every_module_path_imports(release):
    for module in RELEASED[release]["modules"]:
        assert import_module(module).__name__.startswith("lvsim")


@pytest.mark.parametrize("release", RELEASED)
def test_every_public_name_and_attribute_is_there(find, release):
    assert set(RELEASED[release]["all"]) <= set(lvsim.__all__)
    for path in RELEASED[release]["attributes"]:
        find(path)


@pytest.mark.parametrize(("release", "path"), pinned("signatures"))
def test_a_released_call_means_what_it_did(find, release, path):
    old, new = RELEASED[release]["signatures"][path], survey.parameters(find(path))
    options = RELEASED[release]["options"]
    now = {name: (kind, default) for name, kind, default in new}
    takes_any = any(kind == "VAR_KEYWORD" for _, kind, _ in new)
    for at, (name, kind, default) in enumerate(old):
        if kind == "VAR_KEYWORD":
            assert takes_any or (path in options and {*options[path]} <= {*now})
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


@pytest.mark.parametrize(("release", "path"), pinned("columns"))
def test_new_columns_come_after_the_released_ones(find, release, path):
    index, columns = RELEASED[release]["columns"][path]
    frame = find(path)()
    assert list(frame.index.names) == index
    assert list(frame.columns[: len(columns)]) == columns


@pytest.mark.parametrize(("release", "command"), pinned("flags"))
def test_a_command_keeps_its_flags_and_requires_no_more(release, command):
    old, new = RELEASED[release]["flags"][command], survey.flags()[command]
    assert old.keys() <= new.keys()
    assert all(old.get(flag) for flag, required in new.items() if required)
