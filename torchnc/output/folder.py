"""Replacing a folder's results, and touching nothing else in it.

The new files are written whole in a hidden folder. Then the earlier ones move out, and the new ones move in. The
list of files leaves last and comes first, so it covers whatever a kill leaves, and two runs are never mixed.
"""

import hashlib
import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from filelock import FileLock

from torchnc.core.errors import DataError

MANIFEST = ".torchnc-files.json"
_WORK = ".torchnc-writing"
_LOCK = ".torchnc-lock"
_NAME = re.compile(r"[a-z0-9][a-z0-9.-]*")

Content = bytes | Callable[[Path], object]
"""A file's bytes, or a function that writes it to a path."""


def require_room(folder: Path, names: Iterable[str]) -> None:
    """Refuse a folder that cannot be written, or where one of `names` is not ours to replace."""
    with _explained(folder):
        nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        tempfile.TemporaryFile(dir=nearest).close()
        used = (folder / MANIFEST).exists() or (folder / _LOCK).exists()
        with FileLock(folder / _LOCK) if used else nullcontext():
            _replaced(folder, names)


def publish(folder: Path, files: Mapping[str, Content]) -> None:
    """Put `files` in the place of those that the last run wrote. Runs into one folder take turns."""
    assert all(map(_NAME.fullmatch, files))
    with _explained(folder), _held(folder):
        work = Path(tempfile.mkdtemp(prefix=_WORK, dir=folder))
        try:
            _stage(work / "new", files)
            _switch(folder, work, list(files))
        except BaseException:
            shutil.rmtree(work / "new", ignore_errors=True)
            with suppress(OSError):  # An earlier file that could not be put back stays there.
                (work / "old").rmdir()
            with suppress(OSError):
                work.rmdir()
            raise
        # Only the holder of the lock has work in progress, so any other was killed.
        for path in folder.glob(f"{_WORK}*"):
            shutil.rmtree(path, ignore_errors=True)


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def _held(folder: Path) -> Iterator[None]:
    """Make the folder and lock it. If the block fails, what was made for it is removed unless it has been used."""
    made = [path for path in (folder, *folder.absolute().parents) if not os.path.lexists(path)]
    lock = FileLock(folder / _LOCK)
    while not lock.is_locked:
        folder.mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError):  # The run before this one failed, and removed the folder.
            lock.acquire()
    try:
        yield
    except BaseException:
        with suppress(OSError):
            if made and os.listdir(folder) == [_LOCK]:
                (folder / _LOCK).unlink()
            for path in made:
                path.rmdir()
        raise
    finally:
        lock.release()


def _replaced(folder: Path, names: Iterable[str]) -> list[str]:
    """The last run's files, which must include each of `names` that is in the folder."""
    ours = _ours(folder)
    for name in names:
        if (folder / name).exists() and name not in ours:
            raise DataError(
                f"{str(folder / name)!r} was not written by torchnc, or has been changed since, so it is "
                "not replaced. Move it, or write to another folder."
            )
    return ours


def _ours(folder: Path) -> list[str]:
    """The files that are as the last run wrote them."""
    try:
        listed = dict(json.loads((folder / MANIFEST).read_bytes()))
    except (OSError, ValueError, TypeError):
        return []
    present = [name for name in listed if _NAME.fullmatch(str(name)) and (folder / name).is_file()]
    return [name for name in present if digest(folder / name) == listed[name]]


def _stage(new: Path, files: Mapping[str, Content]) -> None:
    new.mkdir(parents=True)
    for name, content in files.items():
        if isinstance(content, bytes):
            (new / name).write_bytes(content)
        else:
            content(new / name)
    (new / MANIFEST).write_text(json.dumps({name: digest(new / name) for name in files}, indent=1))
    for name in (*files, MANIFEST):
        with (new / name).open("rb+") as file:
            os.fsync(file.fileno())


def _switch(folder: Path, work: Path, names: list[str]) -> None:
    earlier = _replaced(folder, names)
    if (folder / MANIFEST).exists():
        earlier.append(MANIFEST)
    (work / "old").mkdir()
    moves = [(folder / name, work / "old" / name) for name in earlier]
    moves += [(work / "new" / name, folder / name) for name in (MANIFEST, *names)]
    try:
        for source, target in moves:
            os.replace(source, target)
    except BaseException:
        for source, target in reversed(moves):
            if not os.path.lexists(source):
                os.replace(target, source)
        raise


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DataError(
            f"Cannot write to the folder {str(folder)!r}: {error.strerror or error}. Choose another, or "
            "make room there."
        ) from error
