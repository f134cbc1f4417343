"""How often falsification rejects where there is no bias, and how often a calibrated interval holds the truth.

OMP_NUM_THREADS=1 python scripts/controls.py [--seeds 400] [--workers 2]
"""

import argparse
import warnings
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
from common import hardware, markdown

import torchnc

DESIGNS: dict[str, dict[str, Any]] = {
    "no bias, 15 numbers": {"n": 2000, "bias": 0},
    "no bias, 15 numbers, seasons and an age": {"n": 2000, "bias": 0, "bent": True},
    "no bias, 50 risks of 2%": {"n": 2000, "bias": 0, "count": 50, "risk": 0.02},
    "no bias, 3 risks of 10%, each with 30% missing": {
        "n": 2000,
        "bias": 0,
        "count": 3,
        "risk": 0.1,
        "missing": 0.3,
    },
    **{f"{count} numbers": {"count": count} for count in (5, 15, 50)},
    "15 risks of 5%": {"risk": 0.05},
}


def measure(job: tuple[dict[str, Any], int]) -> dict[str, float]:
    design, seed = job
    sample = torchnc.simulate.controls(seed=seed, **design)
    reference, treated = sample.truth()
    scale, truth = ("ratio", treated / reference) if "risk" in design else ("difference", treated - reference)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchnc.TorchncWarning)
        study = torchnc.fit(sample.data, **sample.roles)
        usual = study.dose_response([0, 1]).versus(0, scale).to_frame().iloc[1]
    table = study.falsification(1, reference=0, scale=scale)
    found = {
        "joint test rejects": float(table.joint.p_value < 0.05),
        "a control's test rejects": np.mean(table["p_value"].dropna() < 0.05),
        "uncalibrated covers": float(usual.lower < truth < usual.upper),
    }
    for name, plug_in in (("calibrated", False), ("plug-in", True)):
        try:
            own = study.calibrated(1, reference=0, scale=scale, plug_in=plug_in)
        except torchnc.DataError:  # There are too few controls, or events.
            break
        found |= {
            f"{name} covers": float(own.lower < truth < own.upper),
            f"{name} width": own.upper - own.lower,
        }
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    rows = []
    with get_context("spawn").Pool(options.workers) as pool:
        for name, design in DESIGNS.items():
            found = pd.DataFrame(pool.map(measure, [(design, seed) for seed in seeds]))
            rows.append({"design": name, **found.mean()})
    print(f"Control outcomes, {options.seeds} seeds ({hardware()})\n\n{markdown(pd.DataFrame(rows))}")


if __name__ == "__main__":
    main()
