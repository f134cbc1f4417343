"""Ctrl-C while the `torchnc` command imports PyTorch, which takes seconds and precedes its `main`."""

import os
import signal
import sys
import threading
from pathlib import Path

INTERRUPTED = 130
"""The shell's status for a command that Ctrl-C ended."""


def _leave(*_: object) -> None:
    # An exception raised inside an extension's import can abort the process, and nothing is written yet.
    os.write(2, b"error: Interrupted.\n")
    os._exit(INTERRUPTED)


def finish() -> None:
    """From here on, Ctrl-C is an exception again, so that what is half-written gets cleared away."""
    if signal.getsignal(signal.SIGINT) is _leave:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _is_the_command() -> bool:
    if sys.argv[:1] == ["-m"]:  # Python is still looking for the module, which its own arguments name.
        return sys.orig_argv[-len(sys.argv)] in ("torchnc", "-mtorchnc")
    return bool(sys.argv) and Path(sys.argv[0]).name in ("torchnc", "torchnc.exe")


_untouched = signal.getsignal(signal.SIGINT) is signal.default_int_handler
if _is_the_command() and _untouched and threading.current_thread() is threading.main_thread():
    signal.signal(signal.SIGINT, _leave)
