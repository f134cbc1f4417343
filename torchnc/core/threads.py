"""Giving each thread whole blocks of rows.

PyTorch would split each operation between the threads and wait for the slowest. A fit has thousands of small
operations, so one thread that another process has displaced would stall all of them.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import torch
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_WORKERS = 8
"""About a tenth of a block's time holds Python's lock, so further threads split the workers' operations instead."""
_LARGE = 1e8
"""From this many multiplications, one operation is long enough to repay waiting for every thread."""


class _Caller(threading.local):
    threads = 1
    """How many this thread may hand blocks to."""


class _Process:
    """PyTorch and NumPy keep one count for the process, so overlapping fits must share the one that they found."""

    lock = threading.Lock()
    fits = threads = 0
    limits = ExitStack()


_caller, _libraries = _Caller(), cache(ThreadpoolController)


@contextmanager
def whole_blocks() -> Iterator[None]:
    """Run each operation on one thread, and let `in_order` use the others. The caller's counts return after."""
    if _caller.threads > 1 or not torch.backends.openmp.is_available():
        yield
        return
    with _Process.lock:
        if not _Process.fits:
            _Process.threads = torch.get_num_threads()
            _Process.limits.enter_context(_libraries().limit(limits=1, user_api="blas"))
            _keep_freed_memory()
        _Process.fits += 1
    try:
        with _counts(operations=1, blocks=_Process.threads, then=_Process.threads):
            yield
    finally:
        with _Process.lock:
            _Process.fits -= 1
            if not _Process.fits:
                _Process.limits.close()


@contextmanager
def all_threads(multiplications: float) -> Iterator[None]:
    """Split each operation between the threads after all, if they are about this large."""
    if multiplications < _LARGE or _caller.threads == 1:
        yield
        return
    with _counts(operations=_caller.threads, blocks=1, then=1):
        yield


@contextmanager
def _counts(operations: int, blocks: int, then: int) -> Iterator[None]:
    before = _caller.threads
    try:
        _caller.threads = blocks
        _use(operations)
        yield
    finally:
        _caller.threads = before
        _use(then)


@cache
def _keep_freed_memory() -> None:
    """glibc hands freed memory back to the system unless it has seen an allocation that large, up to 32 MB.

    Each block would then fault its pages in afresh, which can take longer than its arithmetic.
    """
    torch.empty(2**25 - 2**16, dtype=torch.uint8, device="cpu")


def _use(threads: int) -> None:
    if torch.get_num_threads() != threads:
        torch.set_num_threads(threads)


def shared_out(items: int) -> bool:
    """Whether `in_order` would hand this many items to other threads."""
    return items > 1 and _caller.threads > 1


def in_order(function: Callable[[Item], Result], items: Sequence[Item], most: int) -> Iterator[Result]:
    """`map(function, items)`, with up to `most` items in progress. The order, and so each sum, never changes."""
    if not shared_out(len(items)):
        yield from map(function, items)
        return
    workers = min(most, _caller.threads, _MOST_WORKERS)
    pool, pending = _pool(os.getpid(), workers, _caller.threads // workers), deque[Future[Result]]()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) >= 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        wait([future for future in pending if not future.cancel()])


@cache
def _pool(process: int, workers: int, each: int) -> ThreadPoolExecutor:
    """A forked `process` has none of its parent's threads, and gets its own."""
    pool, together = ThreadPoolExecutor(workers, "torchnc"), threading.Barrier(workers)

    def start(_: int) -> None:
        torch.set_grad_enabled(False)
        _use(each)
        together.wait()

    list(pool.map(start, range(workers)))
    return pool
