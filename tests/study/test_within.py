import numpy as np
import pytest

import torchnc
from tests.samples import DOSES, ROLES, assert_same_curve, table
from torchnc import simulate
from torchnc.core import sandwich

FAMILY = np.arange(390) // 3
DATA = table(390).assign(family=FAMILY, s=1.0 + np.arange(390) % 4, town=FAMILY // 5)
DATA = DATA.assign(y=DATA.y + 3 * np.sin(FAMILY), d=DATA.d + np.sin(FAMILY), fixed=np.cos(FAMILY))
SIMPLE = ROLES | {"modifiers": [], "within": "family"}


@pytest.mark.parametrize("weights", [None, "s"])
def test_the_linear_model_is_two_stage_least_squares_on_demeaned_columns(weights, monkeypatch):
    monkeypatch.setattr(sandwich, "_CLUSTER_ENTRIES", 500)
    w, numbers = DATA.s if weights else 0 * DATA.s + 1, DATA[["y", "d", "x", "z", "w"]]
    flat = numbers - numbers.mul(w, axis=0).groupby(FAMILY).transform("sum").div(
        w.groupby(FAMILY).transform("sum"), axis=0
    )
    x, z = flat[["d", "x", "w"]].to_numpy(), flat[["d", "x", "z"]].mul(w, axis=0).to_numpy()
    bread = np.linalg.inv(z.T @ x)
    slopes = bread @ z.T @ flat.y
    scores = (z * (flat.y.to_numpy() - x @ slopes)[:, None]).reshape(-1, 3, 3).sum(1) @ bread[0]
    options = SIMPLE | {"covariates": ["x", "fixed"], "sampling_weights": weights}
    study = torchnc.fit(DATA, **options, model="linear")
    contrast = study.dose_response([0, 1]).versus(0)
    assert contrast.estimate[1] == pytest.approx(slopes[0], rel=1e-9)
    # The few families with over 1/64 of the dose's variation get a small correction.
    assert contrast.std_error[1] == pytest.approx(np.linalg.norm(scores), rel=0.03)
    assert study.policies({"none": 0}).estimate[0] == pytest.approx(np.average(DATA.y, weights=w))


def test_a_groups_own_level_changes_no_contrast_and_a_subgroup_keeps_its_level():
    data = DATA.assign(group=np.where(FAMILY % 2, "a", "b"))
    options = ROLES | {"within": "family", "modifiers": "group"}
    shifted = data.assign(y=data.y + 40 * (data.group == "a"), w=data.w)
    one, other = (torchnc.fit(rows, **options).dose_response(DOSES, by="group") for rows in (data, shifted))
    assert_same_curve(one.versus(0), other.versus(0), 1e-5)
    np.testing.assert_allclose(other.estimate - one.estimate, [40] * 3 + [0] * 3, atol=1e-5)


def test_siblings_remove_what_no_proxy_sees():
    sample = simulate.siblings(8000)
    study = torchnc.fit(sample.data, **sample.roles)
    curves = study.compare(reference=0)
    assert (
        abs(curves["negative_control"].estimate[1] + 100) < 3 * curves["negative_control"].std_error[1] < 60
    )
    assert curves["crude"].estimate[1] < -350
    differ = (sample.data.groupby("mother").d.nunique() == 2).sum()
    assert f"the {differ:,} groups that differ in the treatment" in " ".join(study.summary().split())


@pytest.mark.parametrize("solver", [torchnc.CG(200), torchnc.Nystrom(390)], ids=str)
def test_solvers_agree_with_weights_clusters_and_subgroups_and_after_loading(solver, tmp_path):
    options = ROLES | {"within": "family", "cluster": "town", "sampling_weights": "s"}
    exact = torchnc.fit(DATA, **options, solver="cholesky")
    # cg is exact given its penalties, which it would tune at its own rank.
    other = torchnc.fit(
        DATA, **options, solver=solver, penalties=exact.penalties if solver.name == "cg" else None
    )
    other.save(tmp_path / "study")
    curves = (study.dose_response(DOSES, by="group") for study in (exact, torchnc.load(tmp_path / "study")))
    assert_same_curve(*curves, 5e-3)


def hospitals(size, doses):
    """A hospital's level raises both the dose and the outcome, and the proxies do not see it."""
    random, hospital = np.random.default_rng(0), np.arange(2400) // size
    shared, u = random.standard_normal(2400)[hospital], random.standard_normal(2400)
    d = doses(random.normal(shared + u))
    rows = {"d": d, "y": random.normal(d + 0.5 * shared + u), "hospital": hospital}
    rows |= {name: random.normal(u, 0.5) for name in "zw"}
    roles = {"outcome": "y", "treatment": "d", "nc_treatment": "z", "nc_outcome": "w"}
    return {"data": rows, "covariates": "hospital", "categorical": "hospital"} | roles


@pytest.mark.parametrize("model", ["flexible", "linear"])
def test_siblings_as_levels_are_refused_in_favour_of_within(model):
    with pytest.raises(torchnc.DataError, match="within='hospital'"):
        torchnc.fit(**hospitals(2, np.sign), model=model)


@pytest.mark.parametrize(
    "doses", [lambda x: 0.5 + (x > 0), lambda x: np.exp(0.4 * x)], ids=["flag", "skewed"]
)
def test_many_levels_leave_no_confounding(doses):
    contrast = torchnc.fit(**hospitals(6, doses)).dose_response([0.5, 1.5]).versus(0.5)
    assert abs(contrast.estimate[1] - 1) < 2 * contrast.std_error[1] < 0.25


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"treatment": "fixed"}, "same within every group of 'family'"),
        ({"within": "group"}, "only 2 groups"),
        ({"covariates": "family"}, "two roles"),
        ({"split": True}, "same rows"),
        ({"model": "paper"}, "no meaning within groups"),
    ],
)
def test_fits_that_have_no_meaning_are_refused(options, message):
    with pytest.raises(torchnc.DataError, match=message):
        torchnc.fit(DATA, **SIMPLE | options)


def test_questions_that_have_no_meaning_are_refused():
    study = torchnc.fit(DATA.assign(d=DATA.d > 0), **SIMPLE, model="linear")
    for ask in (
        study.debiased,
        lambda: study.robust_contrast(True),
        lambda: study.dose_response(population=DATA),
    ):
        with pytest.raises(torchnc.DataError, match=r"groups|fixed effects"):
            ask()


def test_a_subgroup_needs_groups_that_differ_in_the_treatment():
    def fitted(varying):
        data = DATA.assign(
            group=np.where(FAMILY < 65, "a", "b"), d=DATA.d.where(varying > FAMILY, DATA.fixed) > 0
        )
        return torchnc.fit(data, **SIMPLE | {"modifiers": "group"}, model="linear")

    with pytest.raises(torchnc.DataError, match="differs in the treatment has group = 'b'"):
        fitted(65)
    assert fitted(75).dose_response(by="group").supported.tolist() == [True, True, False, False]
