"""Where a fit runs: the device, the precision of its blocks, the memory budget and the processes."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch

from torchnc.core.errors import DataError, MemoryBudgetError, require_choice
from torchnc.core.memo import remembering
from torchnc.core.precision import full_precision
from torchnc.core.processes import ALONE, Processes
from torchnc.core.threads import whole_blocks
from torchnc.core.transfers import on_device

_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12, "ki": 2**10, "mi": 2**20, "gi": 2**30}
# This leaves room for the table too, which stays on the device only if it is under a third of the budget.
_SHARE_OF_FREE = 0.7
# Entries in a block. A CPU is fastest when the block stays in cache; a GPU wants it large.
_CPU_BLOCK = 2**20
_GPU_BLOCK = 2**26
_CPU_TILE = 512
"""A tile this wide is 2 MB, and stays in a core's cache."""
# A pass holds a few blocks at once, and leaves most of the budget to the solver's own matrices.
_BLOCKS_IN_BUDGET = 32
_HELD = 8
"""A worker's results may take this many times their size before they are added up."""
_WIDEST_CUDA_EIGH = 25_000
_SMALLEST_BLOCK = 32
"""Smaller blocks would save no memory to speak of, and cost a call each."""


@dataclass(frozen=True)
class Machine:
    device: torch.device
    budget: int
    """Bytes that a fit may use on the device, beyond the encoded table."""
    precision: torch.dtype = torch.float64
    """The type of kernel blocks. Sums and factorisations are always float64."""
    compile: bool = False
    processes: Processes = ALONE

    @classmethod
    def of(
        cls,
        device: str | torch.device = "auto",
        memory_budget: int | float | str | None = None,
        precision: str = "float64",
        compile: bool = False,
        processes: Processes = ALONE,
    ) -> "Machine":
        with processes.together():
            cls.check(device, memory_budget, precision)
            chosen = _named(device)
            if chosen.type == "cuda" and chosen.index is None:
                chosen = torch.device("cuda", torch.cuda.current_device())
            budget = _default_budget(chosen) if memory_budget is None else _bytes(memory_budget)
        # Every process must make the same plan, so all take the smallest budget.
        return cls(chosen, min(processes.gather(budget)), getattr(torch, precision), compile, processes)

    @staticmethod
    def check(
        device: str | torch.device = "auto",
        memory_budget: int | float | str | None = None,
        precision: str = "float64",
    ) -> None:
        """Refuse bad settings. It opens no GPU, since a process under torchrun has yet to choose its own."""
        require_choice("precision", precision, ("float64", "float32"))
        _named(device)
        if memory_budget is not None:
            _bytes(memory_budget)

    @property
    def alone(self) -> "Machine":
        """The same machine, for work on rows that every process holds."""
        return replace(self, processes=ALONE)

    @property
    def block_entries(self) -> int:
        return min(_preferred_entries(self.device), self.budget // (8 * _BLOCKS_IN_BUDGET))

    @property
    def tile(self) -> int:
        """The side of a square block of a kernel matrix."""
        side = int(self.block_entries**0.5)
        return max(_SMALLEST_BLOCK, min(side, _CPU_TILE) if self.device.type == "cpu" else side)

    def block_rows(self, width: int) -> int:
        """Rows in a block whose widest matrix has `width` columns."""
        return block_rows(self.device, width, self.block_entries)

    def workers(self, entries: int) -> int:
        """How many blocks may be in progress at once, when each one's result has this many entries."""
        return max(1, self.budget // (8 * (_BLOCKS_IN_BUDGET * self.block_entries + _HELD * entries)))

    def require(self, entries: float, plan: str, remedy: str, diagonalised: int = 0) -> None:
        """Refuse, before anything is allocated, a plan that holds `entries` float64 numbers.

        It may also diagonalise a matrix, whose width is `diagonalised`.
        """
        if self.device.type == "cuda" and diagonalised > _WIDEST_CUDA_EIGH:
            raise MemoryBudgetError(
                f"{plan} diagonalises a matrix of {diagonalised:,} columns, and CUDA fails from about "
                f"{_WIDEST_CUDA_EIGH:,}. {remedy}"
            )
        if not self.holds(entries):
            raise MemoryBudgetError(
                f"{plan} needs about {_size(8 * entries)}, and the memory budget on {self.device} is "
                f"{_size(self.budget)}. {remedy}"
            )

    def holds(self, entries: float) -> bool:
        return 8 * (entries + 4 * self.block_entries) <= self.budget

    def tensor(self, data: Any, dtype: torch.dtype = torch.float64) -> torch.Tensor:
        return on_device(data, self.device, dtype)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Shield the work from the caller's settings, and turn running out of memory into a clear error."""
        try:
            with (
                torch.inference_mode(False),
                torch.no_grad(),
                torch.autocast(self.device.type, enabled=False),
                torch.autocast("cpu", enabled=False),  # A fit on a GPU does its small steps on the host.
                full_precision(self.device),
                np.errstate(all="warn", under="ignore"),  # NumPy's defaults.
                remembering(),
                nullcontext() if self.compile else whole_blocks(),
            ):
                yield
        except RuntimeError as error:
            if not isinstance(error, torch.OutOfMemoryError) and "can't allocate memory" not in str(error):
                raise
            raise MemoryBudgetError(
                f"{self.device} ran out of memory under a budget of {_size(self.budget)}. Free some memory, "
                "or pass a smaller memory_budget."
            ) from error


def _preferred_entries(device: torch.device) -> int:
    return _CPU_BLOCK if device.type == "cpu" else _GPU_BLOCK


def block_rows(device: torch.device, width: int, entries: int | None = None) -> int:
    """`Machine.block_rows`, by default with no budget to keep to."""
    return max(
        _SMALLEST_BLOCK, (_preferred_entries(device) if entries is None else entries) // max(width, 128)
    )


def _named(name: str | torch.device) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if not re.fullmatch(r"cpu(:0)?|cuda(:\d+)?", str(name)):
        raise DataError(f"Unknown device {name!r}. Use 'auto', 'cpu', 'cuda' or 'cuda:N'.")
    device = torch.device(name)
    if device.type == "cpu":
        return torch.device("cpu")
    if not torch.cuda.is_available() or (device.index or 0) >= torch.cuda.device_count():
        raise DataError(
            f"device={str(name)!r} was asked for, but this PyTorch sees {torch.cuda.device_count()} CUDA "
            "devices. Install a CUDA build of torch and check nvidia-smi, or use device='cpu'."
        )
    return device


def _default_budget(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return int(_SHARE_OF_FREE * (torch.cuda.mem_get_info(device)[0] + cached))
    free = min(psutil.virtual_memory().available, _job_limit() - psutil.Process().memory_info().rss)
    return max(1, int(_SHARE_OF_FREE * free / int(os.environ.get("LOCAL_WORLD_SIZE", "1"))))


def _job_limit() -> float:
    """The memory limit that a container or a Slurm job has set on this process, in bytes."""
    limits = [float("inf")]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1])
            for folder in (group, *group.parents):
                for file in (f"{folder}/memory.max", f"/memory{folder}/memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        limits.append(int(Path(f"/sys/fs/cgroup{file}").read_text()))
    return min(limits)


def _bytes(amount: int | float | str) -> int:
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?)\s*([kmg]i?|t|)b?", str(amount).strip().lower())
    if match is None or float(match[1]) <= 0:
        raise DataError(f"memory_budget is {amount!r}. Give a number of bytes, or text such as '4GB'.")
    return int(float(match[1]) * _UNITS[match[2]])


def _size(amount: float) -> str:
    return f"{amount / 1e9:,.1f} GB" if amount >= 1e9 else f"{amount / 1e6:,.3g} MB"
