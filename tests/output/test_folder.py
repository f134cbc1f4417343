import os
import shutil
from contextlib import suppress

import pytest

from tests.output.people import contents_of
from torchnc import DataError
from torchnc.output.folder import publish, require_room

OLD = {"curve.csv": b"old curve", "report.html": b"old page", "effect-1.csv": b"old only"}
NEW = {"curve.csv": b"new curve", "report.html": b"new page", "effect-2.csv": b"new only"}
THEIRS = {"notes.txt": b"mine"}
STEPS = ("replace", "symlink", "link", "unlink", "rmdir", "mkdir", "fsync")


@pytest.fixture
def folder(tmp_path):
    publish(tmp_path / "out", OLD)
    (tmp_path / "out" / "notes.txt").write_bytes(b"mine")
    return tmp_path / "out"


def moments(folder, monkeypatch, links):
    """Copies of the folder before each step of a write: all that a kill could leave."""
    copies, busy = [], []

    def watched(name):
        real = getattr(os, name)

        def step(*arguments, **keywords):
            if not busy:
                busy.append(True)
                copies.append(shutil.copytree(folder, folder.parent / str(len(copies)), symlinks=True))
                busy.clear()
            if not links and name in ("symlink", "link"):
                raise OSError("not supported")
            return real(*arguments, **keywords)

        return step

    with monkeypatch.context() as patch:
        for name in STEPS:
            patch.setattr(os, name, watched(name))
        publish(folder, NEW)
    return copies


def test_a_run_replaces_only_the_last_runs_files(folder):
    publish(folder, NEW)
    assert contents_of(folder) == NEW | THEIRS
    assert not any(path.is_symlink() or path.is_dir() for path in folder.iterdir())


def test_a_kill_at_any_step_leaves_one_whole_run(folder, monkeypatch):
    copies = moments(folder, monkeypatch, links=True)
    states = [[OLD | THEIRS, NEW | THEIRS].index(contents_of(copy)) for copy in copies]
    assert states == sorted(states)
    assert min(states.count(0), states.count(1)) > 10
    for copy in copies:
        publish(copy, {"curve.csv": b"third"})
        assert contents_of(copy) == {"curve.csv": b"third"} | THEIRS
        assert not any(path.is_symlink() or path.is_dir() for path in copy.iterdir())


def test_without_links_a_kill_never_mixes_runs(folder, monkeypatch):
    for copy in moments(folder, monkeypatch, links=False):
        found = contents_of(copy)
        assert any(found.items() <= (run | THEIRS).items() for run in (OLD, NEW))
        assert found in (OLD | THEIRS, NEW | THEIRS) or contents_of(copy / ".torchnc-writing/old") == OLD
        require_room(copy, NEW)
        publish(copy, NEW)
        assert contents_of(copy) == NEW | THEIRS


@pytest.mark.parametrize("name", ["effect-2.csv", "curve.csv"])
def test_a_file_that_the_user_wrote_or_changed_is_not_replaced(folder, name):
    (folder / name).write_bytes(b"mine")
    with pytest.raises(DataError, match=f"{name}' was not written by torchnc"):
        publish(folder, NEW)
    assert contents_of(folder) == OLD | THEIRS | {name: b"mine"}


def test_a_failed_write_leaves_nothing_new(folder):
    def interrupted(path):
        path.write_bytes(b"half")
        raise KeyboardInterrupt

    for target in (folder, folder / "new" / "deeper"):
        with suppress(KeyboardInterrupt):
            publish(target, NEW | {"study.torchnc": interrupted})
    assert contents_of(folder) == OLD | THEIRS
    assert not any(path.is_dir() for path in folder.iterdir())


def test_the_list_of_files_cannot_reach_outside_the_folder(folder):
    outside = folder.parent / "outside.csv"
    outside.write_bytes(b"old only")
    manifest = folder / ".torchnc-files.json"
    manifest.write_text(manifest.read_text().replace("effect-1.csv", "../outside.csv"))
    publish(folder, NEW)
    assert outside.read_bytes() == b"old only"
