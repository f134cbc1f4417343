"""The time of a fit and its curve on a GPU, beside that on the same machine's CPU. Each line prints when it is done.

python scripts/benchmark_gpu.py [--only WORD ...]
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from common import REGISTRY_ROWS, hardware

import torchnc
from torchnc import simulate


@dataclass(frozen=True)
class Work:
    rows: int = REGISTRY_ROWS
    design: Callable[[int], simulate.Simulation] = simulate.registry
    settings: dict[str, Any] = field(default_factory=dict)
    ratios: bool = False
    intervals: bool = True


WORKS = {
    "registry": Work(),
    "738,340 rows": Work(10 * REGISTRY_ROWS),
    "cg, estimates only": Work(settings={"solver": "cg"}, intervals=False),
    "the paper's model": Work(settings={"model": "paper"}),
    "hazard ratios": Work(10 * REGISTRY_ROWS, partial(simulate.hazards, register=True), ratios=True),
    "ten million rows": Work(10**7),
}


def timed(work: Work, sample: simulate.Simulation, device: str) -> tuple[float, np.ndarray]:
    """The seconds, and the estimates."""
    doses = np.linspace(min(sample.doses), max(sample.doses), 50)
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=torchnc.TorchncWarning):
        study = torchnc.fit(sample.data, **sample.roles, **work.settings, device=device)
        curve = study.ratios() if work.ratios else study.dose_response(doses, intervals=work.intervals)
        estimates = curve.to_frame().estimate.to_numpy()
    return time.perf_counter() - start, estimates


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", default=[""], help="the works whose names hold one of these")
    words = parser.parse_args().only
    if not torch.cuda.is_available():
        parser.error("this PyTorch sees no GPU")
    print(f"{torch.cuda.get_device_name()}; {hardware()}")
    first, _ = timed(Work(), simulate.registry(), "cuda")
    print(f"A process's first fit, which loads CUDA's libraries: {first:.2f} s", flush=True)
    for name in (name for name in WORKS if any(word in name for word in words)):
        work = WORKS[name]
        sample = work.design(work.rows)
        torch.cuda.reset_peak_memory_stats()
        seconds, found = timed(work, sample, "cuda")
        print(f"{name}: GPU {seconds:.2f} s, {torch.cuda.max_memory_allocated() / 1e9:.2f} GB", flush=True)
        seconds, expected = timed(work, sample, "cpu")
        gap = np.abs(found - expected).max() / np.ptp(expected)
        print(f"{name}: CPU {seconds:.2f} s; the gap is {gap:.0e} of the curve's range", flush=True)


if __name__ == "__main__":
    main()
