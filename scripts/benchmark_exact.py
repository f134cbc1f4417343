"""The fast solver against the exact ones.

python scripts/benchmark_exact.py dense    Nyström's default rank against cholesky, on 4,000 rows
python scripts/benchmark_exact.py paper    the paper's model on 73,834 rows: exactly, at a low rank, and by year
python scripts/benchmark_exact.py paper --centre    the same fits about the outcome's mean
"""

import argparse
import time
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
    doses = np.r_[sample.doses, np.linspace(1.1, 39.9, 50 - len(sample.doses))]

    def fit(data: pd.DataFrame, **options: Any) -> torchnc.Study:
        return torchnc.fit(data, **sample.roles, model="paper", centre=centre, **options)

    def estimates(study: torchnc.Study) -> np.ndarray:
        return study.dose_response(sample.doses, intervals=False).estimate

    start = time.perf_counter()
    exact = fit(sample.data)
    fitted = time.perf_counter()
    curve = exact.dose_response(doses).to_frame()[: len(sample.doses)]
    print(f"{exact.solver.name}: fit {fitted - start:.1f} s, curve {time.perf_counter() - fitted:.1f} s")
    print(f"peak {peak_memory():.2f} GB; T0 = {yardstick():.2f} s; {exact.penalties}", end="\n\n")
    table = curve[["dose", "estimate", "std_error"]].assign(truth=sample.truth())
    table["by year"] = np.mean([estimates(fit(part)) for _, part in sample.data.groupby("year")], axis=0)
    table["rank 512"] = estimates(fit(sample.data, solver=torchnc.Nystrom(512)))
    print(markdown(table))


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
