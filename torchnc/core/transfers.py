"""Moving small arrays between the host and the device, with as few waits for the device as possible."""

from typing import Any

import torch
from torch import Tensor

HOST = torch.device("cpu")


def on_device(data: Any, device: torch.device, dtype: torch.dtype | None = torch.float64) -> Tensor:
    """`data` as a tensor there. A copy from pinned memory joins the device's queue, and does not wait for it."""
    if isinstance(data, Tensor) and data.device != HOST:
        return data.to(device, dtype)
    tensor = torch.as_tensor(data, dtype=dtype, device=HOST)
    return tensor if device == HOST else tensor.contiguous().pin_memory().to(device, non_blocking=True)


def on_host(*tensors: Tensor) -> list[Tensor]:
    """The tensors on the host, for one wait. Whole numbers and flags pass through float64."""
    if all(tensor.device == HOST for tensor in tensors):
        return list(tensors)
    flat = torch.cat([tensor if tensor.ndim == 1 else tensor.reshape(-1) for tensor in tensors]).to(HOST)
    parts = flat.split([tensor.numel() for tensor in tensors])
    return [part.view(tensor.shape).to(tensor.dtype) for part, tensor in zip(parts, tensors, strict=True)]
