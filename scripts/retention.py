"""The mean squared error on the grade retention benchmark of Mastouri and others (2021).

    python scripts/retention.py path/to/retention.csv path/to/retention_truth.csv

The samples are in the GitHub repository yuchen-zhu/kernel_proxies, as data/sim_1d_no_x/main_edu_IM_80_seed*.npz. The
first file stacks their training rows with a dose between -0.1 and 2, in the columns sample, y, d, z0 to z3 and w0 to
w2. The second has a dose and the true mean in each row.
"""

import argparse
import warnings
from pathlib import Path

import pandas as pd
from common import hardware, markdown

import torchnc

ROLES = {
    "outcome": "y",
    "treatment": "d",
    "nc_treatment": ["z0", "z1", "z2", "z3"],
    "nc_outcome": ["w0", "w1", "w2"],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("samples", type=Path)
    parser.add_argument("truth", type=Path)
    options = parser.parse_args()
    doses, truth = pd.read_csv(options.truth).to_numpy().T
    warnings.simplefilter("ignore", torchnc.TorchncWarning)
    found = []
    for _, data in pd.read_csv(options.samples).groupby("sample"):
        for model in ("flexible", "linear"):
            curve = torchnc.fit(data, **ROLES, model=model).dose_response(doses).to_frame()
            covered = (curve.lower <= truth) & (truth <= curve.upper)
            error = curve.estimate - truth
            found.append({"model": model, "mse": (error**2).mean(), "coverage": covered.mean()})
    print(f"{hardware()}\n\n{markdown(pd.DataFrame(found).groupby('model').mean().reset_index())}")


if __name__ == "__main__":
    main()
