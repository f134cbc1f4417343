"""The register-like designs: each has the bridge and the truth that it claims, and its shapes do confound."""

import numpy as np
import pandas as pd
import pytest

from tests.simulate.test_nonlinear import misfit
from torchnc import simulate
from torchnc.simulate import patterns, register_generator
from torchnc.simulate.choices import Choices
from torchnc.tables import Roles, load_table

DESIGNS = [(design, False) for design in range(8)] + [(design, True) for design in range(6)]


def calibrated(data):
    """W on the confounder's scale, by each laboratory's own mean and spread."""
    w = data.groupby("laboratory").w
    return (data.w - w.transform("mean")) / w.transform("std") * np.sqrt(1.36)


BRIDGES = {
    "seasons": lambda t: 0.5 * t.d + t.w + np.cos(2 * np.pi * t.day / 365),
    "crossed": lambda t: (
        0.5 * t.d + t.w + 0.8 * t.x18 * t.x24 + 0.3 * t.loc[:, "x1":"x8"].sum(axis=1) / 8**0.5
    ),
    "assays": lambda t: 0.5 * t.d + (1.5 + 0.4 * t.d) * calibrated(t) + t.x1,
    "slope": lambda t: 0.5 * t.d + (1.5 + 0.6 * t.d) * t.w + t.x1,
}


@pytest.mark.parametrize("name", BRIDGES)
def test_a_named_design_has_a_bridge_whose_mean_is_the_truth(name):
    sample = getattr(simulate, name)(100_000)
    data = sample.data
    # A part of the rows, so that the error of `calibrated` is not what the test finds.
    assert misfit((data.y - BRIDGES[name](data))[:20_000], data[:20_000], sample.roles) > 0.001
    means = [BRIDGES[name](data.assign(d=dose)).mean() for dose in sample.doses]
    np.testing.assert_allclose(means, sample.truth(), atol=0.03)


def test_the_sums_of_the_codes_remove_their_confounding():
    sample = simulate.codes(50_000)
    data = sample.data
    z, w = (np.c_[np.ones(len(data)), data.d, data.filter(like=letter).sum(axis=1)] for letter in "zw")
    assert data.y[data.d == 1].mean() - data.y[data.d == 0].mean() > 0.025
    assert np.linalg.solve(z.T @ w, z.T @ data.y)[1] == pytest.approx(0, abs=0.012)
    np.testing.assert_allclose(sample.truth(), 0.1)


@pytest.mark.parametrize(("design", "held_out"), DESIGNS)
def test_a_drawn_design_has_a_bridge_whose_mean_is_the_truth(design, held_out):
    sample = simulate.register_design(30_000, 3, design, held_out)
    random = np.random.default_rng([design, 3, 2, held_out])
    rows = register_generator._equations(design, held_out).draw(30_000, random)
    np.testing.assert_array_equal(rows.columns["y"], sample.data.y)
    assert misfit(sample.data.y - rows.bridge(rows.columns["d"]), sample.data, sample.roles) > 0.001
    means = [rows.bridge(np.array([dose])).mean() for dose in sample.doses]
    np.testing.assert_allclose(means, sample.truth(), atol=0.025 * sample.data.y.std())
    assert load_table(sample.data[:4000], Roles.of(**sample.roles)).n_rows == 4000


@pytest.mark.parametrize("pattern", patterns.DEVELOPMENT + patterns.HELD_OUT)
def test_a_patterns_equation_does_not_depend_on_the_rows(pattern):
    after = []
    for n in (50, 4000):
        choices = Choices(np.random.default_rng(1))
        columns, shape = pattern(choices, np.random.default_rng(n), n)
        after.append((list(columns), choices.between(0, 1)))
    assert after[0] == after[1]
    assert shape.std() > 0.05
    assert (pd.DataFrame(columns).assign(shape=shape).groupby(list(columns))["shape"].nunique() == 1).all()
