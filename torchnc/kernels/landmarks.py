"""Low-rank features of a kernel, from landmarks or from an eigendecomposition."""

import torch
from torch import Tensor

from torchnc.core.columns import WEIGHT
from torchnc.core.machine import Machine
from torchnc.core.random import generator
from torchnc.core.threads import all_threads
from torchnc.core.transfers import HOST, on_device, on_host
from torchnc.kernels.basis import Expansion, Sections
from torchnc.kernels.kernel import Kernel

_CANDIDATES = 128
"""Landmarks tried at a time: enough for efficient products, and few enough that most are accepted."""
_ROUNDING = 1e-14
"""What is left of a row's kernel below this share of it is rounding error."""


def pivoted_cholesky(
    kernel: Kernel, sample: Tensor, rank: int, tolerance: float, seed: int
) -> tuple[Tensor, Tensor]:
    """Choose landmarks by blocked randomly pivoted Cholesky, until `tolerance` of the trace is left.

    Returns their places in `sample`, (r,), and the factor (r, rows) with factorᵀ factor ≈ the kernel matrix.
    `factor[:, places]` is upper triangular.
    """
    random = generator(seed, "landmarks")
    weights = sample[:, WEIGHT]
    diagonal = kernel.diagonal(sample)
    left = diagonal.clone()
    floor = max(_ROUNDING, tolerance / 100) * diagonal
    factor = sample.new_zeros(min(rank, len(sample)), len(sample))
    places = torch.zeros(len(factor), dtype=torch.long, device=sample.device)
    enough = tolerance * (weights @ diagonal)
    count = 0
    while count < len(factor):
        # The chances are added up on the host, where the sum does not depend on the device's order of work.
        mass, least, limit = on_host(weights * torch.where(left > floor, left, 0.0), floor, enough)
        if (mass := mass.cumsum(0))[-1] <= limit:
            break
        draws = on_device(random.random((2, _CANDIDATES)), HOST)
        drawn = torch.searchsorted(mass, draws[0] * mass[-1], right=True).clamp_max_(len(sample) - 1)
        candidates = on_device(drawn, sample.device, torch.long)
        known = factor[:count, candidates]
        tried = sample[candidates]
        (joint,) = on_host(kernel.block(tried, tried) - known.T @ known)
        accepted = _thin(joint, draws[1], least[drawn])[: len(factor) - count]
        root, fresh = _factored(joint[accepted][:, accepted])
        # The thinning's jitter can let through a candidate that the earlier ones explain in full.
        sound = int((fresh > least[drawn[accepted]]).cumprod(0).sum())
        if sound == 0:
            left[candidates] = 0.0
            continue
        root = on_device(root[:sound, :sound], sample.device)
        accepted = on_device(accepted[:sound], sample.device, torch.long)
        chosen = candidates[accepted]
        with all_threads(len(chosen) * count * len(sample)):
            columns = kernel.block(tried[accepted], sample).addmm_(
                known[:, accepted].T, factor[:count], alpha=-1
            )
            added = torch.linalg.solve_triangular(root, columns, upper=False)
        factor[count : count + len(chosen)] = added
        places[count : count + len(chosen)] = chosen
        left.sub_(added.square_().sum(0))
        count += len(chosen)
    return places[:count], factor[:count]


def _thin(joint: Tensor, draws: Tensor, floor: Tensor) -> Tensor:
    """Keep each candidate with a chance equal to the share of it that earlier candidates leave unexplained."""
    variances = joint.diagonal()
    jitter = 1e-9 * variances.abs() + floor / 4
    fresh = _factored(joint + jitter.diag())[1] - jitter
    return ((fresh > draws * variances) & (fresh > floor)).nonzero()[:, 0]


def _factored(joint: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor, and each variance given the earlier ones. Those are 0 from where the factor fails."""
    root, failed_at = torch.linalg.cholesky_ex(joint)
    order = torch.arange(1, len(joint) + 1, device=joint.device)
    return root, root.diagonal().square().where((failed_at == 0) | (order < failed_at), 0.0)


def nystrom_features(
    kernel: Kernel, sample: Tensor, rank: int, tolerance: float, seed: int
) -> tuple[Tensor, Tensor]:
    """Landmarks (r, columns), and the upper triangular map that whitens the kernel against them."""
    places, factor = pivoted_cholesky(kernel, sample, rank, tolerance, seed)
    identity = torch.eye(len(places), dtype=sample.dtype, device=sample.device)
    return sample[places], torch.linalg.solve_triangular(factor[:, places].triu(), identity, upper=True)


def eigenfeatures(kernel: Kernel, rows: Tensor) -> Tensor:
    """The map (rows, r) from the kernel against `rows` to exact features, orthogonal under their weights."""
    root = rows[:, WEIGHT].sqrt()
    with all_threads(len(rows) ** 3):
        values, vectors = torch.linalg.eigh(kernel.block(rows, rows).mul_(root).mul_(root[:, None]))
    kept = values > _ROUNDING / 10 * values[-1]
    return vectors[:, kept].mul_(root[:, None]).div_(values[kept].sqrt()).flip(1)


def principal_features(
    kernel: Kernel, sample: Tensor, limit: int, tolerance: float, machine: Machine
) -> tuple[Expansion, float]:
    """The fewest features, up to `limit`, that leave `tolerance` of the trace, and the share they do leave.

    A tolerance of 0 asks for machine precision. The result depends only on the sample's distinct values
    and their weights, so frequency weights give the same features as repeated rows.
    """
    points = distinct_rows(sample, sorted(kernel.reads))
    if tolerance == 0:
        return _features(kernel, points, eigenfeatures(kernel, points), machine), 0.0
    places, factor = pivoted_cholesky(kernel, points, 2 * limit, tolerance / 10, seed=0)
    values, vectors = torch.linalg.eigh((factor * points[:, WEIGHT]) @ factor.T)
    left = 1 - values.flip(0).cumsum(0) / (points[:, WEIGHT] @ kernel.diagonal(points))
    count = min(int((left > tolerance).sum()) + 1, len(values), limit)
    leading = vectors.flip(1)[:, :count]
    # Fix each direction's sign, so that rounding cannot flip it between runs.
    leading = leading * torch.where(leading.sum(0) < 0, -1.0, 1.0)
    mixing = torch.linalg.solve_triangular(factor[:, places].triu(), leading, upper=True)
    return _features(kernel, points[places], mixing, machine), max(0.0, float(left[count - 1]))


def _features(kernel: Kernel, centres: Tensor, mixing: Tensor, machine: Machine) -> Expansion:
    centres, mixing = map(machine.processes.agreed, (centres, mixing))
    return Expansion.of((Sections(kernel, centres, machine.tile), mixing))


def distinct_rows(sample: Tensor, columns: list[int]) -> Tensor:
    """The distinct values of `columns` in sorted order, with their total weights and zeros elsewhere."""
    group = torch.zeros(len(sample), dtype=torch.long, device=sample.device)
    for column in columns:
        ranks = torch.unique(sample[:, column], return_inverse=True)[1]
        group = torch.unique(group * len(sample) + ranks, return_inverse=True)[1]
    points = sample.new_zeros(int(group.max()) + 1, sample.shape[1])
    for column in columns:
        points[group, column] = sample[:, column]
    points[:, WEIGHT] = points.new_zeros(len(points)).index_add_(0, group, sample[:, WEIGHT])
    return points
