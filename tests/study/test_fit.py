"""Properties of a fit that must hold on awkward tables, and its refusals."""

import gpytorch.kernels as gp
import numpy as np
import pandas as pd
import pytest
import torch

import torchnc
from tests.samples import DOSES, ROLES, assert_same_curve, table
from torchnc import simulate

DATA = table()
SOLVERS = ["cholesky", torchnc.Nystrom(64)]


def curve(data, doses=DOSES, **options):
    return torchnc.fit(data, **ROLES | options).dose_response(doses)


@pytest.mark.parametrize("solver", SOLVERS, ids=str)
def test_the_outcomes_origin_and_unit_only_shift_and_scale_the_curve(solver):
    plain, moved = curve(DATA, solver=solver), curve(DATA.assign(y=(DATA.y + 10_000) / 1000), solver=solver)
    np.testing.assert_allclose(1000 * moved.estimate - 10_000, plain.estimate, atol=1e-7)
    np.testing.assert_allclose(1000 * moved.std_error, plain.std_error, atol=1e-7)


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize(("origin", "step"), [(1990, 1), (1e9, 4096)])
def test_a_float32_year_or_timestamp_is_as_good_as_the_centred_column(origin, step, precision):
    centred, options = (
        DATA.assign(x=DATA.x.round() * step),
        {"solver": torchnc.Nystrom(64), "precision": precision},
    )
    assert_same_curve(
        curve(centred.assign(x=(centred.x + origin).astype("float32")), **options),
        curve(centred, **options),
        1e-5,
    )


def test_integer_nullable_and_boolean_columns_are_numbers():
    floats = (DATA.drop(columns="group") * 3).round().assign(d=1.0 * (DATA.d > 0), group=DATA.group)
    typed = floats.astype({"y": "Int64", "z": "int16", "w": "Float64", "x": "Int8", "d": bool})
    assert_same_curve(curve(typed, [False, True]), curve(floats, [0, 1]), 1e-12)


@pytest.mark.parametrize("solver", [*SOLVERS, "cg", torchnc.RandomFeatures(64)], ids=str)
@pytest.mark.parametrize("model", ["flexible", "paper"])
def test_rare_flags_tied_doses_and_copied_rows(model, solver):
    half = DATA.assign(x=np.arange(len(DATA)) < 2, d=np.where(DATA.d > 1, DATA.d.round(), 0))
    study = torchnc.fit(pd.concat([half, half]), **ROLES, model=model, solver=solver)
    assert min(study.lengthscales.values()) > 0
    assert np.isfinite(study.dose_response().to_frame().drop(columns="supported").to_numpy()).all()


@pytest.mark.parametrize("model", ["flexible", "paper", "linear"])
def test_frequency_weights_are_repeated_rows(model):
    counted = DATA.assign(count=np.random.default_rng(0).integers(1, 4, len(DATA)))
    weighted = torchnc.fit(counted, **ROLES, model=model, frequency_weights="count")
    repeated = torchnc.fit(counted.loc[counted.index.repeat(counted["count"])], **ROLES, model=model)
    assert weighted.doses == repeated.doses
    for question in ({}, {"treated_at": 0.5}, {"given": {"v": 0.2, "group": "a"}}):
        assert_same_curve(
            weighted.dose_response(DOSES, **question), repeated.dose_response(DOSES, **question), 1e-6
        )


def test_sampling_weights_match_weighted_two_stage_least_squares():
    data = DATA.assign(s=7 * (1 + DATA.x**2))
    regressors, instruments = (data[["d", "x", last]].assign(one=1).to_numpy() for last in "wz")
    weighted = instruments * data.s.to_numpy()[:, None]
    bread = np.linalg.inv(weighted.T @ regressors)
    slopes = bread @ weighted.T @ data.y
    scores = pd.DataFrame(weighted * (data.y - regressors @ slopes).to_numpy()[:, None]) @ bread[0]
    found = curve(data, [0, 1], modifiers=None, model="linear", sampling_weights="s").versus(0)
    assert [found.estimate[1], found.std_error[1]] == pytest.approx([slopes[0], np.linalg.norm(scores)])


def test_clusters_taken_in_several_rounds_give_the_same_errors(monkeypatch):
    study = torchnc.fit(DATA.assign(c=np.arange(len(DATA)) % 50), **ROLES, cluster="c")
    whole = study.dose_response(DOSES)
    monkeypatch.setattr("torchnc.core.sandwich._CLUSTER_ENTRIES", 21)
    assert_same_curve(study.dose_response(DOSES), whole, 1e-12)


@pytest.mark.parametrize("model", ["flexible", "paper", "linear"])
@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
def test_reported_settings_reproduce_the_fit(model):
    study = torchnc.fit(DATA, **ROLES, model=model)
    again = curve(
        DATA, model=model, penalties=study.penalties, lengthscales=study.lengthscales, solver=study.solver
    )
    assert_same_curve(again, study.dose_response(DOSES), 1e-9)


