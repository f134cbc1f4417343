"""Choosing negative controls from candidates."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import torchnc
from tests.pretend_cuda import pretend_cuda
from tests.run.shell import run
from torchnc import simulate
from torchnc.cli import main

NAMES = ["acts", "moves", "both", "noise", "a", "b", "c", "e", "f"]
ROLES = {"outcome": "y", "treatment": "d", "covariates": ["x"], "candidates": NAMES}
FIGURES = ["f_statistic", "p_value", "estimate", "std_error"]


def people(n=4000, seed=0):
    """`acts` affects the outcome, `moves` the treatment, and `both` the two of them."""
    random = np.random.default_rng(seed)
    u, x = random.standard_normal((2, n))
    data = pd.DataFrame({name: random.normal(u * (name != "noise") + x) for name in NAMES})
    d = 1 * (random.normal(u + 0.7 * (data.moves + data.both) - x) > 0)
    y = random.normal(2 * d + u + 0.5 * (data.acts + data.both) + x)
    return data.assign(y=y, d=d, x=x, weight=random.integers(1, 4, n), group=np.arange(n) % 2)


DATA = people()


def screened(data=DATA, **changes):
    return torchnc.screen_controls(data, **ROLES | changes)


def quietly(data, **roles):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchnc.DataWarning)
        return torchnc.screen_controls(data, **roles)


@pytest.fixture(scope="module")
def found():
    return screened()


def test_each_candidate_gets_its_verdict_and_the_fit_finds_the_effect(found):
    table = found.table.set_index("candidate")
    assert table.verdict.tolist() == ["W only", "Z only", "invalid", "unrelated", *["Z or W"] * 5]
    assert table.role[["both", "noise", "moves"]].tolist() == ["covariate", "unused", "nc_treatment"]
    assert "direct tie to the outcome" in table.reason["acts"]
    _, row = torchnc.fit(DATA, **found.roles, model="linear").dose_response([0, 1]).versus(0)
    assert row.lower < 2 < row.upper < row.lower + 0.4


def test_a_pairs_estimate_is_two_stage_least_squares(found):
    row = found.pairs.set_index(["nc_treatment", "nc_outcome"]).loc["a", "b"]
    held = DATA[["d", "x", "acts", "both"]].assign(one=1.0)
    instruments, regressors = (held.assign(own=DATA[name]).to_numpy() for name in "ab")
    inverse = np.linalg.solve(instruments.T @ regressors, instruments.T)
    residuals = DATA.y.to_numpy() - regressors @ (inverse @ DATA.y.to_numpy())
    assert row.estimate == pytest.approx(inverse[0] @ DATA.y, rel=1e-6)
    assert row.std_error == pytest.approx(np.linalg.norm(inverse[0] * residuals), rel=0.05)


def test_two_candidates_that_are_tied_are_no_pair():
    sample = simulate.candidates(seed=1)
    pairs = torchnc.screen_controls(sample.data, **sample.roles).pairs
    assert pairs[~pairs.valid][["nc_treatment", "nc_outcome"]].to_numpy().tolist() == [
        ["c1", "c2"],
        ["c2", "c1"],
    ]


def test_the_invalid_z_become_covariates():
    sample = simulate.invalid_z()
    roles = torchnc.screen_controls(sample.data, **sample.roles, nc_outcome="c11").roles
    assert (roles["covariates"], roles["nc_outcome"]) == (["c1", "c2", "c3"], ["c11"])


def test_the_one_candidate_that_does_not_move_the_treatment_is_w():
    sample = simulate.invalid_z(5000)
    with pytest.warns(torchnc.DataWarning, match="c11 was taken as W"):
        assert torchnc.screen_controls(sample.data, **sample.roles).roles["nc_outcome"] == ["c11"]


def test_a_cycle_that_the_candidates_share_is_no_tie():
    sample = simulate.bent_candidates(shape="seasons")
    verdicts = torchnc.screen_controls(sample.data, **sample.roles).table.verdict
    assert verdicts.tolist() == ["W only", "Z only", *["Z or W"] * 4]


@pytest.mark.parametrize("fault", ["noise", "both", "alike", "chain"])
def test_with_no_valid_pair_there_are_no_roles(fault):
    sample = simulate.no_valid_pair(seed=1, fault=fault)
    with pytest.warns(torchnc.DataWarning, match="No pair is valid"):
        found = torchnc.screen_controls(sample.data, **sample.roles)
    assert not found.pairs.valid.any()
    with pytest.raises(torchnc.DataError, match=r"No pair is valid.*conventional"):
        _ = found.roles


def test_it_says_when_a_swap_changes_the_answer():
    with pytest.warns(torchnc.DataWarning, match="swapping moves and a .* cannot say which"):
        found = screened(candidates=["a", "moves"], covariates=["x", "acts", "both"])
    assert set(found.table.verdict) == {"untested"}


def test_order_units_and_signs_change_nothing(found):
    data = DATA.assign(a=100 - 7 * DATA.a, y=-10 * DATA.y).sample(frac=1, random_state=0)
    other = screened(data, candidates=NAMES[::-1])
    assert_frame_equal(other.table[::-1].reset_index(drop=True), found.table, rtol=1e-5)
    assert other.pairs.estimate[::-1].tolist() == pytest.approx(
        (-10 * found.pairs.estimate).tolist(), nan_ok=True
    )


def test_frequency_weights_are_repeated_rows():
    weighted = quietly(DATA, **ROLES, frequency_weights="weight")
    repeated = quietly(DATA.loc[DATA.index.repeat(DATA.weight)], **ROLES)
    assert_frame_equal(weighted.pairs[FIGURES], repeated.pairs[FIGURES], rtol=1e-5)


def test_copies_within_a_cluster_are_no_more_evidence(found):
    copied = screened(pd.concat([DATA.assign(person=DATA.index)] * 3), cluster="person")
    assert copied.table.verdict.tolist() == found.table.verdict.tolist()
    assert copied.pairs.std_error.tolist() == pytest.approx(
        found.pairs.std_error.tolist(), rel=0.03, nan_ok=True
    )


def test_large_clusters_of_independent_rows_cost_little(found):
    clustered = screened(DATA.assign(site=DATA.index % 100), cluster="site")
    assert (clustered.pairs.std_error / found.pairs.std_error).max() < 1.15


@pytest.mark.parametrize(
    ("columns", "keywords"),
    [
        ({"a": pd.qcut(DATA.a, 4, labels=list("qwer")), "noise": DATA.group}, {"categorical": "noise"}),
        ({"d": np.where(DATA.d, np.where(DATA.weight > 1, "new", "old"), "a placebo")}, {}),
        ({"noise": 1}, {"lengthscales": {"noise": 1.0}}),
        ({"family": DATA.index // 4}, {"within": "family"}),
        ({}, {"sampling_weights": "weight", "missing_codes": {"noise": [99]}}),
        ({"y": np.exp(DATA.y / 8), "ended": DATA.index % 5 > 0}, {"event": "ended"}),
    ],
)
def test_the_roles_suit_every_kind_of_study(columns, keywords):
    data = DATA.assign(**columns)
    found = quietly(data, **ROLES, **keywords)
    assert found.table.role[2:4].tolist() == ["covariate", "unused"]
    assert torchnc.fit(data, **found.roles, model="linear").screening.table.equals(found.table)


def test_rows_without_every_candidate_are_counted_and_come_back_in_the_fit():
    data = DATA.assign(noise=DATA.noise.mask(DATA.index < 40))
    found = screened(data)
    assert "left out 40 rows" in str(found)
    assert torchnc.fit(data, **found.roles, model="linear").n_rows == len(data)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"candidates": ["a"]}, "Give from 2"),
        ({"candidates": ["a", "b", "x"]}, "two roles"),
        ({"candidates": ["a", "b", "nosie"]}, "noise"),
        ({"instruments": "weight"}, "no candidate"),
    ],
)
def test_bad_input_is_refused(changes, words):
    with pytest.raises(torchnc.DataError, match=words):
        screened(**changes)


def test_it_keeps_the_rules_of_a_gpu(found):
    with pretend_cuda():
        assert screened(device="cuda").table.role.tolist() == found.table.role.tolist()


def test_a_saved_study_keeps_its_screening(found, tmp_path):
    torchnc.fit(DATA, **found.roles, model="linear").save(tmp_path / "study")
    assert torchnc.load(tmp_path / "study").screening == found.roles["screening"]


def configured(folder, data, **settings):
    data.to_csv(folder / "rows.csv", index=False)
    settings |= {"data": "rows.csv", "model": "linear", "compare": False, "checks": False}
    (folder / "a.toml").write_text("".join(f"{key} = {json.dumps(x)}\n" for key, x in settings.items()))
    return folder / "a.toml"


def test_a_config_screens_once_for_all_its_subgroups(tmp_path, capsys):
    table = run(configured(tmp_path, DATA, **ROLES, subgroups="group", falsification=False))
    expected = screened(covariates=["x", "group"])
    assert table("candidates").query("subgroup == 1").role.tolist() == expected.table.role.tolist()
    assert "estimate" not in table("pairs")
    assert (tmp_path / "out/report.html").read_text(encoding="utf-8").count("Choosing the negative") == 1
    assert "The screening chose" in capsys.readouterr().out


def test_a_config_with_no_valid_pair_writes_nothing(tmp_path, capsys):
    sample = simulate.no_valid_pair(1000, fault="noise")
    assert main(
        ["run", str(configured(tmp_path, sample.data, **sample.roles)), "--out", str(tmp_path / "out")]
    )
    assert "No pair is valid" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
