"""Checks of GPU behaviour that need no GPU."""

from contextlib import contextmanager

import torch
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
