"""Time reading and encoding one table in each format, at two sizes. Ten times the rows may take 11 times as long."""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat

from torchnc.tables import Roles, load_table

ROLES = Roles.of(
    outcome="y", treatment="d", nc_treatment="z", nc_outcome="w", covariates=["x", "age", "town"]
)
WRITERS: dict[str, Callable[[pd.DataFrame, str], object]] = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "csv.gz": lambda frame, path: frame.to_csv(
        path, index=False, compression={"method": "gzip", "compresslevel": 1}
    ),
    "comma.csv": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "dta.zip": lambda frame, path: frame.to_stata(path, write_index=False),
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, engine="xlsxwriter"),
}
SMALLER = {"xlsx": 10}
"""A sheet holds at most a million rows."""


def table(rows: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.standard_normal((rows, 5)), columns=[*"ydzwx"]).round(
        {"y": 1, "d": 2, "z": 4}
    )
    return frame.assign(age=random.integers(15, 50, rows), town=random.choice([*"abcdefgh"], rows))


def seconds(suffix: str, rows: int, folder: str) -> float:
    """Processor time, the best of three."""
    path = Path(folder, f"rows.{suffix}")
    WRITERS[suffix](table(rows), str(path))
    times = []
    for _ in range(3):
        start = time.process_time()
        load_table(path, ROLES)
        times.append(time.process_time() - start)
    path.unlink()
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=200_000, help="the smaller size")
    parser.add_argument("--formats", nargs="+", default=list(WRITERS), choices=WRITERS)
    asked = parser.parse_args()
    worst = 0.0
    with tempfile.TemporaryDirectory() as folder:
        for suffix in asked.formats:
            rows = asked.rows // SMALLER.get(suffix, 1)
            small, large = (seconds(suffix, count, folder) for count in (rows, 10 * rows))
            print(
                f"{suffix:10}{rows:>10,} rows {small:6.2f} s, ten times as many {large:6.2f} s: {large / small:4.1f}",
                flush=True,
            )
            worst = max(worst, large / small)
    sys.exit(worst > 11)


if __name__ == "__main__":
    main()
