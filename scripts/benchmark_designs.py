"""The time of each study design, beside that of the plain fit to the same table.

python scripts/benchmark_designs.py [--rows 73834 738340] [--only WORD ...]
"""

import argparse
import time
import warnings
from functools import partial
from typing import Any

import pandas as pd
from common import REGISTRY_ROWS, hardware, markdown, yardstick

import torchnc
from torchnc import simulate

DESIGNS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "odds ratio": (simulate.rare_cases, ()),
    "rate ratio": (simulate.event_counts, ()),
    "hazard ratio": (simulate.hazards, ()),
    "case-control": (simulate.case_control, ("case_control",)),
    "matched 1:2": (partial(simulate.case_control, matched=2), ("case_control", "within")),
    "late entry": (simulate.late_entry, ("entry",)),
    "one series": (simulate.series, ("time",)),
    "100 series": (partial(simulate.series, count=100), ("time", "cluster")),
    "two-way": (simulate.panel, ("within", "cluster")),
}
"""Each with the keywords that the plain fit leaves out."""


def seconds(data: pd.DataFrame, roles: dict[str, Any], ratios: bool) -> float:
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=torchnc.TorchncWarning):
        study = torchnc.fit(data, **roles)
        if ratios:
            study.ratios()
        else:
            study.dose_response(**({"at_time": 5} if "event" in roles else {}))
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, nargs="+", default=[REGISTRY_ROWS, 10 * REGISTRY_ROWS])
    parser.add_argument("--only", nargs="+", default=[""], help="the designs whose names hold one of these")
    options = parser.parse_args()
    warm = simulate.case_control(2000)
    seconds(warm.data, warm.roles, True)
    rows = []
    for name in (name for name in DESIGNS if any(word in name for word in options.only)):
        design, keywords = DESIGNS[name]
        row: dict[str, Any] = {"design": name}
        for n in options.rows:
            sample = design(n, register=True)
            ratios = "ratio" in name or "case_control" in keywords
            row[f"{n:,} rows, s"] = seconds(sample.data, sample.roles, ratios)
            plain = sample.data.drop(columns="joined", errors="ignore")
            row[f"plain, {n:,} rows, s"] = seconds(plain, sample.roles | dict.fromkeys(keywords), False)
        rows.append(row)
    print(f"Study designs ({hardware()}; T₀ = {yardstick():.2f} s)\n\n{markdown(pd.DataFrame(rows))}")


if __name__ == "__main__":
    main()
