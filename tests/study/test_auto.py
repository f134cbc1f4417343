import numpy as np
import pytest

import torchnc
from torchnc import simulate
from torchnc.bridges import exact, rank
from torchnc.solvers import stratified


def test_the_papers_model_is_solved_exactly_on_small_tables():
    sample = simulate.cosine(300)
    study = torchnc.fit(sample.data, **sample.roles, model="paper")
    assert "cholesky, chosen by auto. The solution is exact" in study.summary()


@pytest.mark.parametrize("design", [simulate.cosine, simulate.binary, simulate.clinic])
def test_invented_landmarks_are_close_to_exact_on_small_tables(design):
    sample = design(300)
    curve, dense = (
        torchnc.fit(sample.data, **sample.roles, solver=solver).dose_response(sample.doses)
        for solver in ("auto", "cholesky")
    )
    assert (np.abs(curve.estimate - dense.estimate) < 0.1 * dense.std_error).all()


@pytest.mark.parametrize(
    ("design", "seeds"), [(simulate.registry, 3), (simulate.cosine, 1), (simulate.demand, 1)]
)
@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
def test_the_chosen_rank_is_close_to_exact(design, seeds):
    """On the registry the gap varies fivefold with the draw of landmarks, so it is the median of a few."""
    gaps = []
    for seed in range(seeds):
        sample = design(1500, seed)
        study = torchnc.fit(sample.data, **sample.roles)
        dense = torchnc.fit(sample.data, **sample.roles, solver="cholesky")
        curve = study.dose_response(sample.doses)
        gap = np.abs(curve.estimate - dense.dose_response(sample.doses, intervals=False).estimate)
        assert (gap < 0.2 * curve.std_error).all()
        gaps.append(gap.max() / sample.data[sample.roles["outcome"]].std())
    assert np.median(gaps) < 0.01
    assert study.choice.settled
    assert f"rank {study.workspace.bridge.first.accuracy.rank:,}" in " ".join(study.summary().split())


@pytest.mark.parametrize(
    ("options", "obstacle"),
    [
        ({"solver": torchnc.Nystrom(max_rank=300)}, "was allowed"),
        ({"solver": "nystrom", "memory_budget": "40MB"}, "memory budget"),
    ],
)
def test_nystrom_that_stops_short_warns_and_shows_in_the_summary(options, obstacle):
    sample = simulate.registry(2000)
    with pytest.warns(torchnc.AccuracyWarning, match=f"not settled.*{obstacle}.*solver='cg'"):
        study = torchnc.fit(sample.data, **sample.roles, model="paper", centre=True, **options)
    assert study.summary().startswith("WARNING")


@pytest.fixture
def no_rank_is_enough(monkeypatch):
    monkeypatch.setattr(rank, "SETTLED_STANDARD_ERRORS", 0.0)
    monkeypatch.setattr(rank.Nystrom.__init__, "__defaults__", (None, 64, 1e-8, False))
    return simulate.crossed(500)


@pytest.mark.parametrize(("widest", "name"), [(1000, "cholesky"), (0, "cg")])
def test_auto_goes_on_to_the_exact_answer_and_keeps_its_rows_private(
    no_rank_is_enough, monkeypatch, widest, name
):
    monkeypatch.setattr(stratified, "_WIDEST_FACTORISED", widest)
    sample = no_rank_is_enough
    study = torchnc.fit(sample.data, **sample.roles)
    dense = torchnc.fit(sample.data, **sample.roles, solver="cholesky", penalties=study.penalties)
    assert f"{name}, chosen by auto. The solution is exact" in study.summary()
    np.testing.assert_allclose(study.dose_response().estimate, dense.dose_response().estimate, atol=1e-5)
    with pytest.raises(torchnc.DataError, match="would hold every person's row"):
        _ = study.bridge


def test_auto_refuses_an_exact_fit_that_would_take_hours(no_rank_is_enough, monkeypatch):
    monkeypatch.setattr(stratified, "_WIDEST_FACTORISED", 0)
    monkeypatch.setattr(exact, "_MOST_ENTRIES", {"cpu": 1e5, "cuda": 1e5})
    with pytest.raises(torchnc.ConvergenceError, match=r"No rank up to 64.*solver='cg'.*solver='nystrom'"):
        torchnc.fit(no_rank_is_enough.data, **no_rank_is_enough.roles)


@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
def test_auto_does_not_climb_where_no_rank_could_capture_the_kernel(monkeypatch):
    ranks = []
    prepare = torchnc.Nystrom.prepare
    monkeypatch.setattr(
        torchnc.Nystrom, "prepare", lambda own, *a: ranks.append(own.rank) or prepare(own, *a)
    )
    monkeypatch.setattr(exact, "DENSE_ROWS", 1)
    sample = simulate.registry(6000)
    study = torchnc.fit(sample.data, **sample.roles, model="paper", centre=True)
    assert (ranks, study.solver.name) == ([512], "cholesky")
    assert study.choice.ranks == (2048,)


def test_a_given_rank_is_not_vouched_for():
    sample = simulate.registry(1200)
    study = torchnc.fit(sample.data, **sample.roles, solver=torchnc.Nystrom(16))
    assert "was not checked" in " ".join(study.summary().split())


def test_a_fit_knows_the_solution_with_half_of_its_landmarks():
    sample = simulate.bowl(1500)
    options = sample.roles | {"method": "adjusted", "penalties": {"stage2": 1e-3}}
    half, whole = (torchnc.fit(sample.data, **options, solver=torchnc.Nystrom(r)).workspace for r in (20, 40))
    rows, stage = whole.rows.sample(50, 0), whole.bridge.second
    change = whole.system.truncation(stage.tuning.penalties, 20)(rows)
    assert change.abs().max() > 1e-3
    np.testing.assert_allclose(
        (stage.function(rows) + change).cpu(), half.bridge.second.function(rows).cpu(), atol=1e-8
    )


@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
def test_many_columns_settle_although_most_of_the_kernel_is_left_out():
    sample = simulate.high_dimensional(4000)
    study = torchnc.fit(sample.data, **sample.roles)
    assert (study.choice.settled, study.solver.rank) == (True, 128)
    assert study.workspace.bridge.leftover > 0.5
