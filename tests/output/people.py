"""A small simulated table with a known linear effect, and readers of a report's files."""

import io

import numpy as np
import pandas as pd
from matplotlib.image import imsave

import torchnc

ROLES = {"outcome": "y", "treatment": "d", "nc_treatment": "z", "nc_outcome": "w", "covariates": ["x"]}


def people(n=400, seed=0):
    random = np.random.default_rng(seed)
    u, x = random.normal(size=(2, n))
    z, w, noise, push = random.normal(size=(4, n)) / 2
    d = np.clip(np.rint(4 + u + 2 * push + z), 1, 7)
    columns = {"y": 50 + 2 * d + 3 * u + x + noise, "d": d, "z": u + z, "w": u + w, "x": x}
    return pd.DataFrame(columns).round(4).assign(g=random.choice(["a", "b"], n))


def linear(data, **changes):
    return torchnc.fit(data, **{**ROLES, "model": "linear", **changes})


def contents_of(folder):
    """The bytes of each visible file."""
    return {p.name: p.read_bytes() for p in folder.iterdir() if p.is_file() and not p.name.startswith(".")}


def dot():
    """A PNG file that takes no time to draw."""
    file = io.BytesIO()
    imsave(file, [[0.0]])
    return file.getvalue()
