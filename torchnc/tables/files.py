"""Reading files."""

from typing import Any

from torchnc.core.errors import DataError


def paths_of(data: object) -> Any:
    raise DataError("data must be a DataFrame.")


def read_files(*arguments: Any) -> Any:
    raise NotImplementedError
