"""Real processes on loopback, against one."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.samples import LOOPBACK
from tests.study import distributed_worker as worker

ROOT = Path(__file__).parents[2]
ENVIRONMENT = os.environ | LOOPBACK | {"PYTHONPATH": str(ROOT)}


@pytest.mark.filterwarnings("ignore::torchnc.MisfitWarning")
def test_several_processes_give_the_answers_of_one(tmp_path):
    launch = [
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr",
        "127.0.0.1",
        "--nproc-per-node=3",
    ]
    command = [sys.executable, *launch, worker.__file__, "agree", tmp_path / "answers"]
    done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr
    found = json.loads((tmp_path / "answers").read_text())
    for name, expected in worker.answers(worker.whole()).items():
        np.testing.assert_allclose(
            found[name], expected, rtol=0, atol=1e-6 * worker.whole().y.std(), err_msg=name
        )


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ("bad data", "DataError: Process 1 of 2: Column 'x'"),
        ("death", "ProcessError: Process 0 of 2 stopped because another process died"),
        ("hang", "ProcessError: Process 0 of 2 stopped because another process died or did not answer"),
    ],
)
def test_one_failure_stops_the_others_by_itself(scenario, message, tmp_path):
    """Without torchrun, which would end the survivor on its own."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1]), "WORLD_SIZE": "2"}
    command = [sys.executable, worker.__file__, scenario, tmp_path / "answers"]
    with subprocess.Popen(
        command, env=ENVIRONMENT | shared | {"RANK": "1"}, stderr=subprocess.DEVNULL
    ) as other:
        try:
            environment = ENVIRONMENT | shared | {"RANK": "0"}
            survivor = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=55)
        finally:
            other.kill()
    assert survivor.returncode == 1
    assert message in survivor.stderr
    assert not list(tmp_path.iterdir())
