"""Tests of fit, and the findings that go with a curve."""

import numpy as np
import pandas as pd
import pytest

import torchnc
from tests.samples import real
from torchnc import simulate
from torchnc.output.report import write_report
from torchnc.solvers import tuning

QUICK = {"solver": torchnc.Nystrom(16)}


def spare_proxy(n, direct=0.0):
    """Two columns of Z for one of W. The second may affect the outcome."""
    random = np.random.default_rng(0)
    u = random.standard_normal(n)
    (z1, z2, w), d = random.normal(u, 0.7, (3, n)), random.normal(u, 1)
    data = pd.DataFrame(
        {"y": random.normal(d + u + direct * z2, 0.5 + np.abs(z1)), "d": d, "z1": z1, "z2": z2, "w": w}
    )
    return data, {"outcome": "y", "treatment": "d", "nc_treatment": ["z1", "z2"], "nc_outcome": "w"}


def test_overidentification_is_hansens_j_or_sargans_statistic():
    data, roles = spare_proxy(800, 0.1)
    study, y = torchnc.fit(data, **roles, model="linear"), data.y.to_numpy()
    x, z = (data[names].assign(one=1).to_numpy() for names in (["d", "w"], ["d", "z1", "z2"]))

    def two_step(variance):
        weighted = x.T @ z @ np.linalg.inv(variance)
        residuals = y - x @ np.linalg.solve(weighted @ z.T @ x, weighted @ z.T @ y)
        return residuals, residuals @ z @ np.linalg.solve(variance, z.T @ residuals)

    first, plain = two_step(z.T @ z)
    for equal, expected in ((False, two_step((z.T * first**2) @ z)[1]), (True, plain / np.mean(first**2))):
        row = study.check(equal_variances=equal).set_index("test").loc["overidentification"]
        assert (row.statistic, row.degrees_of_freedom) == (pytest.approx(expected), 1)


def test_the_pennsylvania_extract_is_rejected():
    data = pd.read_csv(real("pa_births_94k.csv.gz"))
    data["band"] = np.digitize(data.meduc, [8.5, 11.5, 12.5, 15.5])
    roles = {"outcome": "birthwgt", "treatment": "tobacco", "nc_treatment": "band", "nc_outcome": "first"}
    roles |= {
        "covariates": ["mage", "mblack", "alcohol", "diabete", "anemia"],
        "categorical": ["band", "mage"],
    }
    with pytest.warns(torchnc.MisfitWarning):
        study = torchnc.fit(data, **roles, model="linear")
    row = study.check(equal_variances=True).set_index("test").loc["overidentification"]
    assert (row.statistic, row.degrees_of_freedom) == (pytest.approx(29.5, abs=0.05), 3)


@pytest.mark.parametrize("design", [simulate.bowl, simulate.skewed, simulate.costs])
def test_a_stiff_model_warns_and_the_default_does_not(design):
    sample = design(4000)
    with pytest.warns(torchnc.MisfitWarning, match="too stiff"):
        study = torchnc.fit(sample.data, **sample.roles, model="linear")
    assert study.summary().startswith("WARNING            The data reject the linear model")
    assert list(study.next_steps([0, 1])) == ["as fitted", "with the default model"]
    assert "The data reject" in study.dose_response([0, 1]).versus(0).notes[0]
    assert not torchnc.fit(sample.data, **sample.roles, **QUICK).check().warning.any()


