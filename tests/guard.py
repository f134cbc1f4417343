"""Checks of GPU behaviour that need no GPU."""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class _RejectMeta(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for value in (result, *args) if isinstance(result, torch.Tensor) else tree_leaves((result, args)):
            if isinstance(value, torch.Tensor) and value.is_meta:
                raise AssertionError(f"{func} met a tensor that was made without device=")
        return result


@contextmanager
def device_guard():
    """Make `meta` the default device, and reject any tensor that lands on it."""
    with torch.device("meta"), _RejectMeta():
        yield


class HostWaits(TorchFunctionMode):
    """Counts the calls that, on a GPU, would wait for the device or copy from the host."""

    WAITING = frozenset(
        {
            "item",
            "tolist",
            "cpu",
            "numpy",
            "__bool__",
            "__float__",
            "__int__",
            "__index__",
            "nonzero",
            "unique",
        }
        | {"tensor", "as_tensor", "new_tensor", "bincount", "linalg_eigh", "linalg_cholesky", "linalg_svd"}
    )

    def __init__(self):
        super().__init__()
        self.waits = self.calls = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name = getattr(func, "__name__", "")
        self.calls += 1
        self.waits += name in self.WAITING
        if name in ("__getitem__", "__setitem__"):
            keys = args[1] if isinstance(args[1], tuple) else (args[1],)
            self.waits += any(isinstance(k, list) or getattr(k, "dtype", None) == torch.bool for k in keys)
        return func(*args, **(kwargs or {}))
