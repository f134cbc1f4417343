"""What CUDA, NCCL and torchrun do differently, checked without them."""

import pytest
import torch
import torch.distributed as dist

import torchnc
from tests.pretend_cuda import pretend_cuda
from tests.samples import ROLES, table
from torchnc.core import machine, processes
from torchnc.core.precision import summed_in_runs
from torchnc.run.config import _check_fit
from torchnc.storage import archive


def test_checking_a_config_opens_no_gpu(monkeypatch):
    opened = []
    with pretend_cuda(), monkeypatch.context() as patch:
        for name in ("current_device", "mem_get_info"):
            patch.setattr(torch.cuda, name, lambda *_, name=name: opened.append(name))
        _check_fit(ROLES | {"device": "cuda"})
        with pytest.raises(torchnc.DataError, match="memory_budget"):
            _check_fit(ROLES | {"memory_budget": "plenty"})
    assert not opened


@pytest.mark.parametrize(
    ("served", "held", "sent"),
    [("cuda:nccl", "cpu", "cuda"), ("cpu:gloo", "cuda", "cpu"), ("cpu:gloo,cuda:nccl", "cpu", "cpu")],
)
def test_sums_travel_on_a_device_that_the_group_serves(served, held, sent, monkeypatch):
    seen = []
    monkeypatch.setattr(dist, "get_backend_config", lambda: served)
    monkeypatch.setattr(dist, "all_reduce", lambda tensor: seen.append(tensor.mul_(2).device.type))
    with pretend_cuda():
        own = torch.ones(3, device=held)
        total = processes.Processes(0, 2).total(own)
        assert (seen, total.device.type, total.tolist(), own.tolist()) == ([sent], held, [2] * 3, [1] * 3)


def test_a_long_float32_sum_keeps_its_digits():
    values = torch.rand(300_001, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float32)
    found = summed_in_runs(values.T, values)
    assert found.dtype == torch.float64
    torch.testing.assert_close(found, values.double().T @ values.double(), rtol=1e-6, atol=0)


def test_a_gpu_is_not_asked_for_exp2():
    with pretend_cuda() as device:
        torchnc.fit(table(), **ROLES)
    assert device.operations["exp_"]
    assert not device.operations["exp2_"]


@pytest.mark.parametrize("solver", ["cholesky", torchnc.Nystrom(200), torchnc.RandomFeatures(200)], ids=str)
def test_a_matrix_too_wide_for_cuda_is_refused_with_the_limit(solver, monkeypatch):
    monkeypatch.setattr(machine, "_WIDEST_CUDA_EIGH", 150)
    with pretend_cuda(), pytest.raises(torchnc.MemoryBudgetError, match="from about 150"):
        torchnc.fit(table(), **ROLES, solver=solver)


def test_a_fault_of_the_gpu_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    def fail(*_):
        raise RuntimeError("CUDA error: an illegal memory access was encountered")

    torchnc.fit(table(), **ROLES).save(tmp_path / "study")
    monkeypatch.setattr(archive, "rebuild", fail)
    with pytest.raises(torchnc.TorchncError, match="device='cpu'") as caught:
        torchnc.load(tmp_path / "study")
    assert not isinstance(caught.value, torchnc.DataError)
