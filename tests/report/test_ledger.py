import errno
import json

import pytest
import typer

from lvsim.cli import _with_exit_codes
from lvsim.errors import InputError
from lvsim.report.ledger import LEDGER, write_folder


def test_new_report_replaces_the_old_and_keeps_the_users_files(tmp_path):
    write_folder(tmp_path, {"summary.csv": "old", "tables/stale.md": "old"})
    (tmp_path / "tables/notes.md").write_text("mine")
    write_folder(tmp_path, {"summary.csv": "new"})
    assert (tmp_path / "summary.csv").read_text() == "new"
    assert [path.name for path in (tmp_path / "tables").iterdir()] == ["notes.md"]


def test_foreign_file_is_refused_before_anything_is_written(tmp_path):
    (tmp_path / "index.html").write_text("mine")
    with pytest.raises(InputError, match=r"index\.html is not lvsim's"):
        write_folder(tmp_path, {"summary.csv": "new", "index.html": "new"})
    assert [path.name for path in tmp_path.iterdir()] == ["index.html"]
    assert (tmp_path / "index.html").read_text() == "mine"


def test_edited_file_is_neither_overwritten_nor_deleted(tmp_path):
    write_folder(tmp_path, {"a.tex": "ours"})
    (tmp_path / "a.tex").write_text("edited")
    with pytest.raises(InputError, match="changed after lvsim wrote it"):
        write_folder(tmp_path, {"a.tex": "ours again"})
    write_folder(tmp_path, {"b.tex": "ours"})
    assert (tmp_path / "a.tex").read_text() == "edited"


def test_line_ends_changed_by_git_are_no_edit(tmp_path):
    write_folder(tmp_path, {"a.csv": "x\ny\n"})
    (tmp_path / "a.csv").write_bytes(b"x\r\ny\r\n")
    write_folder(tmp_path, {"a.csv": "z\n"})
    assert (tmp_path / "a.csv").read_text() == "z\n"


def test_interrupted_report_can_be_written_again(tmp_path, monkeypatch):
    write_folder(tmp_path, {"a": "old", "b": "old"})
    replace = type(tmp_path).replace

    def fail_on_b(draft, target):
        if target.name == "b":
            raise OSError("No space left on device")
        return replace(draft, target)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(type(tmp_path), "replace", fail_on_b)
        write_folder(tmp_path, {"a": "half", "b": "half"})
    write_folder(tmp_path, {"a": "new", "b": "new"})
    assert {path.name for path in tmp_path.iterdir()} == {"a", "b", LEDGER}
    assert (tmp_path / "b").read_text() == "new"


def test_ledger_cannot_delete_outside_its_folder(tmp_path):
    write_folder(tmp_path, {"kept": "text"})
    digests = json.loads((tmp_path / LEDGER).read_text())["files"]["kept"]
    (tmp_path / "inner").mkdir()
    (tmp_path / "inner" / LEDGER).write_text(json.dumps({"files": {"../kept": digests}}))
    write_folder(tmp_path / "inner", {"a": "new"})
    assert (tmp_path / "kept").exists()


@pytest.mark.parametrize(("name", "message"), [("tables", "not a folder"), (LEDGER, "be read")])
def test_file_in_the_way_is_named(tmp_path, name, message):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=message):
        write_folder(tmp_path, {"tables/a.md": "new"})


def test_a_full_disk_is_reported_with_the_file_that_was_being_written(
    tmp_path, monkeypatch, capsys
):
    def no_room(path, content):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(type(tmp_path), "write_bytes", no_room)
    with pytest.raises(typer.Exit):
        _with_exit_codes(lambda: write_folder(tmp_path, {"a.csv": "1"}))()
    assert f"Cannot write {tmp_path}" in capsys.readouterr().err
