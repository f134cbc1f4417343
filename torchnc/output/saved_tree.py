"""A study as plain data: JSON nodes and arrays. Only the classes listed here are ever constructed.

The names of these classes and of their fields are the saved format. To change one, raise the format's
version in `saved.py` and add a migration.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch import nn

from torchnc import solvers, tables
from torchnc.core import columns, rows
from torchnc.core.errors import DataError
from torchnc.core.machine import Machine
from torchnc.estimators import model, plan, proxies, role_kernels, stages
from torchnc.kernels import basis, fourier, kernel
from torchnc.solvers import base, cg, cholesky, design, primal, ridge, tuning
from torchnc.study import auto, study

_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for group in (
        (study.Study, auto.Choice, columns.Column, columns.Layout, rows.Rows),
        (tables.Table, tables.Step, tables.Comparison, tables.Roles, tables.Recipe),
        (tables.Reading, tables.Condition, tables.Derived),
        (model.Model, plan.Plan, proxies.Proxies, proxies.Direction, role_kernels.RoleKernels),
        (stages.Stages, stages.Samples),
        (solvers.Cholesky, solvers.Nystrom, solvers.RandomFeatures, solvers.CG),
        (base.Term, base.Tuning, base.Accuracy, base.Fit, design.Design, design.Features),
        (ridge.Ridge, tuning.Sums, primal.PrimalSystem, cholesky.DenseSystem, cg.IterativeSystem),
        (kernel.Gaussian, kernel.Indicator, kernel.Dot, kernel.Matern, kernel.Product, fourier.Fourier),
        (basis.Ones, basis.Linear, basis.Equals, basis.Levels, basis.Interaction, basis.Sections),
        (basis.Lookup, basis.Weighted, basis.Expansion, basis.Stack),
    )
    for kind in group
}
_PRECISIONS = {"float64": torch.float64, "float32": torch.float32}


def flatten(root: object) -> tuple[list[dict[str, Any]], list[np.ndarray]]:
    """One node for each object, the root last, and the arrays that they refer to. Shared objects stay shared."""
    nodes: list[dict[str, Any]] = []
    arrays: list[np.ndarray] = []
    seen: dict[int, dict[str, int]] = {}

    def plain(value: Any) -> Any:
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, tuple):
            return [plain(item) for item in value]
        if isinstance(value, nn.ModuleList):
            return {"list": [plain(item) for item in value]}
        if isinstance(value, dict):
            return {"dict": [[plain(key), plain(item)] for key, item in value.items()]}
        if isinstance(value, torch.dtype):
            return {"precision": str(value).removeprefix("torch.")}
        if isinstance(value, torch.device):
            return {"device": None}
        if isinstance(value, Machine):
            return {"machine": None}
        if id(value) not in seen:
            if isinstance(value, torch.Tensor):
                arrays.append(value.cpu().numpy())
                seen[id(value)] = {"array": len(arrays) - 1}
            elif _CLASSES.get(type(value).__name__) is type(value):
                content = {field.name: plain(getattr(value, field.name)) for field in fields(value)}
                nodes.append({"class": type(value).__name__, "fields": content})
                seen[id(value)] = {"node": len(nodes) - 1}
            else:
                name = type(getattr(value, "module", value)).__name__
                raise DataError(
                    f"A study with a {name} cannot be saved, because a saved study holds no code. Use a "
                    "Gaussian, Matérn or linear kernel and a built-in solver."
                )
        return seen[id(value)]

    plain(root)
    return nodes, arrays


def rebuild(nodes: list[dict[str, Any]], array: Callable[[int], np.ndarray], machine: Machine) -> Any:
    """The root of `nodes`, with its tensors on the machine's device."""
    built: dict[int, Any] = {}
    tensors: dict[tuple[int, torch.device], torch.Tensor] = {}
    host = torch.device("cpu")

    def restore(value: Any, device: torch.device) -> Any:
        if isinstance(value, list):
            return tuple(restore(item, device) for item in value)
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        if kind == "array":
            if (content, device) not in tensors:
                tensors[content, device] = torch.tensor(array(content), device=device)
            return tensors[content, device]
        if kind == "list":
            return list(restore(content, device))
        if kind == "dict":
            return dict(restore(content, device))
        if kind == "precision":
            return _PRECISIONS[content]
        return built[content] if kind == "node" else {"device": machine.device, "machine": machine}[kind]

    for place, node in enumerate(nodes):
        given, on_host = node["fields"], {"values"} if node["class"] == "Table" else set()
        # The table stays on the host, and its rows stream from there unless they fit the device.
        stored = tensors.get((given["values"]["array"], host)) if node["class"] == "Rows" else None
        if stored is not None and not rows.resident(stored, machine):
            on_host = {"values", "index"}
        content = {
            key: restore(item, host if key in on_host else machine.device) for key, item in given.items()
        }
        built[place] = _CLASSES[node["class"]](**content)
    return built[len(nodes) - 1]
