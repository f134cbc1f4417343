"""Whole analyses on a pretend CUDA device, which refuses what a real one would."""

import numpy as np
import pytest
import torch

import torchnc
from tests.pretend_cuda import pretend_cuda
from tests.samples import DOSES, ROLES, assert_same_curve, table
from torchnc import simulate
from torchnc.core import rows
from torchnc.solvers import ridge

DATA = table(300).assign(c=np.arange(300) // 10, s=1 + np.arange(300) % 3, site=np.arange(300) % 20)
LOW = {"solver": torchnc.Nystrom(24)}


@pytest.mark.parametrize(
    "mistake",
    [
        lambda t: t + torch.ones(3),
        lambda t: t + torch.from_numpy(np.ones(3)),
        lambda t: t.numpy(),
        lambda t: torch.ones(3)[t.long()],
    ],
)
def test_the_pretend_device_refuses_what_cuda_does(mistake):
    with pretend_cuda(), pytest.raises((AssertionError, TypeError), match=r"cuda|cpu"):
        mistake(torch.ones(3, device="cuda"))


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "nystrom", "cluster": "c", "categorical": "site", "covariates": ["x", "site"]},
        {"solver": torchnc.CG(24), "split": True},
        {"solver": torchnc.RandomFeatures(24), "sampling_weights": "s", "precision": "float32"},
        {"model": "paper", "frequency_weights": "s"},
        {"model": "linear", "modifiers": "v"},
    ],
    ids=["nystrom", "cg", "random features", "paper", "streamed"],
)
@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
def test_a_curve_is_the_cpus(options, tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "resident", lambda *_: options.get("model") != "linear")
    expected = torchnc.fit(DATA, **ROLES | options, device="cpu").dose_response(DOSES, given={"v": 0.5})
    with pretend_cuda():
        study = torchnc.fit(DATA, **ROLES | options)
        study.save(tmp_path / "study")
        assert "cuda:0" in study.summary()
        curve = torchnc.load(tmp_path / "study").dose_response(DOSES, given={"v": 0.5})
    assert_same_curve(curve, expected, 1e-3 if "precision" in options else 1e-6)


@pytest.mark.parametrize("host_width", [2000, 0], ids=["solved on the host", "solved on the device"])
@pytest.mark.filterwarnings("ignore::torchnc.TorchncWarning")
def test_every_question_runs(host_width, monkeypatch):
    monkeypatch.setattr(ridge, "_HOST_WIDTH", host_width)
    data = DATA.assign(d=1 * (DATA.d > 0), y=DATA.y + 50 * (DATA.index == 3) + 9 * DATA.z**3)

    def answers(device):
        study = torchnc.fit(data, **ROLES | {"modifiers": "group"}, **LOW, cluster="c", device=device)
        curves = [study.dose_response(treated_at=1, by="group"), study.dose_response(population=data[:50])]
        curves += [
            study.debiased(2),
            *study.direct_effect("w", [0.1]).values(),
            *study.direct_effect("z", [1]).values(),
        ]
        bridge = float(study.bridge(**study.bridge.encode(data)).mean())
        checks = [*study.check().statistic, study.robust_contrast(1).estimate, bridge]
        return np.concatenate([checks, *(np.r_[c.estimate, c.std_error] for c in curves)])

    expected = answers("cpu")
    with pretend_cuda():
        np.testing.assert_allclose(answers("cuda"), expected, rtol=1e-5)


def test_a_bridge_takes_tensors_from_the_host():
    with pretend_cuda():
        bridge = torchnc.fit(DATA, **ROLES, model="linear").bridge
        there = bridge.encode(DATA)
        found = bridge(**{key: values.cpu() for key, values in there.items()})
        assert found.is_cuda and torch.equal(found, bridge(**there))


def test_a_fit_gives_the_device_few_operations_and_seldom_waits_for_it():
    sample = simulate.registry(13_000)
    with pretend_cuda() as device:
        torchnc.fit(sample.data, **sample.roles)
    assert device.operations.total() <= 4500
    assert device.waits.total() <= 55


def test_survival_rates_groups_and_policies_run():
    def answers(device):
        data = simulate.follow_up(300).data.assign(family=np.arange(300) // 10)
        roles = {
            "treatment": "d",
            "nc_treatment": "z",
            "nc_outcome": "w",
            "within": "family",
            "device": device,
        }
        timed = torchnc.fit(data, outcome="y", event="ended", **roles, **LOW)
        rates = torchnc.fit(
            data.assign(y=1 + data.y), outcome="ended", person_time="y", **roles, model="linear"
        )
        curves = (
            timed.survival([0], [0.5, 1]),
            rates.policies({"cap": {"cap": 0}, "none": 0}, treated_at=(0, None)),
        )
        return np.concatenate([np.r_[curve.estimate, curve.std_error, curve.supported] for curve in curves])

    expected = answers("cpu")
    with pretend_cuda():
        np.testing.assert_allclose(answers("cuda"), expected, rtol=1e-6)
