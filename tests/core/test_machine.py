import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchnc
from tests.guard import device_guard
from tests.pretend_cuda import pretend_cuda
from tests.samples import DOSES, ROLES, encoded, table
from torchnc.core.machine import Machine
from torchnc.core.random import keyed_uniform
from torchnc.core.rows import Rows


def test_the_guard_catches_a_tensor_without_a_device():
    with device_guard(), pytest.raises(AssertionError, match="without device="):
        torch.zeros(3)


@pytest.mark.parametrize(
    ("text", "size"), [("4GB", 4e9), ("1.5 gb", 1.5e9), ("2MiB", 2**21), (1e6, 1e6), (77, 77)]
)
def test_budget_units(text, size):
    assert Machine.of("cpu", text).budget == size


@pytest.mark.parametrize("setting", [{"memory_budget": "lots"}, {"memory_budget": -1}, {"device": "tpu"}])
def test_bad_settings_are_named(setting):
    with pytest.raises(torchnc.DataError, match=next(iter(setting))):
        Machine.of(**setting)


def test_auto_takes_a_gpu_and_a_missing_one_is_an_error(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert Machine.of().device.type == "cpu"
    with pytest.raises(torchnc.DataError, match="device='cpu'"):
        Machine.of("cuda")
    for name, value in {"is_available": True, "device_count": 2, "current_device": 1}.items():
        monkeypatch.setattr(torch.cuda, name, lambda value=value: value)
    for name, value in {"mem_get_info": (10**9, 0), "memory_reserved": 0, "memory_allocated": 0}.items():
        monkeypatch.setattr(torch.cuda, name, lambda _, value=value: value)
    assert (Machine.of().device, Machine.of().budget) == (torch.device("cuda", 1), 7 * 10**8)


def test_the_budget_sets_the_blocks():
    assert Machine.of("cpu", "10MB").block_rows(512) < Machine.of("cpu", "1GB").block_rows(512) / 20


@pytest.fixture
def tf32():
    torch.backends.fp32_precision = "tf32"
    yield
    torch.backends.fp32_precision = "none"


class Products(TorchDispatchMode):
    """Notes the type in which each matrix product is really taken."""

    def __init__(self):
        super().__init__()
        self.types = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket.__name__ in ("mm", "addmm", "bmm", "mv", "dot"):
            self.types.add(args[0].dtype)
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("solver", [torchnc.Nystrom(16), torchnc.RandomFeatures(16), torchnc.CG(16)])
def test_no_product_is_exposed_to_the_callers_tf32(solver, tf32):
    with pretend_cuda(), Products() as products:
        torchnc.fit(table(100), **ROLES, solver=solver, precision="float32").dose_response(DOSES)
    assert products.types == {torch.float64}


def test_nor_is_the_hosts_share_of_a_gpus_work_exposed_to_bfloat16():
    torch.backends.mkldnn.matmul.fp32_precision = "bf16"
    try:
        with pretend_cuda(), Products() as products, Machine.of("cuda").running():
            torch.ones(2, 2) @ torch.ones(2, 2)
    finally:
        torch.backends.mkldnn.matmul.fp32_precision = "none"
    assert products.types == {torch.float64}


def test_tf32_stays_as_the_caller_set_it(tf32):
    with pretend_cuda(), Machine.of("cuda").running():
        assert torch.backends.cuda.matmul.fp32_precision == "tf32"
    torch.backends.fp32_precision = "none"
    assert torch.backends.cuda.matmul.fp32_precision == "none"


def test_without_tf32_float32_products_are_float32_even_under_autocast():
    with Products() as products, torch.autocast("cpu"), Machine.of("cpu").running():
        torch.ones(2, 2) @ torch.ones(2, 2)
    assert products.types == {torch.float32}


def test_a_process_without_a_gpu_of_its_own_is_told_so(monkeypatch):
    monkeypatch.setenv("RANK", "1")
    monkeypatch.setenv("LOCAL_RANK", "1")
    with (
        pretend_cuda(),
        pytest.raises(torchnc.DataError, match="--nproc-per-node 1"),
        torchnc.process_group(),
    ):
        pass


def test_running_out_of_memory_names_a_remedy():
    with pytest.raises(torchnc.MemoryBudgetError, match="smaller memory_budget"), Machine.of("cpu").running():
        raise torch.OutOfMemoryError


def test_subsets_and_derived_columns_are_lazy_and_right(device):
    numbers = np.arange(1000.0)[:, None]
    rows = Rows.of(encoded(numbers, weights=2.0), Machine.of(device, "1MB")).extend(lambda b: b[:, -1:] ** 2)
    odd = rows.where(lambda block: block[:, -1] % 2 == 1)
    assert odd.values is rows.values
    assert (odd.count, odd.weight) == (500, 1000)
    assert float(odd.sum(lambda block: block[:, -1].sum())) == (numbers[1::2] ** 2).sum()
    assert odd.sample(500, 0)[[0, -1], -1].tolist() == [1, 999**2]


def test_keyed_numbers_are_uniform_and_depend_on_key_and_seed_alone():
    keys = torch.arange(100_000.0, dtype=torch.float64)
    draws = keyed_uniform(keys, 3, "test")
    assert torch.equal(draws[777:], keyed_uniform(keys[777:], 3, "test"))
    assert (torch.histc(draws, 10, 0, 1) - 10_000).abs().max() < 400
    assert abs(np.corrcoef(draws, keyed_uniform(keys, 4, "test"))[0, 1]) < 0.02
