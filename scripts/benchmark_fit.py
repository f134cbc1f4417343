"""Time and peak memory of a fit and a 50-dose curve with bands, each in a fresh process.

python scripts/benchmark_fit.py            the 73,834-birth study
python scripts/benchmark_fit.py growth     rank 512, from 73,834 rows to ten million
python scripts/benchmark_fit.py limits     3,100 counties and 500 covariates
"""

import argparse
import time
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from common import REGISTRY_ROWS, hardware, in_fresh_process, markdown, peak_memory, serve_cell, yardstick

import torchnc
from torchnc.study.findings import cautions

_RANK_512 = {"solver": {"name": "nystrom", "rank": 512}}
SUITES: dict[str, dict[str, dict[str, Any]]] = {
    "main": {
        "default": {},
        "float32": {"fit": {"precision": "float32"}},
        "rank 256": {"fit": {"solver": {"name": "nystrom", "rank": 256}}},
        "linear model": {"fit": {"model": "linear"}},
    },
    "growth": {"rank 512": {"fit": _RANK_512}}
    | {f"{n:,} rows": {"n": n, "fit": _RANK_512} for n in (10 * REGISTRY_ROWS, 10**7)},
    "limits": {"3,100 counties and 500 covariates": {"wide": True}},
}


def measure(cell: dict[str, Any]) -> dict[str, Any]:
    sample = torchnc.simulate.registry(cell.get("n", REGISTRY_ROWS))
    data, roles = sample.data, sample.roles
    if cell.get("wide"):
        random = np.random.default_rng(0)
        noise = pd.DataFrame(random.standard_normal((len(data), 484))).add_prefix("noise")
        data = data.assign(county=random.integers(3100, size=len(data))).join(noise)
        roles = roles | {"covariates": [*roles["covariates"], *noise]}
    start = time.perf_counter()
    study = torchnc.fit(data, **roles, **cell.get("fit", {}))
    fitted = time.perf_counter()
    study.dose_response(np.linspace(1, 40, 50)).to_frame()
    done = time.perf_counter()
    with study.machine.running():
        cautions(replace(study.workspace))  # A copy has not kept the fit's own results.
    checked = time.perf_counter()
    curve = study.dose_response(sample.doses, intervals=False)
    return {
        "rows": len(data),
        "rank": study.workspace.bridge.second.accuracy.rank,
        "fit s": fitted - start,
        "of which checks s": checked - done,
        "curve s": done - fitted,
        "peak GB": peak_memory(),
        "beyond the table GB": peak_memory() - (data.memory_usage().sum() + study.table.values.nbytes) / 1e9,
        "rmse g": float(np.sqrt(np.mean((curve.estimate - sample.truth()) ** 2))),
        "gap to float64": np.nan if "precision" not in cell.get("fit", {}) else _gap(sample, curve),
    }


def _gap(sample: torchnc.simulate.Simulation, curve: torchnc.Curve) -> float:
    exact = torchnc.fit(sample.data, **sample.roles).dose_response(sample.doses)
    return float(np.max(np.abs(curve.estimate - exact.estimate) / exact.std_error))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suite", nargs="?", default="main", choices=SUITES)
    cells, t0 = SUITES[parser.parse_args().suite], yardstick()
    table = pd.DataFrame([{"fit": name, **in_fresh_process(__file__, cell)} for name, cell in cells.items()])
    table.insert(6, "fit T0", table["fit s"] / t0)
    table.insert(7, "curve T0", table["curve s"] / t0)
    print(f"{hardware()}; T0 = {t0:.2f} s\n\n{markdown(table.dropna(axis=1, how='all'))}")


if __name__ == "__main__":
    serve_cell(measure)
    main()
