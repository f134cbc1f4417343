"""Writing a file beside its place and then renaming it, so that an earlier one stays whole until then."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO


@contextmanager
def replacing(target: Path) -> Iterator[IO[bytes]]:
    """A new file that only its owner may read. Its name is not hidden, so that one left by a kill is seen."""
    handle, temporary = tempfile.mkstemp(prefix="torchnc-", suffix=".partial", dir=target.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        Path(temporary).unlink(missing_ok=True)
