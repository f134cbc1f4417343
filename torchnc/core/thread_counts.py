"""How many threads an operation uses, set in ways that can be undone.

`torch.set_num_threads` cannot be undone. It sets the count of every thread that starts later, and it switches off
MKL's dynamic threading, without which a batched `torch.linalg.inv` crashes. So the count is given straight to
OpenMP and MKL, which keep one for each thread.
"""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import torch
from threadpoolctl import ThreadpoolController

_limiting_numpy = threading.Lock()


@cache
def _libraries(kind: str) -> ThreadpoolController:
    return ThreadpoolController().select(user_api=kind)


@cache
def _pytorch() -> ctypes.CDLL:
    """PyTorch's library and those that it loads. Its MKL is built in, where threadpoolctl does not look."""
    return ctypes.CDLL(torch._C.__file__)


@contextmanager
def operations_on(threads: int) -> Iterator[None]:
    """Let each of this thread's PyTorch operations use so many threads. No other thread is affected."""
    torch.get_num_threads()  # PyTorch sets a thread's counts on first use, which must not come later.
    with ExitStack() as undo:
        for openmp in _libraries("openmp").lib_controllers:
            undo.callback(openmp.set_num_threads, openmp.get_num_threads())
            openmp.set_num_threads(threads)
        if set_mkl := getattr(_pytorch(), "MKL_Set_Num_Threads_Local", None):
            before = set_mkl(threads)
            undo.callback(set_mkl, before)
        yield


def end_idle_threads() -> None:
    """End the threads that OpenMP keeps for this one. A process forked later would wait for them for ever."""
    soft = 1
    if pause := getattr(_pytorch(), "omp_pause_resource", None):
        pause(soft, _pytorch().omp_get_initial_device())


@contextmanager
def numpy_on_one_thread() -> Iterator[None]:
    """NumPy has one count for the process. So of calls that overlap, only the first sets it and puts it back."""
    with ExitStack() as undo:
        if _limiting_numpy.acquire(blocking=False):
            undo.callback(_limiting_numpy.release)
            undo.enter_context(_libraries("blas").limit(limits=1))
        yield
