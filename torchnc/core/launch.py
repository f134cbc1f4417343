"""Joining the processes that torchrun started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
import torch.distributed as dist

from torchnc.core.errors import DataError
from torchnc.core.processes import Processes


def launched_with_others() -> bool:
    """Whether torchrun started this process as one of several."""
    return int(os.environ.get("WORLD_SIZE", "1")) > 1 and "RANK" in os.environ


@contextmanager
def process_group(device: str = "auto", timeout: float = 300.0) -> Iterator[Processes]:
    """Open torch.distributed's default group for the block: NCCL with one GPU a process, or gloo on CPUs.

    A process waits `timeout` seconds at most for one that hangs. With gloo it notices a death at once.
    """
    if dist.is_initialized():
        yield Processes.current()
        return
    if "RANK" not in os.environ:
        raise DataError("No other processes were started. Launch with `torchrun --nproc-per-node N`.")
    on_gpu = device != "cpu" and torch.cuda.is_available()
    if on_gpu:
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", "0")))
    dist.init_process_group("cpu:gloo,cuda:nccl" if on_gpu else "gloo", timeout=timedelta(seconds=timeout))
    try:
        yield Processes.current()
    finally:
        dist.destroy_process_group()
