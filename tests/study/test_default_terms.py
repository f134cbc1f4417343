"""What the default model adds for a risk, and what it leaves out of W."""

import numpy as np
import pandas as pd
import pytest

import torchnc
from tests import samples

ROLES = {"outcome": "y", "treatment": "d", "nc_treatment": "z"}


def test_a_risk_that_levels_off_is_covered():
    """Without products of the dose, the covariates and W, this misses by 2.3 standard errors."""
    sample = torchnc.simulate.register_design(64_000, 501, design=105)
    curve = torchnc.fit(sample.data, **sample.roles).dose_response(sample.doses)
    assert (np.abs(curve.estimate - sample.truth()) < 1.96 * curve.std_error).all()


@pytest.fixture
def table():
    """`shared` is noise that `w` has too, so it helps although it shows nothing of the confounder."""
    random = np.random.default_rng(0)
    u, shared, coin = random.standard_normal((3, 1000))
    d = random.normal(u)
    columns = {"y": random.normal(d + u + (coin > 0)), "d": d, "z": random.normal(u, 0.5)}
    return pd.DataFrame(columns | {"w": random.normal(u + shared, 0.5), "shared": shared, "coin": coin > 0})


def test_a_control_that_is_tied_to_nothing_is_left_out_and_named(table):
    study = torchnc.fit(table, **ROLES, nc_outcome=["w", "shared", "coin"])
    assert "leaves out 'coin', for want" in " ".join(study.summary().split())
    curve = study.dose_response([0, 1]).versus(0)
    without = torchnc.fit(table, **ROLES, nc_outcome=["w", "shared"]).dose_response([0, 1]).versus(0)
    assert curve.std_error[1] == pytest.approx(without.std_error[1], rel=0.1)
    assert abs(curve.estimate[1] - 1) < 2 * curve.std_error[1]


def test_no_control_is_left_out_where_none_is_strong(table):
    with pytest.warns(torchnc.WeakProxyWarning):
        study = torchnc.fit(table, **ROLES, nc_outcome=["shared", "coin"])
    assert not study.workspace.plan.notes


@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
def test_the_propensity_takes_over_from_the_kernel_where_z_has_many_columns():
    sample = torchnc.simulate.paper(4000, dim_x=20, dim_z=10, flat_weights=True)
    studies = (
        torchnc.fit(sample.data, **sample.roles, penalties={"stage1": given})
        for given in ({}, {"propensity": 1e6})
    )
    free, off = (study.workspace.bridge.first.tuning for study in studies)
    assert free.freedom["kernel"] < off.freedom["kernel"] / 2
    assert free.loss < off.loss


@pytest.mark.parametrize("method", ["negative_control", "adjusted"])
def test_the_fit_does_not_pass_through_a_few_people_who_are_copied(method):
    people = samples.table(80).assign(copies=np.random.default_rng(0).integers(1, 4, 80))
    once, copied = (
        torchnc.fit(people, **samples.ROLES, method=method, frequency_weights=name, solver="cholesky")
        for name in (None, "copies")
    )
    own, usual = (study.diagnostics.degrees_of_freedom.degrees_of_freedom.sum() for study in (copied, once))
    assert own < 1.5 * usual
