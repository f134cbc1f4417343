"""Dose-response curves under unmeasured confounding, by kernel negative-control estimators."""

from torchnc import simulate
from torchnc.core.errors import (
    AccuracyWarning,
    ConvergenceError,
    DataError,
    DataWarning,
    MemoryBudgetError,
    ProcessError,
    TorchncError,
    TorchncWarning,
    WeakProxyWarning,
)
from torchnc.core.launch import process_group
from torchnc.output.saved import load
from torchnc.solvers import CG, Cholesky, Nystrom, RandomFeatures
from torchnc.study.bridge import Bridge
from torchnc.study.curve import Curve
from torchnc.study.curves import Curves, pool
from torchnc.study.diagnostics import Diagnostics
from torchnc.study.fit import fit, fit_bridge, fit_iv
from torchnc.study.study import Study

__version__ = "0.1.0"

__all__ = [
    "CG",
    "AccuracyWarning",
    "Bridge",
    "Cholesky",
    "ConvergenceError",
    "Curve",
    "Curves",
    "DataError",
    "DataWarning",
    "Diagnostics",
    "MemoryBudgetError",
    "Nystrom",
    "ProcessError",
    "RandomFeatures",
    "Study",
    "TorchncError",
    "TorchncWarning",
    "WeakProxyWarning",
    "fit",
    "fit_bridge",
    "fit_iv",
    "load",
    "pool",
    "process_group",
    "simulate",
]
