"""A small table of births, and ways to look at what was made of it."""

import dataclasses
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import torch

from torchnc.core.errors import DataError
from torchnc.core.sentences import Sentence
from torchnc.tables import Recipe, Roles, load_table

ROLES = {
    "outcome": "weight",
    "treatment": "cigarettes",
    "nc_treatment": "education",
    "nc_outcome": ["order", "male"],
    "covariates": ["age", "region"],
}


def births(n=120, seed=0):
    random = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "weight": random.normal(3300, 500, n).round(2),
            "cigarettes": random.integers(0, 30, n),
            "education": random.integers(6, 18, n),
            "order": random.integers(1, 6, n),
            "male": random.integers(0, 2, n),
            "age": random.normal(27, 5, n).round(1),
            "region": random.choice(["north", "south", "None", "Süd-Ost"], n),
        }
    )


def settings(**keywords):
    """Roles and a recipe from `fit`-like keywords, on top of the usual roles."""
    recipe = Recipe.of({key: keywords.pop(key) for key in Recipe.KEYS if key in keywords})
    return Roles.of(**ROLES | keywords), recipe


def load(data, outcome_data=None, **keywords):
    return load_table(data, *settings(**keywords), outcome_data=outcome_data)


def column(table, name):
    return next(column for column in table.layout.columns if column.name == name)


def decoded(table, name):
    """A column's stored values, back in raw units or as labels."""
    found = column(table, name)
    stored = table.values[:, found.index].numpy()
    if found.categorical:
        return [found.levels[int(code)] for code in stored]
    return stored * found.scale + found.centre


def changed(frame, name, rows, value):
    cells = frame[name].astype(object if isinstance(value, str) or name == "region" else float)
    cells.iloc[rows] = value
    return frame.assign(**{name: cells})


def assert_same(table, other):
    assert table.layout == other.layout
    assert torch.equal(table.values, other.values)


def assert_plain(value):
    if type(value) is Sentence:
        value = value.parts
    if dataclasses.is_dataclass(value):
        value = tuple(getattr(value, item.name) for item in dataclasses.fields(value))
    if type(value) is dict:
        assert all(type(key) is str for key in value)
        value = tuple(value.values())
    if type(value) is tuple:
        for item in value:
            assert_plain(item)
    else:
        assert type(value) in (str, int, float, bool, type(None), torch.Tensor)


@contextmanager
def refused(pattern):
    with pytest.raises(DataError, match=pattern) as caught:
        yield
    assert "\n" not in str(caught.value)
