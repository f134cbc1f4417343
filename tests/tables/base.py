"""A table in which the effect of dose 12 against dose 8 is 4, and ways to write and to read it."""

import numpy as np
import pandas as pd
import pytest

import torchnc
from torchnc.tables import Recipe, Roles, load_table

N = 600
ROW = np.arange(N)
ROLES = {"outcome": "y", "treatment": "d", "nc_treatment": "z", "nc_outcome": "w", "covariates": ["x"]}


def _base():
    u, x, *e = np.random.default_rng(0).standard_normal((6, N))
    d = 10 + 2 * (u + 0.3 * x + e[0])
    return pd.DataFrame(
        {"y": 100 + d + 4 * u + x + e[1], "d": d, "z": u + e[2] / 2, "w": u + e[3] / 2, "x": x}
    )


BASE = _base().round(4)


def cycle(*values):
    return [values[row % len(values)] for row in ROW]


def read(data, **keywords):
    recipe = Recipe.of({key: keywords.pop(key) for key in Recipe.KEYS if key in keywords})
    return load_table(data, Roles.of(**ROLES | keywords), recipe)


def fit(data, **keywords):
    return torchnc.fit(data, **ROLES | keywords, model="linear", device="cpu")


def effect(study, low=8, high=12):
    return study.dose_response([low, high]).versus(low).estimate[1]


def told(pattern):
    return pytest.warns(torchnc.DataWarning, match=pattern)


def csv(folder, frame, name="rows.csv", **options):
    frame.to_csv(folder / name, **{"index": False} | options)
    return folder / name


def stata(folder, frame, name="rows.dta", **options):
    frame.to_stata(folder / name, **{"write_index": False, "version": 118} | options)
    return folder / name
