"""Errors and warnings. Each message names a cause and a remedy."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from sys import _getframe

_PACKAGE = str(Path(__file__).parent.parent)
_COLLECTED: ContextVar[dict[str, type[Warning]] | None] = ContextVar("collected", default=None)


class TorchncError(Exception):
    """Base of every error that torchnc raises on purpose."""


class DataError(TorchncError, ValueError):
    """The table, a setting or a question cannot be used as given."""


class TooFewRowsError(DataError):
    """The rows are too few for the fit. A report leaves such a subgroup out, and goes on."""


class NoContrastError(DataError):
    """The reference's estimate cannot be divided by. A report leaves that contrast out, and goes on."""


class ConvergenceError(TorchncError, RuntimeError):
    """A solver could not reach the accuracy that it promises."""


class MemoryBudgetError(TorchncError, MemoryError):
    """The plan needs more memory than the budget allows."""


class ProcessError(TorchncError, RuntimeError):
    """Another process of a distributed run failed or stopped answering."""


class TorchncWarning(UserWarning):
    """Base of every warning that torchnc gives."""


class DataWarning(TorchncWarning):
    """The table was used, but something in it deserves a look."""


class WeakProxyWarning(TorchncWarning):
    """The negative controls are too weakly related for the usual intervals to hold."""


class MisfitWarning(TorchncWarning):
    """The data reject the fitted bridge, by enough to move the curve."""


class AccuracyWarning(TorchncWarning):
    """The answer was computed, but is less accurate than usual."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the caller's own line, however deep in the package the cause was found."""
    if (collected := _COLLECTED.get()) is not None:
        collected.setdefault(message, category)
        return
    frame = _getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collecting() -> Iterator[dict[str, type[Warning]]]:
    """Keep this thread's calls of `warn`, each message with its kind, instead of showing them.

    The warning filters belong to the whole process, so they are left alone.
    """
    collected: dict[str, type[Warning]] = {}
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists the first few."""
    names = {str(item).casefold(): str(item) for item in known}
    close = difflib.get_close_matches(str(name).casefold(), names, n=1)
    if close:
        return f"Did you mean {names[close[0]]!r}?"
    shown = [repr(item) for item in list(names.values())[:12]]
    return f"Choose from {', '.join(shown)}{', ...' if len(names) > 12 else '.'}" if shown else ""


def require_choice(setting: str, value: object, choices: Iterable[object]) -> None:
    """Raise `DataError` unless `value` is one of `choices`."""
    known = list(choices)
    if value not in known:
        raise DataError(f"Unknown {setting} {value!r}. {suggestion(value, known)}".strip())


@contextmanager
def naming(subject: str) -> Iterator[None]:
    """Begin the block's errors with `subject`, if there is one."""
    try:
        yield
    except TorchncError as error:
        if not subject:
            raise
        raise type(error)(f"{subject}: {error}") from error
