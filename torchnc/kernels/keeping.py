"""A function's values on known rows, kept so that later passes need not compute them."""

from torchnc.core.columns import POSITION
from torchnc.core.rows import Rows
from torchnc.kernels.basis import Basis, Lookup

_KEPT_BYTES = 2**27
"""Values for each row are kept up to this size, and beyond it are computed again on each pass."""


def kept(function: Basis, rows: Rows, footprint: int) -> Basis:
    """`function` on this process's rows: its values, if they are small enough to keep."""
    if not 0 < 8 * rows.local_count * function.width <= min(_KEPT_BYTES, rows.machine.budget / 8):
        return function
    return Lookup(rows.map(lambda block: block[:, POSITION].clone()), rows.map(function, footprint))