def test_a_fit_is_seeded_and_leaves_the_callers_state_alone():
    before, copy = (torch.get_rng_state(), np.random.get_state()[1].copy()), DATA.copy()
    settings = {"solver": torchnc.RandomFeatures(32), "device": "cpu"}  # A GPU's sums differ by rounding.
    first, same, other = (curve(DATA, **settings, seed=seed) for seed in (1, 1, 2))
    assert first.to_frame().equals(same.to_frame())
    assert not first.to_frame().equals(other.to_frame())
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all()
    assert DATA.equals(copy)


@pytest.mark.parametrize("model", ["flexible", "paper", "linear"])
def test_levels_work_in_every_role(model):
    data = table(600)
    binned = data.assign(
        **{
            c: pd.qcut(data[c], k, labels=[f"{c}{i:02}" for i in range(k)])
            for c, k in {"d": 3, "z": 3, "w": 2, "x": 20 if model != "paper" else 2}.items()
        }
    )
    frame = torchnc.fit(binned, **ROLES, model=model).dose_response().versus("d00").to_frame()
    assert frame.dose.tolist() == ["d00", "d01", "d02"]
    assert 1 < frame.estimate[2] < 3.5


def test_thousands_of_levels_use_indexed_sums():
    data = table(6000).assign(x=np.arange(6000) % 700)
    study = torchnc.fit(data, **ROLES, categorical="x", solver=torchnc.Nystrom(32))
    assert study.dose_response([-1, 1]).versus(-1).estimate[1] == pytest.approx(2 * np.sin(1) + 0.45, abs=0.2)


def test_a_users_kernel_is_used_for_its_role():
    study = torchnc.fit(DATA, **ROLES, model="paper")
    same = {
        role: gp.RBFKernel().double().initialize(lengthscale=torch.tensor(study.lengthscales[c]).double())
        for role, c in (("treatment", "d"), ("nc_outcome", "w"), ("covariates", "x"))
    }
    options = {"model": "paper", "penalties": study.penalties}
    assert_same_curve(curve(DATA, kernels=same, **options), study.dose_response(DOSES), 1e-5)
    assert np.abs(curve(DATA, kernels={"treatment": gp.LinearKernel()}, **options).estimate[1]) < 1e-9


@pytest.mark.parametrize("role", ["treatment", "covariates", "modifiers", "nc_treatment", "nc_outcome"])
def test_any_gpytorch_kernel_works_on_each_solver_that_can_take_it(role):
    options = {**ROLES, "kernels": {role: gp.RQKernel()}}
    exact = torchnc.fit(DATA, **options, solver="cholesky")
    for solver in (torchnc.Nystrom(240), torchnc.CG(60)):
        study = torchnc.fit(DATA, **options, solver=solver, penalties=exact.penalties)
        curves = [s.dose_response(DOSES, given={"v": 0.0}) for s in (study, exact)]
        # cg's allowance for bias comes from its low-rank fit, like its tuning.
        assert_same_curve(*curves, 1e-4, errors=0.01 if solver.name == "cg" else None)
    if role != "nc_outcome":
        with pytest.raises(torchnc.DataError, match="solver='nystrom'"):
            torchnc.fit(DATA, **options, solver="random_features")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"model": "flexibel"}, "Did you mean 'flexible'"),
        ({"solver": "nystroem"}, "Did you mean 'nystrom'"),
        ({"solver": {"name": "cg", "rnak": 3}}, "Did you mean 'rank'"),
        ({"covariate": ["x"]}, "Did you mean 'covariates'"),
        ({"nc_outcome": None}, "nc_outcome names no column"),
        ({"penalties": {"stage2": -1}}, "at least 0"),
        ({"penalties": {"stage2": 0}}, "interpolate"),
        ({"penalties": {"stage1": {"kernal": 1}}}, "Did you mean 'kernel'"),
        ({"penalties": {"stage2": 1}, "model": "linear"}, "unpenalised"),
        ({"lengthscales": {"dd": 1}}, "Did you mean 'd'"),
        ({"lengthscales": {"d": 0}}, "above 0"),
        ({"split": 1.5}, "between 0 and 1"),
        ({"split": 0.01}, "Too few rows"),
        ({"seed": -1}, "seed"),
        ({"covariates": ["x", "copy"]}, "'d' is determined by"),
        ({"distributed": True}, "torchrun"),
    ],
)
def test_bad_settings_name_their_cause(options, cause):
    with pytest.raises(torchnc.DataError, match=cause):
        torchnc.fit(DATA.assign(copy=2 * DATA.d - DATA.x), **ROLES | options)


@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
def test_dropped_rows_are_counted_in_the_summary():
    study = torchnc.fit(DATA.assign(z=DATA.z.mask(DATA.index < 7)), **ROLES, model="linear")
    assert study.n_rows == 233
    assert "233 used, 7 dropped" in study.summary()


def test_the_linear_model_keeps_only_the_strong_directions_of_a_wide_w():
    sample = simulate.registry(5000)
    study = torchnc.fit(sample.data, **sample.roles, model="linear")
    assert "keeps 1 of W's leading canonical directions" in " ".join(study.summary().split())
    assert study.dose_response([1, 40]).versus(1).std_error[1] < 60
