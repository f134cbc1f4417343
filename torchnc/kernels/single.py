"""Float32 copies of fitted functions, for standard errors and checks, which need fewer digits than estimates."""

from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor, nn

from torchnc.core.module import DataclassModule
from torchnc.core.rows import BlockFunction, Rows
from torchnc.core.transfers import HOST
from torchnc.kernels.basis import Basis, Computed, Expansion, Lookup
from torchnc.kernels.kernel import External

_FEWEST_ROWS = 16_384
"""On fewer, making and testing the copy takes about as long as it saves."""

# The copy is used if each of its outputs is this close on so many rows. A standard error then moves by less.
_TESTED_ROWS = 512
_TOLERANCE = 1e-4


def in_single_precision(function: Basis, rows: Rows, origin: BlockFunction | None = None) -> Basis:
    """`function` computed in float32 if that is nearly the same on `rows`, beside its distance from `origin`."""
    if rows.count < _FEWEST_ROWS or rows.machine.device != HOST or not isinstance(function, Expansion):
        return function
    try:
        copy = _converted(function)
    except _Unconvertible:
        return function
    rough = Computed(lambda block: copy(block.float()).double(), function.width)
    sample = rows.sample(_TESTED_ROWS, 0)
    exact = function(sample)
    size = (exact if origin is None else exact - origin(sample)).norm(dim=0)
    close = bool(((rough(sample) - exact).norm(dim=0) <= _TOLERANCE * size).all())
    return rough if close else function


class _Unconvertible(Exception):
    """A part holds code, or positions that float32 would round."""


def _converted(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.float() if value.is_floating_point() else value
    if isinstance(value, nn.ModuleList):
        return [_converted(part) for part in value]
    if isinstance(value, DataclassModule) and not isinstance(value, Lookup | External):
        module: Any = value
        return replace(module, **{f.name: _converted(getattr(module, f.name)) for f in fields(module)})
    if callable(value):
        raise _Unconvertible
    return torch.float32 if isinstance(value, torch.dtype) else value
