"""The few collective steps that a distributed fit needs. One process runs the same code."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchnc.core.blocks import stacked
from torchnc.core.errors import DataError, ProcessError, TorchncError

T = TypeVar("T")
_SENT_ENTRIES = 2**22
"""Numbers that a process sends at a time, 32 MB."""


@dataclass(frozen=True)
class Processes:
    """This process's place in torch.distributed's default group. The default is a process on its own."""

    rank: int = 0
    size: int = 1

    @classmethod
    def current(cls) -> "Processes":
        if not dist.is_available() or not dist.is_initialized():
            raise DataError(
                "distributed=True needs a process group. Launch with torchrun and fit inside "
                "`with torchnc.process_group():`."
            )
        return cls(dist.get_rank(), dist.get_world_size())

    def total(self, tensor: Tensor) -> Tensor:
        """The sum of `tensor` over processes."""
        if self.size == 1:
            return tensor
        # gloo reduces a strided view wrongly, and without complaint.
        summed = tensor.to(_carrier(tensor.device), memory_format=torch.contiguous_format, copy=True)
        with self._talking():
            dist.all_reduce(summed)
        return summed.to(tensor.device)

    def gather(self, item: T) -> list[T]:
        """Every process's `item`, in rank order. Meant for small Python objects."""
        if self.size == 1:
            return [item]
        items: list[Any] = [None] * self.size
        with self._talking():
            dist.all_gather_object(items, item)
        return items

    def agreed(self, tensor: Tensor) -> Tensor:
        """The first process's `tensor`. Devices may round differently, and all must use the same features."""
        if self.size == 1:
            return tensor
        device = _carrier(tensor.device)
        # The shapes may differ too. The count of entries comes first, so that a scalar sends something.
        sizes = torch.tensor([tensor.numel(), *tensor.shape], device=device)
        with self._talking():
            dist.broadcast(sizes, src=0)
            first = tensor.new_empty(sizes[1:].tolist(), device=device)
            if self.rank == 0:
                first.copy_(tensor)
            dist.broadcast(first, src=0)
        return first.to(tensor.device)

    def exchanged(self, rows: Tensor, owners: Tensor) -> Tensor:
        """Send each row to the process that `owners` names, and return those that came to this one."""
        device = _carrier(rows.device)
        step = _SENT_ENTRIES // rows.shape[1]
        parts = [rows[:0]]
        for start in range(0, max(self.gather(len(rows))), step):
            targets, order = owners[start : start + step].sort()
            going = targets.bincount(minlength=self.size).tolist()
            coming = [counts[self.rank] for counts in self.gather(going)]
            sent = rows[start + order].contiguous().to(device)
            received = sent.new_empty(sum(coming), rows.shape[1])
            with self._talking():
                dist.all_to_all_single(received, sent, coming, going)
            parts.append(received.to(rows.device))
        return stacked(parts)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Run a step that may fail on one process alone, and raise its error on all of them.

        The step must hold no collective call of its own.
        """
        failure: Exception | None = None
        try:
            yield
        except Exception as error:
            if self.size == 1:
                raise
            failure = error
        kind = type(failure) if isinstance(failure, TorchncError) else ProcessError
        for rank, report in enumerate(self.gather(None if failure is None else (kind, str(failure)))):
            if report is not None:
                raise report[0](f"Process {rank} of {self.size}: {report[1]}") from failure

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            cause = " ".join(str(error).split())[:200]
            raise ProcessError(
                f"Process {self.rank} of {self.size} stopped because another process died or did not answer "
                f"in time. Read that process's log, then launch the run again. ({cause})"
            ) from error


def _carrier(device: torch.device) -> torch.device:
    """`device`, or another if the group has no backend for it, as a caller's own may not."""
    served = [pair.partition(":")[0] for pair in dist.get_backend_config().split(",")]
    return device if device.type in served else torch.device(served[0])


ALONE = Processes()
