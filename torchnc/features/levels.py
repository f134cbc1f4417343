"""Covariates with many levels, such as hospitals, and when the levels are too small to adjust for."""

from torchnc.core.columns import Layout
from torchnc.core.errors import DataError
from torchnc.core.rows import Rows
from torchnc.features.linear import degrees

# A level's effect takes up a row's worth of the residuals. With smaller levels, intervals are too narrow.
_MANY = 50
_ROWS_A_LEVEL = 5


def refuse_small_levels(layout: Layout, rows: Rows) -> None:
    wide = [column for column in layout.covariates if len(column.levels) >= _MANY]
    if _ROWS_A_LEVEL * degrees(wide) <= rows.weight:
        return
    widest = max(wide, key=lambda column: len(column.levels))
    raise DataError(
        f"Column {widest.name!r} has {len(widest.levels):,} levels for {rows.weight:,.0f} rows, and covariates need "
        f"{_ROWS_A_LEVEL} rows a level on average. To compare rows within its levels, give within={widest.name!r} "
        "in place of the covariate. Otherwise merge its levels."
    )
