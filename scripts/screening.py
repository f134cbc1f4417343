"""How often the estimate after screening holds the truth, and how often screening says that no pair is valid.

OMP_NUM_THREADS=1 python scripts/screening.py [--seeds 300] [--workers 2] [--only WORD ...]
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from multiprocessing import get_context

import pandas as pd
from common import hardware, markdown

import torchnc
from torchnc import simulate
from torchnc.simulate.screening import FAULTS, SHAPES

NAMED = "Invalid Z, W named"
DESIGNS: dict[tuple[str, int], Callable[..., simulate.Simulation]] = {
    ("Screening", 1000): simulate.candidates,
    **{(name, n): simulate.invalid_z for name in (NAMED, "Invalid Z") for n in (1000, 2000, 5000)},
    **{(shape, 4000): partial(simulate.bent_candidates, shape=shape) for shape in SHAPES},
    **{
        (f"no pair: {fault}", n): partial(simulate.no_valid_pair, fault=fault)
        for fault in FAULTS
        for n in (1000, 5000)
    },
}


def measure(job: tuple[tuple[str, int], int]) -> dict[str, float]:
    (name, n), seed = job
    sample = DESIGNS[name, n](n, seed)
    named = {"nc_outcome": "c11"} if name == NAMED else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchnc.TorchncWarning)
        found = torchnc.screen_controls(sample.data, **sample.roles, **named)
        figures = {"no valid pair": float(not found.valid)}
        for model in ("flexible", "linear") if found.valid and "no pair" not in name else ():
            _, row = torchnc.fit(sample.data, **found.roles, model=model).dose_response([0, 1]).versus(0)
            truth = sample.truth()[1]
            figures |= {
                f"{model} covers": float(row.lower < truth < row.upper),
                f"{model} error": abs(row.estimate - truth),
                f"{model} width": row.upper - row.lower,
            }
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--only", nargs="+", default=[""], help="the designs whose names hold one of these")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    rows = []
    with get_context("spawn").Pool(options.workers) as pool:
        for name, n in (key for key in DESIGNS if any(word in key[0] for word in options.only)):
            found = pd.DataFrame(pool.map(measure, [((name, n), seed) for seed in seeds]))
            rows.append({"design": name, "rows": n, **found.mean()})
    print(f"Screening, {options.seeds} seeds ({hardware()})\n\n{markdown(pd.DataFrame(rows))}")


if __name__ == "__main__":
    main()
