"""A commented config to start from, written from a file's columns."""

import os
from pathlib import Path

from torchnc.core.errors import DataError
from torchnc.tables.cleaning.preview import Profile, profile

_BODY = """\
# Give the roles below, using the columns listed at the end. Then: torchnc run THIS_FILE
data = {data}

outcome = ""       # A number, or a 0/1 flag.
treatment = ""     # A dose, a flag or levels.
nc_treatment = []  # Tied to the confounder, and affecting the outcome only through the treatment.
nc_outcome = []    # Tied to the confounder, and affected by neither the treatment nor nc_treatment.
covariates = []    # Measured confounders. Leave out whatever the treatment may affect.
modifiers = []     # Covariates that the effect may vary with.
categorical = []   # Columns of numbers that are codes. Text columns need no mention.

# candidates = []         # Possible negative controls, for a screening to choose from.
# doses = [0, 5, 10, 20]  # By default, a grid over the observed ones.
# reference = 0           # The dose that contrasts are taken against.
# model = "flexible"      # Or "paper" or "linear".
# event = "column"        # The outcome is a time, and this says how it ended. Give at_time too.
# censored = ["Alive"]    # The event's values that mean censored, unless it is plainly 0/1.
# person_time = "column"  # The outcome is a count, and curves are rates.
# within = "column"       # Compare rows only within its groups, such as siblings.
# imputed = ".imp"        # The rows are stacked imputations, which this column numbers.
# subgroups = "column"    # Fit each of its levels separately.
# small_cells = 10        # Smaller counts are kept out of the results.

# missing_codes = {{column = [99]}}  # A row with any missing value is dropped.
# allowed = {{column = {{at_most = 999}}}}  # Also says that a value such as 999 is real.
# filters = {{column = {{at_least = 18}}}}
# labels.column = {{1 = "yes", 2 = "no"}}
# derived.new_flag.when = {{column = {{below = 2500}}}}

# [[effects]]
# by = "modifier"

# [[alternatives]]
# without = ["covariate"]

# The file's columns, over all of its rows:
"""


def write_starter(data: Path, target: Path) -> None:
    """Write a config for `data` to `target`, which must not exist."""
    columns, sheet = profile(data)
    try:
        location = os.path.relpath(data.expanduser().resolve(), target.resolve().parent)
    except ValueError:  # They are on different drives.
        location = str(data.resolve())
    source = quoted(Path(location).as_posix()) + (f"\nreading.sheet = {quoted(sheet)}" if sheet else "")
    text = _BODY.format(data=source) + "".join(f"#   {quoted(c.name)}  {_described(c)}\n" for c in columns)
    try:
        with target.open("x", encoding="utf-8", errors="replace") as file:
            file.write(text)
    except FileExistsError:
        raise DataError(f"{str(target)!r} exists, and is left alone. Name another with --out.") from None
    except OSError as error:
        raise DataError(
            f"Cannot write {str(target)!r}: {error.strerror}. Name another with --out."
        ) from error


def quoted(text: str) -> str:
    """`text` as a TOML string on one line."""
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in escaped) + '"'


def _described(column: Profile) -> str:
    """A column's kind. No value is quoted, since a report holds its config."""
    distinct = len(column.values)
    if not distinct:
        return "empty"
    words = ["numbers" if 2 * column.numbers > column.present else "text"]
    words += ["constant"] if distinct == 1 else [f"{distinct} values"] if distinct <= column.FEW else []
    words += ["with value labels"] if column.labelled else []
    return ", ".join(words + (["some missing"] if column.present < column.rows else []))
