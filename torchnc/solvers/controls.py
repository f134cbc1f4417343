"""Least squares on a constant and some controls, with nothing to tune."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchnc.core.rows import Rows
from torchnc.core.transfers import on_device
from torchnc.kernels.basis import Basis, Levels, Ones
from torchnc.solvers.design import Design, Term
from torchnc.solvers.gram import gram_matrix
from torchnc.solvers.ridge import Factor, Ridge, for_solving
from torchnc.solvers.within import within_groups


def control_sums(controls: Sequence[Basis], rows: Rows, targets: Basis) -> tuple[Design, Tensor]:
    """The design, and its sums with the targets' after them, within any groups."""
    design = Design.of([Term("controls", (Ones(), *(basis for basis in controls if basis.width)))])
    (gram,) = for_solving(within_groups(gram_matrix(design, rows, targets)[0], design, rows, targets))
    return design, gram


def control_factor(design: Design, gram: Tensor, rows: Rows, penalty: float) -> Factor:
    """One-hot levels are orthogonal already, so the column with the most of them needs no factorisation."""
    features = design.features
    width = sum(design.widths)
    levels = [f for f in features if isinstance(f.basis, Levels) and not rows.groups]
    widest = max(levels, key=lambda f: f.width, default=features[0])
    wide = on_device([f is widest for f in features for _ in range(f.width)], gram.device, torch.bool)
    return Ridge.of(gram[:width, :width], wide, diagonal=True).factor(gram.new_full((width,), penalty))
