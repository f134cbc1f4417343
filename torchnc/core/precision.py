"""Float32 products that keep all their digits, whatever the caller has allowed PyTorch."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_PRODUCTS = {"matmul", "__matmul__", "mm", "bmm", "addmm"}
_RUN = 4096
"""A float32 sum of more numbers than about this loses too many digits."""


def summed_in_runs(left: Tensor, right: Tensor) -> Tensor:
    """left @ right. Long float32 sums are taken in runs, which are added up in float64."""
    count = left.shape[1] // _RUN
    if left.dtype != torch.float32 or count < 2:
        return left @ right
    end = count * _RUN
    runs = left[:, :end].unflatten(1, (count, _RUN)).transpose(0, 1) @ right[:end].unflatten(0, (count, _RUN))
    return runs.sum(0, dtype=torch.float64) + left[:, end:] @ right[end:]


class _ProductsInFloat64(TorchFunctionMode):
    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        if getattr(function, "__name__", "") in _PRODUCTS and "out" not in kwargs and all(map(_single, args)):
            return function(*(factor.double() for factor in args), **kwargs).float()
        return function(*args, **kwargs)


def _single(value: object) -> bool:
    return isinstance(value, Tensor) and value.dtype == torch.float32


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """If the caller allows TF32 or bfloat16 on `device` or the host, take this thread's float32 products in float64.

    Those keep 10 bits or fewer, which ruins a squared distance. The setting belongs to the whole process, so
    switching it off would change the work of the caller's other threads.
    """
    backends: list[Any] = [torch.backends.mkldnn]
    if device.type == "cuda":
        backends.append(torch.backends.cuda)
    if all(backend.matmul.fp32_precision in ("none", "ieee") for backend in backends):
        return nullcontext()
    return _ProductsInFloat64()
