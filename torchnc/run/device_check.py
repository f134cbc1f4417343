"""`torchnc check-device`: every solver on a GPU against the CPU, for agreement and for time."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torchnc.core.machine import Machine
from torchnc.results.curve import Curve
from torchnc.simulate import registry
from torchnc.solvers import CG, Cholesky, Nystrom, RandomFeatures, Solver
from torchnc.study.fit import fit

# The largest gap to the CPU's float64 curve, in its standard errors.
_ALLOWED = {"float64": 1e-3, "float32": 0.1}


@dataclass(frozen=True)
class Check:
    solver: str
    rows: int
    precision: str
    cpu_seconds: float
    device_seconds: float
    gap: float

    @property
    def passed(self) -> bool:
        return self.gap <= _ALLOWED[self.precision]

    def __str__(self) -> str:
        return (
            f"{self.solver:16}{self.rows:>9,} rows  {self.precision}  CPU {self.cpu_seconds:7.2f} s  device "
            f"{self.device_seconds:7.2f} s  gap {self.gap:.0e} s.e.  {'ok' if self.passed else 'FAILED'}"
        )


def check_device(device: str, rows: int) -> Iterator[Check]:
    """Fit the simulated registry with each solver, the exact ones on fewer rows."""
    Machine.of(device)
    for place in dict.fromkeys(("cpu", device)):
        _timed(
            Nystrom(64), min(rows, 1000), place, "float64"
        )  # The first use of a device loads its libraries.
    for solver, most in (
        (Nystrom(512), rows),
        (RandomFeatures(512), rows),
        (Cholesky(), 2000),
        (CG(512), 8000),
    ):
        count = min(rows, most)
        cpu_seconds, expected = _timed(solver, count, "cpu", "float64")
        for precision in ("float64",) if isinstance(solver, Cholesky) else _ALLOWED:
            seconds, curve = _timed(solver, count, device, precision)
            gaps = np.abs([curve.estimate - expected.estimate, curve.std_error - expected.std_error])
            yield Check(
                solver.name, count, precision, cpu_seconds, seconds, float((gaps / expected.std_error).max())
            )


def _timed(solver: Solver, rows: int, device: str, precision: str) -> tuple[float, Curve]:
    sample = registry(rows)
    start = time.perf_counter()
    study = fit(sample.data, **sample.roles, solver=solver, device=device, precision=precision)
    curve = study.dose_response(sample.doses)
    return time.perf_counter() - start, curve
