"""From a user's GPyTorch kernel to one of ours."""

import copy
from collections.abc import Sequence
from typing import Any

import torch

from torchnc.core.columns import Column
from torchnc.core.errors import DataError
from torchnc.kernels.kernel import Dot, External, Gaussian, Kernel, Matern, Product


def from_gpytorch(module: Any, columns: Sequence[Column], role: str, device: torch.device) -> Kernel:
    """The same kernel on `columns` in raw units. Gaussian, Matérn and linear kernels, and their products and
    multiples, become fused block functions. Any other is copied and called as it is."""
    from gpytorch import kernels  # Slow to import, and most fits never need it.

    if not isinstance(module, kernels.Kernel):
        raise DataError(f"kernels[{role!r}] is a {type(module).__name__}. Give a gpytorch.kernels.Kernel.")
    if module.batch_shape:
        raise DataError(f"kernels[{role!r}] has a batch shape. Give a single kernel.")
    with device:
        module = copy.deepcopy(module).to(device, torch.float64).eval().requires_grad_(False)
    whole = External(*_affine(columns, device), module)
    try:
        probe = torch.zeros(
            2, max(column.index for column in columns) + 1, dtype=torch.float64, device=device
        )
        whole.block(probe, probe[:1])
    except (RuntimeError, IndexError, ValueError) as error:
        raise DataError(
            f"kernels[{role!r}] fails on that role's {len(columns)} numeric columns. Check its ard_num_dims "
            f"and active_dims. ({' '.join(str(error).split())[:150]})"
        ) from error
    return _fused(module, columns, device) or whole


def _fused(module: Any, columns: Sequence[Column], device: torch.device) -> Kernel | None:
    from gpytorch import kernels

    kind = type(module)
    if kind is kernels.ScaleKernel:
        # A ScaleKernel takes over the active dimensions of the kernel inside it.
        own, inner = (k.active_dims for k in (module, module.base_kernel))
        same = own is inner or (own is not None and inner is not None and torch.equal(own, inner))
        base = _fused(module.base_kernel, columns, device) if same else None
        return None if base is None else Product.of(base, scale=float(module.outputscale))
    if module.active_dims is not None:
        columns = [columns[i] for i in module.active_dims.tolist()]
    if kind is kernels.ProductKernel:
        parts = [_fused(part, columns, device) for part in module.kernels]
        return None if None in parts else Product.of(*(part for part in parts if part is not None))
    names, index, scales, centres = _affine(columns, device)
    if kind is kernels.RBFKernel:
        return Gaussian.of(names, (scales / module.lengthscale.flatten()).tolist(), [0] * len(names), device)
    if kind is kernels.MaternKernel:
        rates = scales / module.lengthscale.flatten()
        return Matern(names, index, rates, torch.zeros_like(rates), float(module.nu))
    if kind is kernels.LinearKernel:
        root = module.variance.flatten().sqrt()
        return Dot(names, index, scales * root, centres * root)
    return None


def _affine(
    columns: Sequence[Column], device: torch.device
) -> tuple[tuple[int, ...], torch.Tensor, torch.Tensor, torch.Tensor]:
    """The columns' places, and the scales and shifts that return them to raw units."""
    places = tuple(column.index for column in columns)
    scales = torch.tensor([column.scale for column in columns], dtype=torch.float64, device=device)
    centres = torch.tensor([column.centre for column in columns], dtype=torch.float64, device=device)
    return places, torch.tensor(places, device=device), scales, centres
