"""The fast solver against the exact ones.

python scripts/benchmark_exact.py dense    Nyström's default rank against cholesky, on 4,000 rows
python scripts/benchmark_exact.py paper    the paper's model on 73,834 rows: cg, each rank, and split by year
python scripts/benchmark_exact.py paper --centre    the same fits about the outcome's mean
"""

import argparse
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import hardware, markdown, peak_memory, yardstick

import torchnc
from torchnc import simulate


def dense() -> None:
    rows = []
    for design in (simulate.registry, simulate.cosine, simulate.demand):
        sample = design(4000)
        fast, exact = (
            torchnc.fit(sample.data, **sample.roles, solver=name) for name in ("nystrom", "cholesky")
        )
        gap = np.subtract(
            *(study.dose_response(sample.doses, intervals=False).estimate for study in (fast, exact))
        )
        spread = sample.data[sample.roles["outcome"]].std()
        rows.append(
            {
                "design": design.__name__,
                "rank": fast.solver.rank,
                "gap, outcome s.d.": abs(gap).max() / spread,
            }
        )
    print(markdown(pd.DataFrame(rows)))


def paper(centre: bool) -> None:
    sample = simulate.registry()
    curves = {}
    rows = []

    def timed(name: str, tables: list[pd.DataFrame], **options: Any) -> torchnc.Study:
        start = time.perf_counter()
        studies = [
            torchnc.fit(data, **sample.roles, model="paper", centre=centre, **options) for data in tables
        ]
        curves[name] = np.mean(
            [s.dose_response(sample.doses, intervals=False).estimate for s in studies], axis=0
        )
        bridge = studies[0].workspace.bridge
        seconds = time.perf_counter() - start
        steps = f"{bridge.first.accuracy.iterations} and {bridge.second.accuracy.iterations}"
        gap = np.abs(curves[name] - curves["cg"]).max()
        rows.append(
            {
                "fit": name,
                "seconds": seconds,
                "iterations": steps,
                "peak GB so far": peak_memory(),
                "gap to cg": gap,
            }
        )
        return studies[0]

    exact = timed("cg", [sample.data], solver="cg")
    for rank in (256, 512, 1024, 2048):
        timed(f"rank {rank}", [sample.data], solver=torchnc.Nystrom(rank), penalties=exact.penalties)
    timed("cg by year", [part for _, part in sample.data.groupby("year")], solver="cg")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        timed("auto", [sample.data])
    table = pd.DataFrame({"dose": sample.doses, "truth": sample.truth(), **curves})
    print(
        f"T0 = {yardstick():.2f} s; {exact.penalties}\n\n{markdown(pd.DataFrame(rows))}\n\n{markdown(table)}\n"
    )
    print(*(f"auto warned: {item.message}" for item in caught), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("which", choices=("dense", "paper"))
    parser.add_argument(
        "--centre", action="store_true", help="fit the paper's model about the outcome's mean"
    )
    options = parser.parse_args()
    print(hardware(), end="\n\n")
    if options.which == "dense":
        dense()
    else:
        paper(options.centre)
