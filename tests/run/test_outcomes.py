"""Each kind of outcome and question, from a config to the report."""

import numpy as np
import pandas as pd
import pytest

import torchnc
from torchnc import simulate
from torchnc.cli import main
from torchnc.output.answers import Answers
from torchnc.output.gate import Withheld
from torchnc.output.options import Effect, Options

ROLES = (
    'outcome = "y"\ntreatment = "d"\nnc_treatment = "z"\nnc_outcome = "w"\nmodel = "linear"\ndoses = [0, 1]\n'
)


def run(folder, tables, text):
    names = [f"{place}.csv" for place in range(len(tables))]
    for rows, name in zip(tables, names, strict=True):
        rows.to_csv(folder / name, index=False)
    (folder / "study.toml").write_text(f"data = {names}\n{ROLES}{text}")
    return main(["run", str(folder / "study.toml"), "--out", str(folder / "out")])


def estimates(folder, stem):
    return pd.read_csv(folder / "out" / f"{stem}.csv").estimate.to_numpy()


def test_survival_from_imputed_tables(tmp_path):
    data = simulate.follow_up(900, competing=True).data
    tables = [data.assign(w=data.w.mask(data.index % 9 == 0, np.roll(data.w, shift))) for shift in (1, 2)]
    text = 'event = "ended"\ncensored = 0\nimputed = true\nat_time = 1\ncause = 1\nscale = "odds_ratio"\nsave = true\n'
    assert not run(
        tmp_path,
        tables,
        text + "effects = [{survival = {times = [0.5, 1]}}, {restricted_mean = 1, scale = 'level'}]",
    )
    study = torchnc.load(tmp_path / "out" / "study.torchnc")
    odds = study.dose_response([0, 1], at_time=1, cause=1).versus(0, "odds_ratio")
    assert odds.imputations == 2
    np.testing.assert_allclose(estimates(tmp_path, "contrasts"), odds.estimate)
    np.testing.assert_allclose(estimates(tmp_path, "comparison")[-2:], odds.estimate)
    np.testing.assert_allclose(
        estimates(tmp_path, "effect-1"), study.survival([0, 1], [0.5, 1], cause=1).estimate
    )
    np.testing.assert_allclose(
        estimates(tmp_path, "effect-2"), study.dose_response([0, 1], restricted_mean=1).estimate
    )
    page = (tmp_path / "out" / "report.html").read_text()
    assert "risk of cause 1 by time 1" in page and "pooled over 2 imputed tables" in page


def test_rates_within_groups_under_a_policy(tmp_path):
    data = simulate.rates(900).data.assign(clinic=np.arange(900) % 30)
    text = 'person_time = "years"\nwithin = "clinic"\nscale = "ratio"\ncompare = false\n[[effects]]\n'
    assert not run(
        tmp_path, [data], text + 'policies.cap = {cap = 0}\nscale = "attributable"\ntreated_at = {above = 0}'
    )
    roles = {"outcome": "y", "treatment": "d", "nc_treatment": "z", "nc_outcome": "w", "person_time": "years"}
    study = torchnc.fit(data, **roles, within="clinic", model="linear")
    curve = study.policies({"cap": 0}, treated_at={"above": 0}).versus("observed", "attributable")
    np.testing.assert_allclose(estimates(tmp_path, "effect-1"), curve.estimate, atol=1e-9)
    assert "groups that differ in the treatment" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('event = "ended"', "needs at_time or restricted_mean"),
        ("at_time = 1", "Add event"),
        ("effects = [{survival = true}]", "Add event"),
        ("effects = [{policies = {halve = {times = 0.5}}}]", "Unknown key 'times'"),
    ],
)
def test_a_config_that_cannot_work_is_refused(text, message, tmp_path, capsys):
    assert run(tmp_path, [simulate.follow_up(50).data], text) == 1
    assert message in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::torchnc.AccuracyWarning")
def test_a_few_events_are_not_given_away():
    data = simulate.follow_up(900, flag=True).data
    few = data.assign(ended=data.ended * ((data.d == 0) | ((data.ended * data.d).cumsum() <= 3)))
    adjusted = {"treatment": "d", "method": "adjusted", "model": "linear"}
    rates = Answers.of(torchnc.fit(few, outcome="ended", person_time="y", **adjusted), Options())
    with pytest.raises(Withheld, match="would give away a count"):
        rates.curve()
    timed = Answers.of(torchnc.fit(data, outcome="y", event="ended", **adjusted).at(1), Options())
    with pytest.warns(torchnc.DataWarning, match="withheld"):
        shown = timed.effect(Effect(kind="survival", settings={"times": np.linspace(0.01, 2, 80)}))[""].first
    steps = np.diff(shown.event_counts.reshape(2, -1), prepend=0)
    assert steps.shape[1] > 5 and not ((steps > 0) & (steps < 10)).any()
