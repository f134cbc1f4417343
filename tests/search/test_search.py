"""The search finds each kind of shape and nothing in noise, and its patterns serve every use of a study."""

import io
import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch

import torchnc
from tests.pretend_cuda import pretend_cuda
from tests.samples import assert_same_curve
from torchnc import simulate
from torchnc.output.report import write_report
from torchnc.search import sample as sampling
from torchnc.study.patterns import profiles

N = 2500
DOSES = [-1.0, 1.0]
ROLES = {"outcome": "y", "treatment": "d", "nc_treatment": "z", "nc_outcome": "w"}
QUICK = {"solver": torchnc.Nystrom(8), "device": "cpu"}
SHAPES = {
    "a pattern in date, at about": lambda x: np.cos(2 * np.pi * (x.date - x.date.min()).dt.days / 365),
    "64.5": lambda x: 1.5 * (x.age >= 65),
    "the product of a and b": lambda x: x.a * x.b,
    "a slope in a for each level of site": lambda x: x.a * np.sin(3 * x.site.str[1:].astype(int)),
    "a surface in age and b": lambda x: 1.5 * np.sin(x.age / 8) * np.cos(1.5 * x.b),
    " and age is ": lambda x: 2.0 * ((x.a > -0.3) & (x.b < 0.4) & (x.age > 40)),
}


def covariates(random, n=N):
    days = pd.Timestamp("2015-01-01") + pd.to_timedelta(random.integers(2000, size=n), "D")
    a, b = random.standard_normal((2, n))
    site = np.char.add("s", random.integers(20, size=n).astype(str))
    return pd.DataFrame({"date": days, "age": random.integers(20, 90, n), "a": a, "b": b, "site": site})


def confounded(shape, seed=0, n=N):
    """The dose's slope is ½."""
    random = np.random.default_rng(seed)
    x, u = covariates(random, n), random.standard_normal(n)
    d = random.normal(0.6 * u + 0.7 * shape(x), 0.7)
    y = random.normal(0.5 * d + u + shape(x))
    return x.assign(y=y, d=d, z=random.normal(u, 0.6), w=random.normal(u, 0.6))


def fit(data, **options):
    return torchnc.fit(data, **ROLES | {"covariates": ["date", "age", "a", "b", "site"]} | QUICK | options)


def assert_slope(study, expected=1.0, **who):
    found = study.dose_response(DOSES, **who).versus(-1)
    assert abs(found.estimate[1] - expected) < 3 * found.std_error[1] < 0.6


def several(x):
    return sum(list(SHAPES.values())[place](x) for place in (0, 3, 5)) / 1.5


@cache
def rich():
    data = confounded(several)
    return data, fit(data)


@pytest.mark.parametrize("words", SHAPES)
def test_a_shape_is_found_and_its_confounding_removed(words):
    study = fit(confounded(SHAPES[words]))
    assert any(words in found.replace("where age", "and age") for found in study.patterns), study.patterns
    assert f"Found {study.patterns[0].capitalize()}" in " ".join(study.summary().split())
    assert_slope(study)


