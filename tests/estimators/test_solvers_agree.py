"""Each solver against the dense one, for every model, effect and interval.

test_reference.py checks the dense one against the paper's formulas.
"""

import warnings
from functools import cache

import numpy as np
import pytest

import torchnc
from tests.pretend_cuda import pretend_cuda
from tests.samples import DOSES, ROLES, assert_same_curve, table
from torchnc import simulate
from torchnc.core import machine
from torchnc.solvers import cg, stratified

DATA = table(160)
FLAG = DATA.assign(d=DATA.d > 0)
IV_ROLES = {key: value for key, value in ROLES.items() if not key.startswith("nc_")} | {
    "instruments": ["z", "w"]
}
DESIGNS = {
    "one sample": (DATA, ROLES),
    "adjusted": (DATA, ROLES | {"method": "adjusted"}),
    "instrumental": (DATA.assign(z=DATA.z + DATA.d), IV_ROLES),
    "two tables": (DATA, ROLES | {"outcome_data": table(120, seed=1)}),
    "clustered flag": (
        FLAG.assign(c=np.arange(160) // 4, s=1 + DATA.x.abs()),
        ROLES | {"cluster": "c", "sampling_weights": "s"},
    ),
}
SOLVERS = {
    "cholesky": "cholesky",
    "nystrom": torchnc.Nystrom(160),
    "cg": torchnc.CG(40),
    "random_features": torchnc.RandomFeatures(600),
}


@pytest.fixture(autouse=True)
def cg_iterates(monkeypatch):
    """It would factorise the paper's small strata, as the dense solver does."""
    monkeypatch.setattr(stratified, "_WIDEST_FACTORISED", 0)


def answers(study, design):
    if design == "clustered flag":
        return [study.dose_response(), study.dose_response(treated_at=True)]
    curves = [study.dose_response(DOSES, given={"v": 0.3}, by="group"), study.dose_response(DOSES)]
    if design == "one sample":
        curves += [
            study.dose_response(DOSES, treated_at=0.5),
            study.dose_response(DOSES, population=DATA[DATA.x > 0]),
        ]
    return curves


@cache
def dense(model, design):
    data, roles = DESIGNS[design]
    penalties = {"stage1": 0.01, "stage2": 0.003} if model == "paper" else None
    study = torchnc.fit(data, **roles, model=model, solver="cholesky", penalties=penalties, device="cpu")
    return study.penalties, answers(study, design)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("model", ["flexible", "paper", "linear"])
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.filterwarnings("ignore:The data reject the paper model")
def test_contract(solver, model, design, device):
    (data, roles), (penalties, expected) = DESIGNS[design], dense(model, design)
    if solver == "cholesky":
        # Against itself, it has to give the same answer from other pivots, sums and eigenvectors.
        data = data.sample(frac=1, random_state=0)
    study = torchnc.fit(
        data, **roles, model=model, solver=SOLVERS[solver], penalties=penalties, device=device
    )
    for curve, exact in zip(answers(study, design), expected, strict=True):
        if solver == "random_features" and model != "linear":
            assert (np.abs(curve.estimate - exact.estimate) < 1.5 * exact.std_error).all()
            np.testing.assert_allclose(curve.std_error, exact.std_error, rtol=0.6)
        elif (solver, design) == ("nystrom", "two tables"):
            # The representer is also read on stage 1's rows, which are not among stage 2's landmarks.
            assert_same_curve(curve, exact, 1e-5, errors=0.1 * exact.std_error.min())
        elif (solver, model) == ("cg", "flexible"):
            # The allowance for bias comes from the low-rank fit, like the tuning. The next test has it exact.
            assert_same_curve(curve, exact, 1e-5, errors=0.05 * exact.std_error.max())
        else:
            assert_same_curve(curve, exact, 1e-5, errors=1e-4)


@pytest.mark.parametrize("design", ["instrumental", "two tables", "clustered flag"])
def test_cg_at_full_rank_has_the_dense_allowance_for_bias(design):
    (data, roles), (penalties, expected) = DESIGNS[design], dense("flexible", design)
    study = torchnc.fit(data, **roles, solver=torchnc.CG(160), penalties=penalties)
    assert_same_curve(answers(study, design)[0], expected[0], 1e-5, errors=1e-4)


@pytest.mark.parametrize(
    "solver", [torchnc.Nystrom(400), torchnc.CG(400), torchnc.RandomFeatures(600)], ids=str
)
def test_debiased_agrees(solver, device):
    sample = simulate.binary(300)
    exact, other = (
        torchnc.fit(sample.data, **sample.roles, solver=s, device=device).debiased(2)
        for s in ("cholesky", solver)
    )
    # Off the fitted rows, the low-rank second bridge lacks what lies outside its features.
    assert_same_curve(other, exact, 1e-5 if solver.name == "cg" else 0.5 * exact.std_error.min())


@pytest.mark.parametrize("model", ["flexible", "paper"])
def test_cg_matches_cholesky_on_the_registry(model):
    sample = simulate.registry(1200)
    exact = torchnc.fit(sample.data, **sample.roles, model=model, solver="cholesky")
    study = torchnc.fit(
        sample.data, **sample.roles, model=model, solver=torchnc.CG(128), penalties=exact.penalties
    )
    gap = study.dose_response(intervals=False).estimate - exact.dose_response(intervals=False).estimate
    assert np.abs(gap).max() < 1e-6 * sample.data.birth_weight.std()
    assert study.workspace.bridge.second.accuracy.iterations > 0
    assert "iterations" in study.summary()


def test_more_random_features_come_closer_to_the_exact_curve():
    """Under the paper's model, where the kernel is the whole fit."""
    sample = simulate.cosine(400)

    def curve(**options):
        study = torchnc.fit(sample.data, **sample.roles, model="paper", **options)
        return study.penalties, study.dose_response(sample.doses, intervals=False).estimate

    penalties, exact = curve(solver="cholesky")
    errors = [
        np.mean(
            [
                np.abs(curve(solver=solver, penalties=penalties, seed=seed)[1] - exact).max()
                for seed in range(4)
            ]
        )
        for solver in map(torchnc.RandomFeatures, (16, 128, 1024))
    ]
    assert errors[0] > 1.5 * errors[1] > 1.5**2 * errors[2]


def test_cg_refuses_to_return_an_unfinished_answer():
    with pytest.raises(torchnc.ConvergenceError, match="max_iterations"):
        torchnc.fit(DATA, **ROLES, solver=torchnc.CG(rank=2, max_iterations=1))


@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
def test_sums_are_whitened_late_only_when_that_is_safe():
    def form(sample):
        study = torchnc.fit(sample.data, **sample.roles, solver=torchnc.Nystrom(128))
        return [features.form for features in study.workspace.bridge.design.features if features.kernel]

    assert (form(simulate.registry(1500)), form(simulate.demand(1500))) == (["late"], ["triangular"])


@pytest.mark.parametrize(
    "solver", [torchnc.Nystrom(128), torchnc.RandomFeatures(128), torchnc.CG(64)], ids=str
)
@pytest.mark.parametrize("design", [simulate.registry, simulate.demand])
@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
def test_float32_blocks_stay_within_a_tenth_of_a_standard_error(design, solver, device):
    sample = design(1200)
    double, single = (
        torchnc.fit(sample.data, **sample.roles, solver=solver, precision=precision, device=device)
        for precision in ("float64", "float32")
    )
    curve = double.dose_response(sample.doses)
    assert (
        np.abs(single.dose_response(sample.doses, intervals=False).estimate - curve.estimate)
        < 0.1 * curve.std_error
    ).all()
    assert design is simulate.demand or "float32 in stage 1 and stage 2" in " ".join(single.summary().split())


@pytest.mark.parametrize(
    "solver", ["cholesky", torchnc.Nystrom(64), torchnc.RandomFeatures(64), torchnc.CG(64)], ids=str
)
def test_no_block_waits_for_the_host_and_block_size_changes_nothing(solver, monkeypatch):
    data, counts, curves = table(400).assign(c=np.arange(400) // 5), [], []
    for entries in (2**20, 2**13):
        monkeypatch.setattr(machine, "_GPU_BLOCK", entries)
        with pretend_cuda() as counted:
            study = torchnc.fit(data, **ROLES, solver=solver, cluster="c")
            curves.append(study.dose_response(DOSES, treated_at=0.5))
        counts.append(counted)
    assert counts[1].operations.total() > 1.5 * counts[0].operations.total()
    assert counts[1].waits.total() == counts[0].waits.total()
    assert_same_curve(*curves, 1e-6)


@pytest.mark.parametrize(
    ("solver", "budget", "remedy"),
    [
        ("cholesky", "200MB", "solver='cg'"),
        ("cg", "5MB", "solver='nystrom'"),
        (torchnc.Nystrom(2048), "200MB", "rank"),
        (torchnc.RandomFeatures(9000), "200MB", "rank"),
    ],
)
def test_a_plan_that_cannot_fit_is_refused(solver, budget, remedy):
    sample = simulate.cosine(5000)
    with pytest.raises(torchnc.MemoryBudgetError, match=remedy):
        torchnc.fit(sample.data, **sample.roles, solver=solver, memory_budget=budget)


@pytest.mark.parametrize("n", [1000, 1500])
@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
def test_cg_converges_although_one_of_its_targets_is_a_constant(n):
    sample = simulate.demand(n)
    study = torchnc.fit(sample.data, **sample.roles, solver=torchnc.CG(64))
    assert study.workspace.bridge.first.accuracy.residual < 1e-7


@pytest.mark.parametrize("penalty", [1e-4, 10.0])
def test_cgs_float32_tiles_keep_its_tolerance(penalty, monkeypatch):
    options, curves = {"penalties": {"stage1": penalty, "stage2": penalty}, "solver": torchnc.CG(32)}, []
    for fewest in (10**9, 0):
        monkeypatch.setattr(cg, "_FEWEST_ROWS", fewest)
        with warnings.catch_warnings(action="ignore", category=torchnc.MisfitWarning):
            curves.append(torchnc.fit(table(600), **ROLES, **options, device="cpu").dose_response(DOSES))
    assert 0 < np.abs(curves[0].estimate - curves[1].estimate).max() < 1e-6
    np.testing.assert_allclose(curves[0].std_error, curves[1].std_error, rtol=1e-4)
