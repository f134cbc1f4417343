import numpy as np
import pytest

import torchnc
from tests.samples import assert_same_curve
from torchnc import simulate

SAMPLE = simulate.rates(500)
DATA, ROLES, DOSES = SAMPLE.data, SAMPLE.roles, [-1, 0, 1]
PLAIN = {key: value for key, value in ROLES.items() if key != "person_time"}


@pytest.mark.parametrize("options", [{}, {"cluster": "c", "sampling_weights": "s"}, {"within": "c"}], ids=str)
def test_a_rate_is_the_ratio_of_two_fits_with_the_errors_of_its_linearisation(options):
    data = DATA.assign(c=np.arange(500) % 15, s=1 + np.arange(500) % 3)

    def mean_of(outcome):
        return torchnc.fit(data.assign(y=outcome), **PLAIN, **options, model="linear").dose_response([1])

    rate = torchnc.fit(data, **ROLES, **options, model="linear").dose_response([1])
    count, time = mean_of(data.y).estimate, mean_of(data.years).estimate
    np.testing.assert_allclose(rate.estimate, count / time)
    np.testing.assert_allclose(
        rate.std_error, mean_of(data.y - rate.estimate[0] * data.years).std_error / time
    )
    frame = rate.to_frame()
    np.testing.assert_allclose(frame.lower * frame.upper, rate.estimate**2)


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
    study = torchnc.fit(DATA.assign(d=DATA.d > 0), **ROLES, model="linear")
    for ask in (study.debiased, lambda: study.robust_contrast(True), lambda: study.direct_effect("z", [1])):
        with pytest.raises(torchnc.DataError, match="a rate"):
            ask()
    with pytest.raises(torchnc.DataError, match="one of the two"):
        torchnc.fit(DATA.assign(e=1), **ROLES, event="e")
