import numpy as np
import pandas as pd
import pytest

import torchnc
from tests.samples import assert_same_curve
from torchnc import simulate

SAMPLE = simulate.rates(500)
DATA, ROLES, DOSES = SAMPLE.data, SAMPLE.roles, [-1, 0, 1]
PLAIN = {key: value for key, value in ROLES.items() if key != "person_time"}
CELLS, PEOPLE = simulate.tabulated(20_000), simulate.tabulated(20_000, cells=False)
unwarned = pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")


@unwarned
@pytest.mark.parametrize("options", [{}, {"cluster": "c"}, {"within": "c"}], ids=str)
def test_a_rate_is_the_fit_to_each_rows_rate_with_its_person_time_as_weight(options):
    data = DATA.assign(c=np.arange(500) % 15, s=1 + np.arange(500) % 3)
    options = options | {"sampling_weights": "s", "model": "linear"}
    rate = torchnc.fit(data, **ROLES, **options).dose_response(DOSES)
    weighted = data.assign(y=data.y / data.years, s=data.s * data.years)
    assert_same_curve(rate, torchnc.fit(weighted, **PLAIN, **options).dose_response(DOSES), 1e-9)
    frame = rate.to_frame()
    np.testing.assert_allclose(frame.lower * frame.upper, rate.estimate**2)


@unwarned
@pytest.mark.parametrize(("model", "gap"), [("linear", 1e-6), ("flexible", 0.3)])
def test_cells_equal_people(model, gap, tmp_path):
    """The default model tunes on a sample and on the noise that it finds, so its gap is in standard errors."""
    cells, people = (torchnc.fit(x.data, **x.roles, model=model) for x in (CELLS, PEOPLE))
    cells.save(tmp_path / "study")
    for who in ({}, {"treated_at": 1}):
        found = torchnc.load(tmp_path / "study").dose_response(**who)
        expected = people.dose_response(**who)
        assert (np.abs(found.estimate - expected.estimate) < gap * expected.std_error).all()
        np.testing.assert_allclose(found.std_error, expected.std_error, rtol=0.15)
        np.testing.assert_allclose(found.event_counts, expected.event_counts)
    assert "tabulated cells" in " ".join(cells.summary().split())
    assert not people.table.layout.rates.piece


def test_cells_whose_sizes_follow_a_covariate_give_no_false_effect():
    random = np.random.default_rng(7)
    u, x = random.standard_normal(100_000), random.integers(0, 8, 100_000)
    columns = {"d": 1 * (random.random(len(u)) < 0.15 + 0.1 * x), "x": x}
    columns |= {name: random.normal(u, 0.5).round() for name in "zw"}
    years = random.uniform(1, 9, len(u))
    people = pd.DataFrame(columns | {"years": years, "y": random.poisson(years * 0.01 * (1 + x))})
    cells = people.groupby(list(columns), as_index=False).sum()
    ratio = torchnc.fit(cells, **ROLES, model="linear").dose_response().versus(0, "ratio")
    assert ratio.estimate[1] == pytest.approx(1, abs=0.03)


@unwarned
def test_events_that_recur_in_the_same_people_widen_the_intervals_of_cells():
    people = PEOPLE.data.assign(y=4 * PEOPLE.data.y)
    cells = people.groupby(list("dzwx"), as_index=False).sum()
    found, expected = (torchnc.fit(x, **ROLES, model="linear").dose_response() for x in (cells, people))
    np.testing.assert_allclose(found.std_error, expected.std_error, rtol=0.15)


@unwarned
def test_a_population_is_weighted_by_its_person_time():
    study = torchnc.fit(CELLS.data, **ROLES, model="linear")
    for population in (CELLS.data, PEOPLE.data):
        found = study.dose_response(population=population)
        np.testing.assert_allclose(found.estimate, study.dose_response().estimate)


@unwarned
def test_two_tables_both_need_person_time():
    options = ROLES | {"outcome_data": DATA.drop(columns="w"), "model": "linear"}
    both = torchnc.fit(DATA.drop(columns="y"), **options).dose_response(DOSES)
    one = torchnc.fit(DATA, **ROLES, model="linear").dose_response(DOSES)
    np.testing.assert_allclose(both.estimate, one.estimate)
    with pytest.raises(torchnc.DataError, match="'years' is not in data"):
        torchnc.fit(DATA.drop(columns=["y", "years"]), **options)


def test_equal_person_time_divides_the_curve_of_counts():
    rates = torchnc.fit(DATA.assign(years=2.5), **ROLES).dose_response(DOSES)
    counts = torchnc.fit(DATA, **PLAIN).dose_response(DOSES)
    np.testing.assert_allclose(
        [2.5 * rates.estimate, 2.5 * rates.std_error], [counts.estimate, counts.std_error], rtol=1e-5
    )


@pytest.mark.parametrize("solver", [torchnc.CG(200), torchnc.Nystrom(300)], ids=str)
def test_solvers_agree_by_subgroup_and_after_loading(solver, tmp_path):
    data = DATA[:300].assign(g=np.arange(300) % 2)
    exact, other = (
        torchnc.fit(data, **ROLES, modifiers="g", solver=chosen) for chosen in ("cholesky", solver)
    )
    other.save(tmp_path / "study")
    assert_same_curve(
        *(s.dose_response(DOSES, by="g") for s in (exact, torchnc.load(tmp_path / "study"))), 2e-3
    )


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [("years", 0, "'years' has 0 in .*person-time must be above 0"), ("y", -2, "'y' has -2 in .*a count")],
)
def test_impossible_values_are_refused(column, value, message):
    with pytest.raises(torchnc.DataError, match=message):
        torchnc.fit(DATA.assign(**{column: DATA[column].mask(DATA.index == 3, value)}), **ROLES)


def test_what_has_no_meaning_for_a_rate_is_refused():
    with pytest.raises(torchnc.DataError, match="Leave out split"):
        torchnc.fit(CELLS.data, **ROLES, split=True)
    with pytest.raises(torchnc.DataError, match="one of the two"):
        torchnc.fit(DATA.assign(e=1), **ROLES, event="e")
