"""A fit leaves the caller's process as it found it, and the caller's settings do not move its answer."""

import gc
import json
import os
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchnc
from tests.pretend_cuda import pretend_cuda
from tests.samples import DOSES, ROLES, assert_same_curve, table
from torchnc.storage.replacing import replacing


def test_a_program_carries_on_after_a_fit(tmp_path):
    environment = os.environ | {"OMP_NUM_THREADS": "2", "PYTHONPATH": str(Path(__file__).parents[2])}
    command = [sys.executable, Path(__file__).with_name("callers_program.py"), tmp_path]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    found = {key: value for line in done.stdout.splitlines() for key, value in json.loads(line).items()}
    assert found["changed"] == []
    assert found["inverse_error"] < 1e-10
    assert found["late"] == found["curve"]
    assert sys.platform != "linux" or found["forked"] == pytest.approx(1)


def tensors():
    gc.collect()
    return [item for item in gc.get_objects() if type(item) is torch.Tensor]


@pytest.mark.parametrize("solver", ["cholesky", torchnc.Nystrom(16), torchnc.CG(16)])
def test_a_deleted_study_leaves_no_tensor_behind(solver):
    def use():
        study = torchnc.fit(table(150), **ROLES, solver=solver)
        study.dose_response(DOSES, by="group")
        study.policies({"half": lambda dose: dose / 2})
        return weakref.ref(study.table.values), weakref.ref(study.bridge)

    before = tensors()
    references = use()
    assert {id(tensor) for tensor in tensors()} <= {id(tensor) for tensor in before}
    assert [reference() for reference in references] == [None, None]


@contextmanager
def default_type(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_the_callers_settings_change_no_answer(device):
    def curve():
        with nullcontext() if device == "cpu" or torch.cuda.is_available() else pretend_cuda():
            return torchnc.fit(table(150), **ROLES, device=device).dose_response(DOSES, by="group")

    expected = curve()
    with (
        default_type(torch.bfloat16),
        torch.inference_mode(),
        torch.autocast("cpu"),
        np.errstate(all="raise"),
        pd.option_context("mode.string_storage", "python", "display.precision", 1),
    ):
        found = curve()
    assert_same_curve(found, expected, 0 if device == "cpu" else 1e-9)  # A GPU's sums differ by rounding.


def test_a_save_touches_no_other_saves_unfinished_file(tmp_path):
    (unfinished := tmp_path / ".torchnc-other.partial").write_bytes(b"rows")
    (visible := tmp_path / "torchnc-other.partial").write_bytes(b"rows")

    def save(number):
        with replacing(tmp_path / f"{number}.study") as file:
            file.write(bytes([number]))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(save, range(40)))
    assert [(tmp_path / f"{number}.study").read_bytes()[0] for number in range(40)] == list(range(40))
    assert set(tmp_path.glob("*.partial")) == {unfinished, visible}
