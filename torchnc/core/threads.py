"""Giving each thread whole blocks of rows.

PyTorch would split each operation between the threads and wait for the slowest. A fit has thousands of small
operations, so one thread that another process has displaced would stall all of them.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack, closing, contextmanager
from contextvars import copy_context
from functools import cache, partial
from queue import SimpleQueue
from typing import Any, TypeVar

import torch

from torchnc.core.precision import full_precision
from torchnc.core.thread_counts import end_idle_threads, numpy_on_one_thread, operations_on
from torchnc.core.transfers import HOST

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_WORKERS = 8
"""About a tenth of a block's time holds Python's lock, so further threads split the workers' operations instead."""
_LARGE = 1e8
"""From this many multiplications, one operation is long enough to repay waiting for every thread."""


class _Workers:
    """Threads that take tasks until they are closed. `ThreadPoolExecutor` takes none once the main thread ends."""

    def __init__(self) -> None:
        self._tasks: SimpleQueue[tuple[Future[Any], Callable[[], Any]] | None] = SimpleQueue()
        self._threads: list[threading.Thread] = []

    def start(self, count: int, each: int) -> None:
        """Start `count` workers, whose operations use `each` threads."""
        for _ in range(count):
            thread = threading.Thread(target=self._work, args=(each,), name="torchnc", daemon=True)
            thread.start()
            self._threads.append(thread)

    def submit(self, task: Callable[[], Result]) -> Future[Result]:
        future: Future[Result] = Future()
        self._tasks.put((future, partial(copy_context().run, task)))
        return future

    def close(self) -> None:
        for _ in self._threads:
            self._tasks.put(None)
        for thread in self._threads:
            thread.join()

    def _work(self, each: int) -> None:
        with operations_on(each), torch.no_grad(), full_precision(HOST):
            while entry := self._tasks.get():
                _settle(*entry)
                del entry  # Its result may be large, and would stay until the next task came.


def _settle(future: Future[Result], task: Callable[[], Result]) -> None:
    if not future.set_running_or_notify_cancel():
        return
    try:
        future.set_result(task())
    except BaseException as error:
        future.set_exception(error)


class _Team(ExitStack):
    """The threads of one call. Workers start when they are first needed, and end with the call."""

    def __init__(self, threads: int) -> None:
        super().__init__()
        self.threads = threads
        self._by_count: dict[int, _Workers] = {}

    def workers(self, count: int) -> _Workers:
        if count not in self._by_count:
            workers = self.enter_context(closing(_Workers()))
            workers.start(count, each=self.threads // count)
            self._by_count[count] = workers
        return self._by_count[count]


class _Caller(threading.local):
    team: _Team | None = None
    """Those that this thread may hand blocks to."""


_caller = _Caller()


@contextmanager
def whole_blocks() -> Iterator[None]:
    """Run each operation on one thread, and let `in_order` use the others. The caller's counts return after."""
    if _caller.team is not None or not torch.backends.openmp.is_available():
        yield
        return
    _keep_freed_memory()
    with _Team(torch.get_num_threads()) as team, _handing_to(team), operations_on(1), numpy_on_one_thread():
        yield


@contextmanager
def all_threads(multiplications: float) -> Iterator[None]:
    """Split each operation between the threads after all, if they are about this large."""
    team = _caller.team
    if multiplications < _LARGE or team is None or team.threads == 1:
        yield
        return
    team.callback(end_idle_threads)
    with _handing_to(None), operations_on(team.threads):
        yield


@contextmanager
def _handing_to(team: _Team | None) -> Iterator[None]:
    before = _caller.team
    try:
        _caller.team = team
        yield
    finally:
        _caller.team = before


@cache
def _keep_freed_memory() -> None:
    """glibc hands freed memory back to the system unless it has seen an allocation that large, up to 32 MB.

    Each block would then fault its pages in afresh, which can take longer than its arithmetic.
    """
    torch.empty(2**25 - 2**16, dtype=torch.uint8, device="cpu")


def shared_out(items: int) -> bool:
    """Whether `in_order` would hand this many items to other threads."""
    return items > 1 and _caller.team is not None and _caller.team.threads > 1


def in_order(function: Callable[[Item], Result], items: Sequence[Item], most: int) -> Iterator[Result]:
    """`map(function, items)`, with up to `most` items in progress. The order, and so each sum, never changes."""
    team = _caller.team
    if team is None or not shared_out(len(items)):
        yield from map(function, items)
        return
    count = min(most, team.threads, _MOST_WORKERS)
    workers = team.workers(count)
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(workers.submit(partial(function, item)))
            if len(pending) >= 2 * count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        wait([future for future in pending if not future.cancel()])


def shared(function: Callable[[Item], Result], items: Sequence[Item], device: torch.device) -> list[Result]:
    """`function` of each item, which must take little memory. Work on a GPU stays in this thread."""
    return list(in_order(function, items, _MOST_WORKERS) if device == HOST else map(function, items))
