"""The shape of a function as plain values, so that a `state_dict` can carry more than its tensors."""

from collections.abc import Iterator
from dataclasses import fields
from typing import Any

from torch import Tensor, nn

from torchnc.core.module import DataclassModule
from torchnc.kernels.basis import Basis, Weighted
from torchnc.kernels.pieces import Pieces

_TENSOR = "tensor"
_KEPT = "kept"


def outline(value: Any, kept: list[Any]) -> Any:
    """Whatever is not a feature map, such as a kernel, is added to `kept` and only marked."""
    if isinstance(value, Tensor):
        return _TENSOR
    if value is None or isinstance(value, int):
        return value
    if isinstance(value, tuple | list | nn.ModuleList):
        return [outline(item, kept) for item in value]
    if isinstance(value, Basis | Weighted | Pieces):
        module: Any = value
        return {type(value).__name__: {f.name: outline(getattr(value, f.name), kept) for f in fields(module)}}
    kept.append(value)
    return _KEPT


def from_outline(shape: Any, kept: Iterator[Any], empty: Tensor) -> Any:
    """A function of that shape, with `empty` for each of its tensors."""
    if isinstance(shape, str):
        return empty if shape == _TENSOR else next(kept)
    if isinstance(shape, list):
        return tuple(from_outline(item, kept, empty) for item in shape)
    if not isinstance(shape, dict):
        return shape
    ((name, parts),) = shape.items()
    kinds = {kind.__name__: kind for kind in _kinds(DataclassModule)}
    return kinds[name](**{key: from_outline(part, kept, empty) for key, part in parts.items()})


def _kinds(parent: type[DataclassModule]) -> Iterator[type[Any]]:
    for kind in parent.__subclasses__():
        yield kind
        yield from _kinds(kind)