@pytest.mark.parametrize("noise", ["normal", "unequal", "rare", "weighted", "clustered", "within"])
def test_nothing_is_found_in_noise(noise):
    random = np.random.default_rng(1)
    data = confounded(lambda x: x.a, seed=2).assign(c=np.arange(N) // 25, pair=np.arange(N) // 2)
    shared = random.standard_normal((3, 100))[:, data.c]
    changes, options = {
        "normal": ({}, {}),
        "unequal": ({"y": random.normal(data.y, np.exp(data.b))}, {}),
        "rare": ({"y": random.random(N) < 0.02}, {}),
        "weighted": ({"s": random.lognormal(size=N)}, {"sampling_weights": "s"}),
        "clustered": ({"b": shared[0], "y": data.y + shared[1], "d": data.d + shared[2]}, {"cluster": "c"}),
        "within": ({}, {"within": "pair"}),
    }[noise]
    assert fit(data.assign(**changes), **options).patterns == ()


@pytest.mark.parametrize("model", [torchnc.FlexibleModel(search=False), "linear"], ids=str)
def test_the_test_of_fit_names_a_pattern_that_is_left(model):
    sample = simulate.crossed(1500)
    with pytest.warns(torchnc.MisfitWarning, match="the product of x18 and x24"):
        study = torchnc.fit(sample.data, **sample.roles, **QUICK, model=model)
    assert study.patterns == ()
    assert study.check().set_index("test").warning["pattern"]
    with pytest.raises(torchnc.DataError, match="none to plot"):
        study.plot_patterns()


@pytest.mark.parametrize("options", [{"split": True}, {"method": "adjusted"}, {"two": True}], ids=str)
def test_other_ways_to_fit_have_the_patterns(options):
    data = confounded(SHAPES["the product of a and b"], n=4000)
    if "two" in options:
        study = fit(data[:2000].drop(columns="y"), outcome_data=data[2000:].drop(columns="w"))
    else:
        study = fit(data, **options)
    assert "the product of a and b" in study.patterns
    assert_slope(study, 1.33 if "method" in options else 1.0)


def test_an_instrument_that_follows_the_seasons_is_valid_given_them():
    random = np.random.default_rng(0)
    day, u = random.integers(2000, size=N), random.standard_normal(N)
    z = random.normal(season := np.cos(2 * np.pi * day / 365))
    d = random.normal(z + u, 0.5)
    data = pd.DataFrame({"day": day, "z": z, "d": d, "y": random.normal(0.5 * d + u + 2 * season, 0.5)})
    study = torchnc.fit_iv(data, outcome="y", treatment="d", instruments="z", covariates="day", **QUICK)
    assert study.dose_response(DOSES).versus(-1).estimate[1] == pytest.approx(1, abs=0.3)


@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
def test_the_model_of_censoring_has_them():
    """Those whose events come early are lost early, and only the product of two covariates tells who they are."""
    random, n = np.random.default_rng(0), 8000
    data = confounded(lambda x: 0 * x.a, n=n).assign(d=random.random(n) < 0.5)
    frail = np.tanh(2 * data.a * data.b)
    event, end = random.exponential(np.exp([1 - frail, 1 - frail]))
    timed = data.assign(y=np.minimum(event, end), ended=event < end)
    study = fit(timed, covariates=["a", "b"], event="ended", model="linear")
    assert study.dose_response(at_time=3).estimate.mean() == pytest.approx((event <= 3).mean(), abs=0.02)


def test_a_proxy_may_have_its_own_scale_in_each_laboratory():
    sample = simulate.assays(4000, 1)
    study = torchnc.fit(sample.data, **sample.roles, **QUICK)
    assert "a change in the effect of the proxies, as a value for each level of laboratory" in study.patterns
    assert np.abs(study.dose_response(sample.doses).estimate - sample.truth()).mean() < 0.15


def test_a_subgroup_sets_its_modifier_inside_a_pattern():
    data = confounded(SHAPES["the product of a and b"])
    study = fit(data.assign(b=data.b + 1), modifiers="a")
    assert any("a and b" in found for found in study.patterns)
    found = study.dose_response([0], given={"a": [-1, 1]})
    assert (np.abs(found.estimate) < 3 * found.std_error).all()


@pytest.mark.parametrize(
    ("kind", "shape"), [("bend", lambda d: 2 * d.clip(0.5)), ("jump", lambda d: d > 0.5)]
)
def test_a_corner_in_the_curve_is_placed_and_kept_sharp(kind, shape):
    data = confounded(lambda x: 0 * x.a, n=12_000)
    study = fit(data.assign(y=data.y + shape(data.d)), covariates=None)
    (found,) = study.patterns
    assert found.startswith(f"a {kind} where d is about")
    assert float(found.split()[-1]) == pytest.approx(0.5, abs=0.1)
    doses = pd.Series([0.35, 0.65])
    np.testing.assert_allclose(study.dose_response(doses).estimate, 0.5 * doses + shape(doses), atol=0.1)


def test_many_weak_proxies_are_reduced_to_their_strong_direction():
    sample = simulate.codes(20_000, 1)
    roles = sample.roles | {role: sample.roles[role][:60] for role in ("nc_treatment", "nc_outcome")}
    found = torchnc.fit(sample.data, **roles, **QUICK).dose_response().versus(0)
    assert abs(found.estimate[1]) < 3 * found.std_error[1] < 0.045


def test_a_sample_keeps_small_groups_whole(monkeypatch):
    data = confounded(SHAPES["64.5"]).assign(pair=np.arange(N) // 2)
    monkeypatch.setattr(sampling, "PILOT_ROWS", 1200)
    monkeypatch.setattr(sampling, "_ROWS_A_ROOT", 1)
    study = fit(data, within="pair")
    drawn = sampling.sample_of(study.workspace.samples.whole, 0)
    assert drawn.count == 2 * drawn.groups.count < 1400
    assert study.patterns[0].startswith("a step where age")


def test_patterns_are_saved_and_found_alike_on_a_device(tmp_path, monkeypatch):
    data, study = rich()
    assert len(study.patterns) >= 3
    study.save(tmp_path / "study")
    loaded = torchnc.load(tmp_path / "study", device="cpu")
    assert loaded.patterns == study.patterns
    assert_same_curve(loaded.dose_response(DOSES), study.dose_response(DOSES), 1e-9)
    monkeypatch.setattr(sampling, "_HOST_ENTRIES", 0)
    with pretend_cuda():
        other = fit(data, device="cuda")
        assert other.patterns == study.patterns
        assert_same_curve(other.dose_response(DOSES), study.dose_response(DOSES), 1e-6)


def test_a_bridge_with_patterns_exports_and_loads_into_one_without():
    data, study = rich()
    inputs = study.bridge.encode(data)
    expected = study.bridge(**inputs)
    at_zero = study.bridge(**inputs | {"d": torch.zeros(N)}).mean()
    assert float(at_zero) == pytest.approx(study.dose_response([0]).estimate[0], abs=1e-8)
    assert torch.allclose(torch.export.export(study.bridge, (), inputs).module()(**inputs), expected)
    plain = fit(confounded(lambda x: x.a, seed=2)).bridge
    torch.save(study.bridge.state_dict(), file := io.BytesIO())
    plain.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert torch.allclose(plain(**inputs), expected)


def test_a_profile_follows_its_pattern_and_blanks_small_cells():
    study = fit(confounded(SHAPES["a slope in a for each level of site"]))
    (shown,), (hidden,) = (profiles(study.workspace, fewest)[:1] for fewest in (1, 65))
    slopes = np.sin([3 * int(site[1:]) for site in shown.sides[0].places])
    assert np.corrcoef(shown.values[:, -1] - shown.values[:, 0], slopes)[0, 1] > 0.95
    assert not np.isnan(shown.values).any()
    assert 0.2 < np.isnan(hidden.values).mean() < 1


def test_a_report_lists_and_draws_them_in_the_users_words(tmp_path):
    _, study = rich()
    page = write_report(
        study, tmp_path, doses=[0], compare=False, names={"date": "<Day> of $x^$"}
    ).read_text()
    assert "<li>A pattern in &lt;Day&gt; of $x^$, at about" in page
    assert (tmp_path / "patterns.png").stat().st_size > 20_000
    (analysis,) = json.loads((tmp_path / "results.json").read_text())["analyses"]
    assert tuple(analysis["patterns"]) == study.patterns


def test_the_copies_in_a_bootstrap_sample_are_not_taken_for_patterns():
    sample = simulate.seasons(600, 3)
    counts = np.random.default_rng(0).integers(1, 6, 600)
    once = torchnc.fit(sample.data, **sample.roles)
    copied = torchnc.fit(sample.data.assign(count=counts), **sample.roles, frequency_weights="count")
    assert len(copied.patterns) <= len(once.patterns)
    curve = once.dose_response(sample.doses)
    assert (
        np.abs(copied.dose_response(sample.doses).estimate - curve.estimate) < 1.5 * curve.std_error
    ).all()
    assert copied.workspace.bridge.second.tuning.freedom["kernel"] < 30


def test_curves_in_several_columns_are_no_finer_than_they_need_be():
    """A box round the middle of all four columns comes first, and the curves then have to undo its steps."""
    random = np.random.default_rng(0)
    x = pd.DataFrame(random.standard_normal((12_000, 4)), columns=list("abce"))
    u = random.standard_normal(len(x))
    d = random.normal(u)
    y = random.normal(d + u + 3 * np.cos(x).sum(axis=1))
    data = x.assign(y=y, d=d, z=random.normal(u), w=random.normal(u))
    study = fit(data, covariates=list(x))
    (patterns,) = (term.parts for term in study.workspace.plan.stage2 if term.name == "patterns")
    assert len(patterns) == 4
    assert max(basis.width for basis in patterns) <= 32


def test_a_slope_does_not_pass_for_a_product_with_each_cause_of_the_dose():
    random = np.random.default_rng(0)
    x = pd.DataFrame(random.standard_normal((4000, 12))).add_prefix("x")
    u = random.standard_normal(len(x))
    d = random.normal(0.6 * u + 0.3 * x.sum(axis=1), 0.6)
    y = random.normal(d * (0.5 + x.x0) + u)
    data = x.assign(y=y, d=d, z=random.normal(u, 0.6), w=random.normal(u, 0.6))
    study = torchnc.fit(
        data, outcome="y", treatment="d", nc_treatment="z", nc_outcome="w", covariates=list(x)
    )
    assert {len(found.columns) for found in study.workspace.plan.found} == {1}
    assert_slope(study)