@pytest.mark.parametrize("options", [{}, {"split": 0.5}, {"cluster": "c"}, {"model": "paper"}], ids=str)
def test_an_invalid_control_is_found_by_a_kernel_model(options):
    data, roles = spare_proxy(4000, 0.6)
    with pytest.warns(torchnc.MisfitWarning, match="may affect the outcome"):
        torchnc.fit(data.assign(c=np.arange(4000) // 4), **roles, **QUICK, **options)


def test_a_misfit_that_cannot_move_the_curve_is_reported_without_a_warning():
    sample = simulate.weak(20_000, strength=3000)
    other = np.random.default_rng(1).standard_normal(20_000)
    data = sample.data.assign(other=other, y=sample.data.y + 0.3 * other**2)
    study = torchnc.fit(data, **sample.roles | {"covariates": ["x", "other"]}, model="linear")
    row = study.check().set_index("test").loc["pattern"]
    assert "a curve in other" in row.sentence
    assert (row.p_value < 1e-20, row.warning, "too slight to move" in row.sentence) == (True, False, True)


def test_the_adjusted_method_has_only_the_test_of_fit():
    sample = simulate.bowl(2000)
    assert torchnc.fit(sample.data, **sample.roles, **QUICK, method="adjusted").check().test.tolist() == [
        "misfit"
    ]


@pytest.mark.parametrize("model", ["flexible", "paper", "linear"])
def test_a_flag_alone_allows_no_test(model):
    study = torchnc.fit(simulate.binary(200).data, outcome="y", treatment="d", method="adjusted", model=model)
    assert study.check().sentence.tolist() == ["These columns allow no test of the model's fit."]


def test_few_clusters_are_said_to_blunt_the_test():
    sample = simulate.clustered(1000, clusters=200, largest=0.3)
    assert "could hardly find" in torchnc.fit(sample.data, **sample.roles, model="linear").check().sentence[0]


def test_a_refit_on_noise_proxies_warns_and_its_curve_says_so():
    data, roles = spare_proxy(600)
    data["z2"] = np.random.default_rng(1).standard_normal(600)
    with pytest.warns(torchnc.WeakProxyWarning, match="without z1: The proxies are weak"):
        curves = torchnc.fit(data, **roles, model="linear").sensitivity([0, 1])
    assert [name for name, curve in curves.items() if "weak" in "".join(curve.notes)] == ["without z1"]
    adjusted = torchnc.fit(data, **roles | {"nc_treatment": "z2"}, model="linear", method="adjusted")
    with pytest.warns(torchnc.WeakProxyWarning, match="The proxies are weak"):
        assert "weak" in adjusted.compare(0, [1])["negative_control"].notes[0]


def test_tuning_that_runs_out_of_rounds_is_reported_and_saved(monkeypatch, tmp_path):
    sample = simulate.additive(600)
    monkeypatch.setattr(tuning, "_ROUNDS_AND_SETTLED", (1, 0.01))
    with pytest.warns(torchnc.AccuracyWarning, match="stopped at its limit of rounds"):
        torchnc.fit(sample.data, **sample.roles, **QUICK).save(tmp_path / "study")
    assert "limit of rounds" in torchnc.load(tmp_path / "study").dose_response([0]).notes[0]


def test_the_report_holds_the_checks_and_what_else_is_asked_for(tmp_path):
    data, roles = spare_proxy(600)
    study = torchnc.fit(data, **roles, model="linear")
    asked = {"doses": [0, 1, 2], "compare": False, "robust": {"doses": [2]}, "tipping_points": True}
    page = write_report(study, tmp_path, **asked).read_text()
    assert "Hansen" in page
    assert pd.read_csv(tmp_path / "checks.csv").statistic.tolist() == pytest.approx(
        study.check().statistic.tolist()
    )
    assert pd.read_csv(tmp_path / "robust.csv").lower.tolist() == pytest.approx(
        [study.robust_contrast(2, 0).lower]
    )
    points = study.tipping_points(2, 0)
    assert pd.read_csv(tmp_path / "tipping-points.csv")["size"].tolist() == pytest.approx(
        points["size"].tolist()
    )
    assert points.sentence[0] in page


def test_a_worse_violation_never_gives_a_weaker_warning():
    u, x, *noise = np.random.default_rng(3).standard_normal((7, 12_000))
    rows = {"x": x, "z": u + noise[0], "z2": u + noise[1], "w": u + noise[2]}
    rows["d"] = u + noise[3] + 0.3 * rows["z"]
    roles = {
        "outcome": "y",
        "treatment": "d",
        "nc_treatment": ["z", "z2"],
        "nc_outcome": "w",
        "covariates": "x",
    }
    statistics = []
    for size in (0.1, 0.4, 1.6):
        rows["y"] = 0.5 * rows["d"] + u + x + noise[4] + size * rows["z"]
        with pytest.warns(torchnc.MisfitWarning):
            study = torchnc.fit(rows, **roles, solver=torchnc.Nystrom(16))
        statistics.append(study.check().set_index("test").statistic["overidentification"])
    assert statistics == sorted(statistics)


def test_many_columns_of_noise_in_w_are_not_called_strong():
    sample = simulate.additive(2000)
    noise = pd.DataFrame(np.random.default_rng(0).standard_normal((2000, 40))).add_prefix("noise")
    roles = sample.roles | {"nc_outcome": list(noise)}
    with pytest.warns(torchnc.WeakProxyWarning):
        study = torchnc.fit(sample.data.join(noise), **roles, model="linear")
    assert study.workspace.plan.strength.directions[0].f_statistic < 2


def test_many_proxies_of_one_confounder_do_not_seem_to_lean_on_their_weak_directions():
    for seed in (504, 505, 518):
        sample = simulate.codes(seed=seed)
        strength = torchnc.fit(sample.data, **sample.roles, model="linear").workspace.plan.strength
        assert (strength.strong, strength.leans_on_weak) == (1, False)
