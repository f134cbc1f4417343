"""Dose-response curves under unmeasured confounding, by kernel negative-control estimators."""

from torchnc.core import hosting as _hosting  # noqa: F401  It has to come before PyTorch.

# isort: split
from torchnc import simulate
from torchnc.core.errors import (
    AccuracyWarning,
    ConvergenceError,
    DataError,
    DataWarning,
    MemoryBudgetError,
    MisfitWarning,
    ProcessError,
    TorchncError,
    TorchncWarning,
    WeakProxyWarning,
)
from torchnc.core.launch import process_group
from torchnc.core.version import __version__ as __version__
from torchnc.models.flexible import FlexibleModel
from torchnc.results.calibration import Calibration, calibrate
from torchnc.results.curve import Curve
from torchnc.results.curves import Curves, pool
from torchnc.results.falsification import Falsification
from torchnc.results.robust import RobustContrast
from torchnc.solvers import CG, Cholesky, Nystrom, RandomFeatures
from torchnc.study.bridge import Bridge
from torchnc.study.diagnostics import Diagnostics
from torchnc.study.fit import fit, fit_bridge, fit_iv
from torchnc.study.imputed import ImputedStudy
from torchnc.study.loading import load
from torchnc.study.screen import Screening, screen_controls
from torchnc.study.study import Study

__all__ = [
    "CG",
    "AccuracyWarning",
    "Bridge",
    "Calibration",
    "Cholesky",
    "ConvergenceError",
    "Curve",
    "Curves",
    "DataError",
    "DataWarning",
    "Diagnostics",
    "Falsification",
    "FlexibleModel",
    "ImputedStudy",
    "MemoryBudgetError",
    "MisfitWarning",
    "Nystrom",
    "ProcessError",
    "RandomFeatures",
    "RobustContrast",
    "Screening",
    "Study",
    "TorchncError",
    "TorchncWarning",
    "WeakProxyWarning",
    "calibrate",
    "fit",
    "fit_bridge",
    "fit_iv",
    "load",
    "pool",
    "process_group",
    "screen_controls",
    "simulate",
]
