"""Replacing a folder's results all at once, and touching nothing else in it.

A rename replaces one file at a time. So each result is first made a link through one pointer to the earlier
files; one rename turns the pointer to the new files; and then the links become plain files again. At every
moment the names lead to one whole run.
"""

import hashlib
import json
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from torchnc.core.errors import DataError

MANIFEST, _WORK, _LOCK = ".torchnc-files.json", ".torchnc-writing", ".torchnc-lock"
_NAME = re.compile(r"[a-z0-9][a-z0-9.-]*")

Content = bytes | Callable[[Path], object]
"""A file's bytes, or a function that writes it to a path."""


def require_room(folder: Path, names: Iterable[str]) -> None:
    """Refuse a folder that cannot be written, or where one of `names` is not ours to replace."""
    with _explained(folder):
        nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        tempfile.TemporaryFile(dir=nearest).close()
        if (
            folder / _WORK / "undo"
        ).exists():  # The files are sorted out, and checked, before the next write.
            return
        ours = _ours(folder)
        for name in names:
            if (folder / name).exists() and name not in ours:
                raise DataError(
                    f"{str(folder / name)!r} was not written by torchnc, or has been changed since, so it is "
                    "not replaced. Move it, or write to another folder."
                )


def publish(folder: Path, files: Mapping[str, Content]) -> None:
    """Put `files` in the place of those that the last run wrote."""
    assert all(map(_NAME.fullmatch, files))
    made = [path for path in (folder, *folder.absolute().parents) if not os.path.lexists(path)]
    try:
        with _explained(folder):
            folder.mkdir(parents=True, exist_ok=True)
            with FileLock(folder / _LOCK):
                _settle(folder)
                try:
                    _stage(folder / _WORK / "new", files)
                    require_room(folder, files)
                    _switch(folder)
                finally:
                    _settle(folder)
    except BaseException:
        with suppress(OSError):
            for path in made:
                (path / _LOCK).unlink(missing_ok=True)
                path.rmdir()
        raise


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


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


def _switch(folder: Path) -> None:
    work = folder / _WORK
    earlier = [*_ours(folder), *([MANIFEST] if (folder / MANIFEST).exists() else [])]
    (work / "old").mkdir()
    for name in earlier:
        _copy(folder / name, work / "old" / name)
    try:
        os.symlink("old", work / "current", target_is_directory=True)
    except OSError:
        _switch_without_links(folder, earlier)
        return
    for name in dict.fromkeys([*earlier, *os.listdir(work / "new")]):
        os.symlink(Path(_WORK, "current", name), work / "next")
        os.replace(work / "next", folder / name)
    os.symlink("new", work / "next", target_is_directory=True)
    os.replace(work / "next", work / "current")


def _switch_without_links(folder: Path, earlier: list[str]) -> None:
    """Every earlier file leaves before a new one comes. Until the end, `undo` lets them be put back."""
    work = folder / _WORK
    (work / "undo").touch()
    for name in earlier:
        (folder / name).unlink()
    for name in os.listdir(work / "new"):
        _place(work / "new" / name, folder)
    (work / "undo").unlink()


def _settle(folder: Path) -> None:
    """Leave plain files of one whole run, whether the last switch ended or was cut short."""
    work = folder / _WORK
    if not work.exists():
        return
    if (work / "undo").exists():
        for path in (work / "new").iterdir():
            if (folder / path.name).is_file() and digest(folder / path.name) == digest(path):
                (folder / path.name).unlink()
        for path in (work / "old").iterdir():
            _place(path, folder)
        (work / "undo").unlink()
    for path in list(folder.iterdir()):
        if path.is_symlink() and path.readlink() == Path(_WORK, "current", path.name):
            if path.exists():
                _place(path.resolve(), folder)
            else:
                path.unlink()
    shutil.rmtree(work)


def _place(source: Path, folder: Path) -> None:
    spare = folder / _WORK / "next"
    spare.unlink(missing_ok=True)
    _copy(source, spare)
    os.replace(spare, folder / source.name)


def _copy(source: Path, target: Path) -> None:
    try:
        os.link(source.resolve(), target)
    except OSError:
        shutil.copy2(source, target)


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise DataError(
            f"Cannot write to the folder {str(folder)!r}: {error.strerror or error}. Choose another, or "
            "make room there."
        ) from error
