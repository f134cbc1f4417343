"""Joining the processes that torchrun started."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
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
    """Join the other processes that torchrun started, for as long as a `with` block lasts.

    Parameters
    ----------
    device : str
        "cpu" uses gloo. Otherwise each process takes one GPU, and NCCL, if there are GPUs.
    timeout : float
        The most seconds to wait for a process that hangs. Then gloo raises `ProcessError`, and NCCL ends
        this process. With gloo, a death is noticed at once.

    Returns
    -------
    Processes
        With this process's `rank`, and the group's `size`.

    Examples
    --------
    >>> def main(paths, roles):  # Start it with: torchrun --nproc-per-node 4 script.py
    ...     with torchnc.process_group():
    ...         return torchnc.fit(paths, **roles, distributed=True).dose_response()
    """
    if dist.is_initialized():
        yield Processes.current()
        return
    if "RANK" not in os.environ:
        raise DataError("No other processes were started. Launch with `torchrun --nproc-per-node N`.")
    on_gpu = device != "cpu" and torch.cuda.is_available()
    with ExitStack() as stack:
        if on_gpu:
            stack.enter_context(torch.cuda.device(_own_gpu()))
        backend = "cpu:gloo,cuda:nccl" if on_gpu else "gloo"
        dist.init_process_group(backend, timeout=timedelta(seconds=timeout))
        stack.callback(dist.destroy_process_group)
        yield Processes.current()


def _own_gpu() -> int:
    place = int(os.environ.get("LOCAL_RANK", "0"))
    present = torch.cuda.device_count()
    if place >= present:
        raise DataError(
            f"Process {place} of this machine needs a GPU of its own, and the machine has {present}. Launch "
            f"with --nproc-per-node {present}, or use device='cpu'."
        )
    return place
