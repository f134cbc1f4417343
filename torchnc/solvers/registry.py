"""The one place where a solver's name becomes an object."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from torchnc.core.errors import require_choice
from torchnc.solvers.base import Solver
from torchnc.solvers.cg import CG
from torchnc.solvers.cholesky import Cholesky
from torchnc.solvers.nystrom import Nystrom
from torchnc.solvers.random_features import RandomFeatures

SOLVERS: dict[str, Any] = {kind.name: kind for kind in (Cholesky, Nystrom, RandomFeatures, CG)}


def register(kind: type[Solver]) -> None:
    """Let `solver=`, configs and saved studies name this dataclass. Its fields are its settings."""
    SOLVERS[kind.name] = kind


def solver_of(given: object) -> Solver | None:
    """A solver from an object, a name, or a table such as {"name": "nystrom", "rank": 512}. None is auto."""
    if isinstance(given, Solver):
        return given
    options: dict[str, Any] = dict(given) if isinstance(given, Mapping) else {"name": given}
    name = options.pop("name", None)
    require_choice("solver", name, SOLVERS if options else ("auto", *SOLVERS))
    if name == "auto":
        return None
    for key in options:
        require_choice(f"setting of the {name} solver", key, [field.name for field in fields(SOLVERS[name])])
    return SOLVERS[name](**options)
