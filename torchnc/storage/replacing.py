"""Writing a file beside its place and then renaming it, so that an earlier one stays whole until then."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

_PREFIX, _SUFFIX = ".torchnc-", ".partial"


@contextmanager
def replacing(target: Path) -> Iterator[IO[bytes]]:
    """A new file that only its owner may read. What a killed save left in the folder is removed first."""
    for stale in target.parent.glob(f"{_PREFIX}*{_SUFFIX}"):
        with suppress(OSError):
            with stale.open("rb+") as left:
                _lock(left)
            stale.unlink()
    handle, temporary = tempfile.mkstemp(prefix=_PREFIX, suffix=_SUFFIX, dir=target.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            with suppress(OSError):
                _lock(file)
            yield file
            file.flush()
            os.fsync(file.fileno())
            if sys.platform != "win32":
                os.replace(temporary, target)  # While it is still locked.
                return
        os.replace(temporary, target)
    finally:
        Path(temporary).unlink(missing_ok=True)


def _lock(file: IO[bytes]) -> None:
    """Mark the file as being written, or raise `OSError` if it is. Windows lets no open file be removed."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
