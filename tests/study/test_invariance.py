"""Ways of writing the same people down, which must give the same answers."""

import numpy as np
import pandas as pd
import pytest

import torchnc
from tests.samples import assert_same_curve, table

pytestmark = pytest.mark.filterwarnings("ignore::torchnc.TorchncWarning")

SIZE = 600
ROLES = {
    "treatment": "d",
    "nc_treatment": ["z", "z2"],
    "nc_outcome": ["w", "w2"],
    "covariates": ["site", "x", "v"],
    "modifiers": "group",
}
KINDS = {
    "mean": ({"outcome": "y"}, {}),
    "risk": ({"outcome": "ill"}, {}),
    "rate": ({"outcome": "visits", "person_time": "time"}, {}),
    "survival": ({"outcome": "time", "event": "ended", "censored": 0}, {"at_time": 1, "cause": 1}),
    "siblings": ({"outcome": "y", "within": "mother"}, {}),
}


def people(seed, size=SIZE):
    random, rows = np.random.default_rng(seed), table(size, seed)
    event, leaves = random.exponential(np.exp([0.3 - 0.3 * rows.w, 1 - rows.x * np.sign(rows.d)]))
    time = np.minimum(event, leaves)
    return rows.assign(
        z2=random.normal(rows.z),
        w2=random.normal(rows.w),
        site=random.choice([f"s{place}" for place in range(18)], size),
        mother=random.permutation(size) // 3,
        ill=1 * (rows.y > 6),
        time=time,
        ended=(event <= leaves) * random.integers(1, 3, size),
        visits=random.poisson(time * np.exp(0.2 * rows.d)),
        copies=random.integers(1, 4, size) + 2 * (rows.d > 0),
    )


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)))
def test_no_answer_depends_on_the_order_of_rows_or_columns(seed, kind):
    rows, (outcome, asked) = people(seed), KINDS[kind]
    shuffled = rows.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    reverse = {role: names[::-1] for role, names in ROLES.items() if isinstance(names, list)}
    solver = torchnc.Nystrom(24)  # Its landmarks are drawn from the rows.
    first = torchnc.fit(rows, **ROLES, **outcome, solver=solver)
    second = torchnc.fit(shuffled, **ROLES | reverse, **outcome, solver=solver)
    for who in ({"by": "group"}, {"treated_at": 0.5}):
        assert_same_curve(*(study.dose_response(**asked, **who) for study in (first, second)), 1e-6)


def answers(study, others, asked):
    """Each question's figures. The treatment has four values."""
    curves = [
        study.dose_response(**asked),
        study.dose_response(by="group", treated_at={"above": 0}, **asked),
        study.dose_response(population=others, **asked),
        study.policies({"median": lambda d: np.minimum(d, np.median(d)), "less": {"cap": 1}}, **asked),
        study.modifier_curve("group", dose=1, reference=0, **asked),
        study.debiased(2, **asked),
        *study.compare(**asked).values(),
        *study.direct_effect("z", [0.1], **asked).values(),
    ]
    if asked:
        curves.append(study.survival())
    robust = study.robust_contrast(1, 0, **asked)
    figures = [np.r_[curve.estimate, curve.std_error, curve.supported] for curve in curves]
    tipping = study.tipping_points(2, 0, columns="z", **asked)["size"]
    return np.concatenate([*figures, [robust.lower, robust.upper], study.check().statistic, tipping])


@pytest.mark.parametrize(
    ("kind", "model"), [("mean", "flexible"), ("risk", "linear"), ("rate", "linear"), ("survival", "linear")]
)
def test_frequency_weights_equal_repeated_rows_for_every_question(kind, model):
    rows, (outcome, asked) = people(7, 200), KINDS[kind]
    rows["d"] = rows.d.round().clip(-1, 2)
    repeated = rows.loc[rows.index.repeat(rows.copies)].sample(frac=1, random_state=0)
    roles = ROLES | outcome | {"covariates": "x", "nc_outcome": "w", "model": model}
    roles["solver"] = torchnc.Nystrom(16)
    weighted = torchnc.fit(rows, **roles, frequency_weights="copies")
    expected = answers(torchnc.fit(repeated, **roles), repeated[repeated.v > 0], asked)
    np.testing.assert_allclose(answers(weighted, rows[rows.v > 0], asked), expected, rtol=1e-5, atol=1e-7)


def test_a_rule_sees_each_person_of_a_weighted_row():
    doses = pd.DataFrame({"d": np.arange(20).repeat(3)})
    rows = doses.assign(y=doses.d + np.tile([-1, 0, 1], 20), copies=1 + 5 * (doses.d > 10))
    study = torchnc.fit(
        rows, outcome="y", treatment="d", frequency_weights="copies", method="adjusted", model="linear"
    )
    capped = study.policies({"median": lambda d: np.minimum(d, np.median(d))}).estimate[1]
    assert capped == pytest.approx(np.average(rows.d.clip(upper=14), weights=rows.copies))
