"""The effect on the treated, in tables of the 2016 Atlantic Causal Inference Conference's competition.

    python scripts/acic.py path/to/acic_challenge_2016

The folder is that in the Python package causallib, with x.csv and ten files zymu_*.csv. The 58 covariates are real, and
Dorie and others (2019) simulated the treatments and outcomes. A hidden confounder and its two controls are added here.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import hardware, markdown

import torchnc

MODELS = {"default": "flexible", "no search": torchnc.FlexibleModel(search=False), "linear": "linear"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    x = pd.read_csv(folder / "x.csv")
    roles = {"outcome": "y", "treatment": "d", "nc_treatment": "z", "nc_outcome": "w", "covariates": list(x)}
    warnings.simplefilter("ignore", torchnc.TorchncWarning)
    random = np.random.default_rng(0)
    found = []
    for path in sorted(folder.glob("zymu_*.csv")):
        given = pd.read_csv(path)
        treated = given.z == 1
        u = random.normal(0.8 * treated)
        y = given.y1.where(treated, given.y0) + 2 * u
        data = x.assign(y=y, d=given.z, z=random.normal(u, 0.6), w=random.normal(u, 0.6))
        truth = (given.mu1 - given.mu0)[treated].mean()
        for name, model in MODELS.items():
            study = torchnc.fit(data, **roles, model=model)
            row = study.dose_response([0, 1], treated_at=1).versus(0).to_frame().iloc[1]
            covered = row.lower <= truth <= row.upper
            found.append({"model": name, "mse": (row.estimate - truth) ** 2, "coverage": covered})
    means = pd.DataFrame(found).groupby("model", sort=False).mean()
    print(
        f"{hardware()}\n\n{markdown(means.assign(error=means.mse**0.5)[['error', 'coverage']].reset_index())}"
    )


if __name__ == "__main__":
    main()
