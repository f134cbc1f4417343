"""Coverage on tables rebuilt from the right heart catheterisation study, whose two W are jointly weak.

    python scripts/catheter.py path/to/rhc.csv [--seeds N] [--model NAME]

The file is the SUPPORT study's (Connors et al. 1996), as in the GitHub repository THOMASELOVE/500-data. Linear
two-stage least squares is fitted to it. Each seed then flips the sign of each row's residuals in both stages by
one coin, and rebuilds W and the outcome, so the linear estimate is the true effect.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import hardware, markdown

import torchnc

Z = ["pafi1", "paco21"]
W = ["ph1", "hema1"]
NUMBERS = (
    "age edu das2d3pc surv2md1 aps1 scoma1 wtkilo1 temp1 meanbp1 resp1 hrt1 wblc1 sod1 pot1 crea1 bili1 alb1 "
    "cardiohx chfhx dementhx psychhx chrpulhx renalhx liverhx gibledhx malighx immunhx transhx amihx"
)
LABELS = "dnr1 resp card neuro gastr renal meta seps trauma ortho sex race income ninsclas cat1 cat2 ca"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("path", type=Path)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--model", default="flexible")
    options = parser.parse_args()
    raw = pd.read_csv(options.path).fillna({"cat2": "none"})
    x = raw[NUMBERS.split()].join(pd.get_dummies(raw[LABELS.split()], drop_first=True, dtype=float))
    x["no_weight"] = 1.0 * (raw.wtkilo1 == 0)
    data = x.join(raw[Z]).assign(d=1.0 * (raw.swang1 == "RHC"))
    shared = np.c_[data.d, np.ones(len(x)), x]
    w = raw[W].to_numpy()
    y = raw.t3d30.to_numpy()
    first = np.c_[shared, raw[Z]]
    predicted = first @ np.linalg.lstsq(first, w)[0]
    coefficients = np.linalg.lstsq(np.c_[shared, predicted], y)[0]
    truth = coefficients[0]
    fitted = np.c_[shared, predicted] @ coefficients
    roles = {"outcome": "y", "treatment": "d", "nc_treatment": Z, "nc_outcome": W, "covariates": list(x)}
    found = []
    for seed in range(options.first_seed, options.first_seed + options.seeds):
        signs = np.random.default_rng(seed).choice([-1, 1], len(data))
        data[W] = predicted + signs[:, None] * (w - predicted)
        data["y"] = fitted + signs * (y - fitted)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", torchnc.TorchncWarning)
            study = torchnc.fit(data, **roles, model=options.model)
        row = study.dose_response([0, 1]).versus(0).to_frame().iloc[1]
        found.append({**row, "robust": truth in study.robust_contrast(1, 0)})
    rows = pd.DataFrame(found)
    summary = {
        "seeds": len(rows),
        "truth": truth,
        "mean": rows.estimate.mean(),
        "sd": rows.estimate.std(),
        "std_error": rows.std_error.mean(),
        "coverage": ((rows.lower <= truth) & (truth <= rows.upper)).mean(),
        "robust": rows.robust.mean(),
    }
    print(f"Catheter, the {options.model} model ({hardware()})\n\n{markdown(pd.DataFrame([summary]))}")


if __name__ == "__main__":
    main()
