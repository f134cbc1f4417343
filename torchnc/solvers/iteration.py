"""Preconditioned conjugate gradients for many right-hand sides, stopped on each one's true residual."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

import torch
from torch import Tensor

from torchnc.core.errors import ConvergenceError
from torchnc.core.progress import expect, progress

Map = Callable[[Tensor], Tensor]

_LEAST_SHARE = 0.01
"""Of a right-hand side that M removes whole, such as a constant, only rounding is left to measure against."""


@dataclass(frozen=True, eq=False)
class Solution:
    values: Tensor
    image: Tensor
    """E · values."""
    iterations: int
    residual: float


def conjugate_gradients(
    remainder: Map,
    preconditioner: Map,
    rhs: Tensor,
    weights: Tensor,
    tolerance: float,
    max_iterations: int,
    start: Tensor | None = None,
    rough: Map | None = None,
    roughness: float = math.inf,
) -> Solution:
    """Solve (M⁻¹ + E)(x − start) = rhs − E·start, with E the `remainder` and M the `preconditioner`.

    Both are symmetric and positive semi-definite under the row `weights`, (n, 1); `rhs` is (n, k). M⁻¹ is never
    applied, since M⁻¹ of each search direction is known from the recurrence, so M may be singular. A column is
    done when its residual ρ, recomputed from x, has ‖ρ‖_M ≤ tolerance · max(‖rhs‖_M, ‖start‖). That norm
    bounds the error in x.

    `rough` is a cheaper E for the first round of iterations, whose error is at most `roughness` times its
    argument. If that round changes x so little that the error cannot matter, its products also give the
    change in E·x.
    """

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return (weights * a * b).sum(0)

    first = preconditioner(rhs)
    origin = torch.zeros_like(rhs) if start is None else start
    least = _LEAST_SHARE**2 * inner(rhs, rhs) if start is None else inner(start, start)
    scale = torch.maximum(inner(rhs, first), least).clamp_min(1e-300)
    # x = origin + M·lifted
    # Starting from M·rhs also clears the residual of the large part that M removes, whose rounding would hide it.
    lifted, values = (rhs.clone(), first) if start is None else (torch.zeros_like(rhs), start)
    image = remainder(values)
    iterations = 0
    previous = math.inf
    bar = progress(count(1), "Conjugate gradients", unit="pass")
    steps = iter(bar)
    while True:
        residual = rhs - lifted - image
        direction = preconditioner(residual)
        energy = inner(residual, direction)
        worst = _worst(energy, scale)
        if worst <= tolerance:
            return Solution(values, image, iterations, worst)
        if iterations >= max_iterations or not worst < previous:
            reason = "ran out of iterations" if iterations >= max_iterations else "stopped improving"
            raise ConvergenceError(
                f"Conjugate gradients {reason} after {iterations} iterations, at a relative residual of "
                f"{worst:.1e} against a tolerance of {tolerance:.1e}. Raise the preconditioner's rank, "
                "max_iterations or tolerance in solver=torchnc.CG(...), or use larger penalties."
            )
        # Aim a little lower than needed, so that the true residual passes the first time.
        goal = (0.5 * tolerance if rough is None else max(0.5 * tolerance, 1e-5 * worst)) ** 2 * scale
        search = residual.clone()
        active = (energy > goal).nonzero()[:, 0]
        done = iterations
        while len(active) and iterations < max_iterations:
            iterations = next(steps)
            step = search[:, active] + (rough or remainder)(direction[:, active])
            curvature = inner(direction[:, active], step)
            length = torch.where(curvature > 0, energy[active] / curvature, 0.0)
            lifted[:, active] += length * search[:, active]
            residual[:, active] -= length * step
            preconditioned = preconditioner(residual[:, active])
            new_energy = inner(residual[:, active], preconditioned)
            direction[:, active] = preconditioned + new_energy / energy[active] * direction[:, active]
            search[:, active] = residual[:, active] + new_energy / energy[active] * search[:, active]
            energy[active] = new_energy
            active = active[(new_energy > goal[active]) & (curvature > 0)]
            expect(bar, done + _passes(iterations - done, worst, _worst(energy, scale), tolerance))
        change = origin + preconditioner(lifted) - values
        slight = roughness * float((inner(change, change) / scale).max().sqrt()) <= 0.25 * tolerance
        values = values + change
        image = rhs - lifted - residual if rough and slight else remainder(values)
        previous = worst if rough is None else math.inf
        rough = None


def _worst(energy: Tensor, scale: Tensor) -> float:
    return float((energy / scale).max().clamp_min(0).sqrt())


def _passes(taken: int, start: float, now: float, tolerance: float) -> int:
    """How many it will take in all, if the residual goes on falling at its rate so far. 0 if it has not fallen."""
    if not now < start:
        return 0
    return math.ceil(taken * math.log(start / tolerance) / math.log(start / max(now, tolerance)))
