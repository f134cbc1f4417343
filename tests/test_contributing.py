"""The contributors' page: each of its files runs alone, and gives a right answer."""

import copy
import re
import sys
import types
from pathlib import Path

import numpy as np
import pytest

import torchnc
from tests.samples import assert_same_curve
from torchnc.models.registry import MODELS
from torchnc.solvers.registry import SOLVERS

PAGE = (Path(__file__).parents[1] / "docs/contributing.md").read_text()
MODEL, SOLVER, ESTIMAND = re.findall(r"```python\n(.*?)```", PAGE, re.S)


@pytest.fixture
def run(monkeypatch):
    before = copy.deepcopy(MODELS), dict(SOLVERS)
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    yield lambda code: exec(code, vars(module)) or module
    for registry, content in zip((MODELS, SOLVERS), before, strict=True):
        registry.clear()
        registry.update(content)


@pytest.mark.parametrize("code", [MODEL, SOLVER], ids=["model", "solver"])
def test_a_new_model_or_solver_finds_the_curve_and_is_saved(code, run, tmp_path):
    file = run(code)
    assert (np.abs(file.curve.estimate - file.sample.truth([-1, 0, 1])) < 3 * file.curve.std_error).all()
    assert file.curve.std_error.max() < 0.4
    exact = torchnc.fit(
        file.sample.data,
        **file.sample.roles,
        model=file.study.workspace.plan.spec.model.name,
        solver="cholesky",
    )
    assert_same_curve(file.curve, exact.dose_response([-1, 0, 1]), 0.03)
    file.study.save(tmp_path / "study")
    assert_same_curve(torchnc.load(tmp_path / "study").dose_response([-1, 0, 1]), file.curve, 1e-9)
    assert len(file.study.compare(doses=[0])) == 4


def test_a_new_estimand_finds_its_effect(run):
    file = run(ESTIMAND)
    taken = file.sample.data.d
    truth = (file.sample.truth(taken.clip(upper=1)) - file.sample.truth(taken)).mean()
    assert abs(file.curve.estimate[1] - truth) < 3 * file.curve.std_error[1] < abs(truth) * 1.5
    assert file.curve.supported.all()
