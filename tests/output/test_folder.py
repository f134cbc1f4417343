import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from tests.output.people import contents_of
from torchnc import DataError
from torchnc.output.folder import publish, require_room

OLD = {"curve.csv": b"old curve", "report.html": b"old page", "effect-1.csv": b"old only"}
NEW = {"curve.csv": b"new curve", "report.html": b"new page", "effect-2.csv": b"new only"}
THEIRS = {"notes.txt": b"mine"}
STEPS = ("replace", "unlink", "rmdir", "mkdir", "fsync")


@pytest.fixture
def folder(tmp_path):
    publish(tmp_path / "out", OLD)
    (tmp_path / "out" / "notes.txt").write_bytes(b"mine")
    return tmp_path / "out"


def moments(folder, monkeypatch):
    """Copies of the folder before each step of a write: all that a kill could leave."""
    copies, busy = [], []

    def watched(name):
        real = getattr(os, name)

        def step(*arguments, **keywords):
            if not busy:
                busy.append(True)
                copies.append(shutil.copytree(folder, folder.parent / str(len(copies)), symlinks=True))
                busy.clear()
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


def test_a_kill_at_any_step_mixes_no_runs_and_loses_nothing(folder, monkeypatch):
    copies = moments(folder, monkeypatch)
    assert len(copies) > 10
    for copy in copies:
        found = contents_of(copy)
        aside = {path.name: path.read_bytes() for path in copy.glob(".torchnc-writing*/old/[!.]*")}
        assert any(found.items() <= (run | THEIRS).items() for run in (OLD, NEW))
        assert found == NEW | THEIRS or OLD.items() <= (found | aside).items()
        require_room(copy, NEW)
        publish(copy, {"curve.csv": b"third"})
        assert contents_of(copy) == {"curve.csv": b"third"} | THEIRS
        assert not any(path.is_dir() for path in copy.iterdir())


@pytest.mark.parametrize("failing", range(8))
def test_a_move_that_fails_puts_the_earlier_run_back(folder, monkeypatch, failing):
    real, calls = os.replace, iter(range(100))

    def replace(source, target):
        if next(calls) == failing:
            raise PermissionError(13, "The file is open")
        real(source, target)

    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(DataError, match="The file is open"):
        publish(folder, NEW)
    assert contents_of(folder) == OLD | THEIRS
    assert not any(path.is_dir() for path in folder.iterdir())
    require_room(folder, OLD)


@pytest.mark.parametrize("first_fails", [False, True])
def test_a_second_writer_waits_and_removes_no_unfinished_file(tmp_path, first_fails):
    folder, begun, go_on = tmp_path / "new" / "out", threading.Event(), threading.Event()

    def slowly(path):
        path.write_bytes(b"half")
        begun.set()
        go_on.wait(10)
        assert path.read_bytes() == b"half"
        if first_fails:
            raise OSError("full")

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(publish, folder, OLD | {"study.torchnc": slowly})
        begun.wait(10)
        second = pool.submit(publish, folder, NEW)
        with pytest.raises(TimeoutError):
            second.result(0.1)
        go_on.set()
    assert isinstance(first.exception(), DataError) if first_fails else first.exception() is None
    assert second.exception() is None and contents_of(folder) == NEW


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
