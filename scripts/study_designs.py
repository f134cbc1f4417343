"""Bias, coverage and width for case-control studies, ratios, late entry, series and two-way designs.

OMP_NUM_THREADS=1 python scripts/study_designs.py [--seeds 200] [--workers 2] [--only WORD ...]

Ratios are judged on the log scale. Bias is in standard errors.
"""

import argparse
import warnings
from functools import partial
from multiprocessing import get_context

import numpy as np
import pandas as pd
from common import hardware, markdown

import torchnc
from torchnc import simulate

RATIOS = {
    "odds ratio": partial(simulate.rare_cases, 10_000),
    "rate ratio": simulate.event_counts,
    "hazard ratio": partial(simulate.hazards, 10_000),
    "case-control": simulate.case_control,
    "matched 1:2": partial(simulate.case_control, matched=2),
}
PUBLISHED = {"Test-negative": simulate.test_negative, "Rate ratio": simulate.rate_ratio}
CURVES = {
    "late entry": simulate.late_entry,
    "informative entry": partial(simulate.late_entry, informative=True),
    "one series": simulate.series,
    "ten series": partial(simulate.series, 5000, count=10),
    "two-way": simulate.panel,
}
CELLS = [
    *((name, "none", model) for name in PUBLISHED for model in ("linear", "flexible")),
    *(
        (name, *cell)
        for name in RATIOS | CURVES
        for cell in (("linear", "linear"), ("linear", "flexible"), ("register", "flexible"))
        if "entry" not in name or "flexible" in cell  # A risk is not a straight line.
    ),
    *((name, "register, flag", "flexible") for name in RATIOS),
]


def measure(job: tuple[tuple[str, str, str], int]) -> dict[str, float]:
    (name, confounding, model), seed = job
    shape = {"register": True} if "register" in confounding else {}
    sample = (RATIOS | PUBLISHED | CURVES)[name](seed=seed, **shape)
    truth = sample.truth()
    data = sample.data
    if "flag" in confounding:
        data = data.assign(w=data.w > data.w.quantile(0.85))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", torchnc.TorchncWarning)
        study = torchnc.fit(data, **sample.roles, model=model)
        if name in CURVES:
            curve = study.dose_response([0, 1], **({"at_time": 5} if "entry" in name else {}))
            _, row = curve
            levels = {
                "a risk's coverage": float(row.lower < truth[1] < row.upper) if curve.is_risk else np.nan
            }
            curve = curve.versus(0)
            truth = truth - truth[0]
        else:
            levels = {"a risk's coverage": np.nan}
            curve = study.ratios([0, 1], reference=0)
    _, row = curve
    scale = np.log if curve.scale == "ratio" else float
    return {
        "error": scale(row.estimate) - scale(truth[1]),
        "standard error": row.std_error / (row.estimate if curve.scale == "ratio" else 1),
        "coverage": float(row.lower < truth[1] < row.upper),
        "width": scale(row.upper) - scale(row.lower),
        "rejected": float(any(x.category is torchnc.MisfitWarning for x in caught)),
        **levels,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--only", nargs="+", default=[""], help="the cells whose words hold one of these")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    print(f"Study designs, {options.seeds} seeds ({hardware()})\n")
    cells = [cell for cell in CELLS if any(word in " ".join(cell) for word in options.only)]
    with get_context("spawn").Pool(options.workers) as pool:
        for cell in cells:
            found = pd.DataFrame(pool.map(measure, [(cell, seed) for seed in seeds]))
            errors = found.pop("error")
            row = dict(zip(("design", "confounding", "model"), cell, strict=True))
            row |= {
                "bias": errors.mean() / found["standard error"].mean(),
                "SD": errors.std(),
                **found.mean(),
            }
            lines = markdown(pd.DataFrame([row])).splitlines()
            print(*lines[0 if cell == cells[0] else 2 :], sep="\n", flush=True)


if __name__ == "__main__":
    main()
