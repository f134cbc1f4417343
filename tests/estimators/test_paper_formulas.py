"""The script behind docs/paper.md must give the estimates of the model that it stands for."""

import importlib
from pathlib import Path

import numpy as np
import pytest

import torchnc


@pytest.mark.filterwarnings("ignore::torchnc.TorchncWarning")
@pytest.mark.parametrize(
    ("design", "options"),
    [
        ({}, {}),
        ({}, {"method": "adjusted"}),
        ({"shape": "peaked"}, {"centre": True}),
        ({"shape": "discrete"}, {}),
        ({"dim_w": 5}, {"penalties": {"stage1": 0.002}}),
        ({"dim_x": 1}, {"penalties": {"stage2": 0.01}}),
    ],
    ids=str,
)
def test_the_formulas_give_the_models_curve(design, options, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    sample = torchnc.simulate.paper(150, **design)
    curve = torchnc.fit(sample.data, **sample.roles, model="paper", **options).dose_response(sample.doses)
    found = importlib.import_module("paper_formulas").dose_response(sample, **options)
    # Each search for a penalty stops within about 1% of the best.
    np.testing.assert_allclose(found, curve.estimate, rtol=0, atol=0.005)
