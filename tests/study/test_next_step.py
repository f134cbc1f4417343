"""What a study says to try after the data reject it."""

import numpy as np
import pandas as pd
import pytest

import torchnc
from tests.samples import assert_same_curve

QUICK = {"solver": torchnc.Nystrom(16)}


def rows(effects, n=3000, seed=0):
    """A column of Z for each of `effects`, which are their own on the outcome. The treatment's is 1."""
    random = np.random.default_rng(seed)
    u = random.standard_normal(n)
    z = random.normal(u, 1, (len(effects), n))
    d = random.normal(u + 2 * effects @ (z - u), 1)
    data = pd.DataFrame(z.T).add_prefix("z")
    roles = {"outcome": "y", "treatment": "d", "nc_treatment": list(data), "nc_outcome": "w"}
    return data.assign(d=d, w=random.normal(u, 0.7), y=random.normal(d + u + effects @ z, 0.7)), roles


def rejected(data, **keywords):
    with pytest.warns(torchnc.MisfitWarning):
        return torchnc.fit(data, **keywords)


def advice(study):
    (sentence,) = (x.sentence for x in study.diagnostics.findings if x.topic == "Next step")
    return sentence


@pytest.mark.parametrize("guilty", [0, 3])
def test_the_control_at_fault_is_named_with_the_estimate_without_it(guilty):
    data, roles = rows(0.5 * np.eye(4)[guilty], seed=guilty)
    study = rejected(data, **roles, **QUICK)
    name = f"z{guilty}"
    others = [other for other in roles["nc_treatment"] if other != name]
    direct = torchnc.fit(data, **roles | {"nc_treatment": others}, covariates=name, **QUICK)
    curves = study.next_steps([0, 1])
    assert list(curves) == ["as fitted", f"with {name} as a covariate"]
    wrong, right = curves.versus(0).values()
    expected = direct.dose_response([0, 1]).versus(0)
    assert right.estimate[1] == pytest.approx(expected.estimate[1], abs=0.3 * expected.std_error[1])
    assert abs(right.estimate[1] - 1) < min(2 * right.std_error[1], abs(wrong.estimate[1] - 1))
    assert "no longer reject" in advice(study)
    assert study.summary().count(f"With {name} as a covariate") == 1


def test_of_two_controls_neither_is_singled_out():
    data, roles = rows(np.array([0, 0.5]))
    study = rejected(data, **roles, **QUICK)
    assert set(study.next_steps([0, 1])) == {"as fitted", "with z0 as a covariate", "with z1 as a covariate"}
    assert "cannot tell" in advice(study)


def test_where_two_controls_are_at_fault_no_one_is_blamed():
    data, roles = rows(np.array([0, 0, 0, 0.4, 0.8]))
    study = rejected(data, **roles, **QUICK)
    assert list(study.next_steps([0, 1])) == ["as fitted"]
    assert "screen_controls" in advice(study)


def test_an_only_control_is_not_asked_to_go():
    data, roles = rows(np.zeros(1))
    bands = np.digitize(data.z0, [-1.5, -0.5, 0.5, 1.5])
    data = data.assign(z0=bands, y=data.y + bands % 2)
    study = rejected(data, **roles, categorical="z0", **QUICK)
    _, without = study.next_steps([0, 1]).values()
    adjusted = torchnc.fit(data, **roles, categorical="z0", method="adjusted", **QUICK)
    assert_same_curve(without, adjusted.dose_response([0, 1]), 1e-6)
    assert "the only negative-control treatment" in advice(study)


def test_imputed_tables_take_the_same_step():
    tables = [rows(np.array([0, 0, 0.5]), seed=seed) for seed in (0, 1)]
    study = rejected([data for data, _ in tables], **tables[0][1], imputed=True, model="linear")
    assert study.next_steps([0, 1])["with z2 as a covariate"].imputations == 2
