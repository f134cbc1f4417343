"""The sizes between which a table is accepted."""

MIN_ROWS = 20
"""Kept rows, counting frequency weights."""
MIN_CLUSTERS = 10
MAX_COLUMNS = 2_000
MAX_LEVELS = 5_000
"""Levels in one column."""
MAX_TOTAL_LEVELS = 8_000
"""Levels in all columns together."""
MAX_MAGNITUDE = 1e100
MAX_COPIES = 1e13
"""The sum of the frequency weights."""
