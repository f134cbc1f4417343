"""Small tables and rows that several test files share."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from torchnc.core.columns import CLUSTER, COPIES, POSITION, RESERVED, WEIGHT

REFERENCE = Path(__file__).parent / "reference"
EXPECTED = json.loads((REFERENCE / "expected.json").read_text())
REAL = Path(__file__).parents[2] / "shared" / "data"
ROLES = {
    "outcome": "y",
    "treatment": "d",
    "nc_treatment": ["z"],
    "nc_outcome": ["w"],
    "covariates": ["x"],
    "modifiers": ["v", "group"],
}
DOSES = [-1.0, 0.0, 1.0]
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo", "OMP_NUM_THREADS": "1"}
"""The environment of processes that work together. Two cannot share a GPU, so a lone one is hidden."""
if torch.cuda.device_count() == 1:
    LOOPBACK["CUDA_VISIBLE_DEVICES"] = ""


def real(name):
    if not (REAL / name).exists():
        pytest.skip(f"{name} is other people's data, and is not beside this checkout")
    return REAL / name


def catheter():
    """The right heart catheterisation study, with the roles of its published analysis."""
    data = pd.read_csv(real("rhc.csv.gz"), keep_default_na=False)
    data["wt0"] = data.wtkilo1 == 0
    covariates = (
        "age edu das2d3pc surv2md1 aps1 scoma1 wtkilo1 temp1 meanbp1 resp1 hrt1 wblc1 sod1 pot1 crea1 bili1 alb1 "
        "cardiohx chfhx dementhx psychhx chrpulhx renalhx liverhx gibledhx malighx immunhx transhx amihx dnr1 "
        "resp card neuro gastr renal meta seps trauma ortho sex race income ninsclas cat1 cat2 ca wt0"
    )
    roles = {"outcome": "t3d30", "treatment": "swang1", "covariates": covariates.split()}
    roles |= {"nc_treatment": ["pafi1", "paco21"], "nc_outcome": ["ph1", "hema1"]}
    return data, roles


def table(n=240, seed=0):
    """Confounded rows, with a numeric and a text modifier."""
    random = np.random.default_rng(seed)
    u, x, v = random.standard_normal((3, n))
    second = random.random(n) < 0.45
    z, w = random.normal(u, 0.5), random.normal(u + 0.3 * x, 0.5)
    d = random.normal(0.6 * u + 0.2 * z, 1)
    y = random.normal(5 + np.sin(d) + 0.5 * d * second + 0.3 * d * v + u + np.cos(x), 0.5)
    return pd.DataFrame({"y": y, "d": d, "z": z, "w": w, "x": x, "v": v, "group": np.where(second, "b", "a")})


def encoded(columns, weights=None, device="cpu"):
    """A table in the encoded layout, from a matrix of the user's columns."""
    values = np.zeros((len(columns), RESERVED + columns.shape[1]))
    values[:, RESERVED:] = columns
    values[:, WEIGHT] = values[:, COPIES] = 1 if weights is None else weights
    values[:, POSITION] = values[:, CLUSTER] = np.arange(len(columns))
    return torch.as_tensor(values, device=device)


def assert_same_curve(curve, other, tolerance, errors=None):
    np.testing.assert_allclose(curve.estimate, other.estimate, rtol=0, atol=tolerance)
    np.testing.assert_allclose(curve.std_error, other.std_error, rtol=0, atol=errors or tolerance)
