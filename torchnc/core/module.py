"""The base of kernels and feature maps."""

from dataclasses import dataclass
from typing import Any, Self, dataclass_transform

from torch import Tensor, nn


@dataclass_transform(eq_default=False)
class DataclassModule(nn.Module):
    """A dataclass that is also a module: tensors become buffers, and sequences of modules become submodules.

    So a fitted function can be moved and compiled as a module, and saved field by field without pickle.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclass(cls, eq=False, repr=False)

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        module = super().__new__(cls)
        nn.Module.__init__(module)
        return module

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, Tensor):
            self.register_buffer(name, value)
        else:
            modules = isinstance(value, list | tuple) and value and isinstance(value[0], nn.Module)
            super().__setattr__(name, nn.ModuleList(value) if modules else value)
