"""Ridge regression on a sum of terms. Solvers know nothing of causal inference."""

from torchnc.solvers.base import Accuracy, Fit, Solver, System, Term
from torchnc.solvers.cg import CG
from torchnc.solvers.cholesky import Cholesky
from torchnc.solvers.functional import Functional
from torchnc.solvers.nystrom import Nystrom
from torchnc.solvers.random_features import RandomFeatures
from torchnc.solvers.registry import register

__all__ = [
    "CG",
    "Accuracy",
    "Cholesky",
    "Fit",
    "Functional",
    "Nystrom",
    "RandomFeatures",
    "Solver",
    "System",
    "Term",
    "register",
]
