"""A program that fits among its own work, and prints what it finds. It needs a process that nothing has touched."""

import json
import logging
import multiprocessing
import os
import random
import signal
import sys
import threading
import warnings
from pathlib import Path

import numpy as np
import psutil
import torch
from threadpoolctl import threadpool_info

import torchnc
from torchnc.core import threads

SAMPLE = torchnc.simulate.additive(2100)


def state():
    return {
        "environment": dict(os.environ),
        "threads": threading.enumerate(),
        "thread counts": (torch.__config__.parallel_info(), threadpool_info()),
        "start method": multiprocessing.get_start_method(allow_none=True),
        "random": (random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()),
        "torch": (torch.get_default_dtype(), torch.is_grad_enabled(), torch.get_float32_matmul_precision()),
        "numpy": (np.geterr(), np.get_printoptions()),
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "messages": (list(warnings.filters), list(logging.root.handlers), logging.root.level),
        "open files": psutil.Process().open_files(),
    }


def fit(data=SAMPLE.data):
    return torchnc.fit(data, **SAMPLE.roles, solver=torchnc.Nystrom(16), device="cpu")


def curve():
    return fit().dose_response([0, 1]).estimate.tolist()


def large_product():
    with threads.whole_blocks(), threads.all_threads(1e12):
        return float(torch.ones(10**6).exp_().log_().mean())


def say(**found):
    print(json.dumps(found), flush=True)


def after_the_main_thread():
    threading.main_thread().join()
    say(late=curve())


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    SAMPLE.data.to_csv(folder / "rows.csv")
    before = state()
    fit(folder / "rows.csv").save(folder / "study")
    torchnc.load(folder / "study", device="cpu").summary()
    say(curve=curve(), changed=[name for name, value in state().items() if value != before[name]])

    large_product()
    if sys.platform == "linux":
        with multiprocessing.get_context("fork").Pool(1) as pool:
            say(forked=pool.apply_async(large_product).get(60))

    matrices = torch.randn(8, 300, 300, dtype=torch.float64) + 50 * torch.eye(300)
    say(inverse_error=float((torch.linalg.inv(matrices) @ matrices - torch.eye(300)).abs().max()))
    threading.Thread(target=after_the_main_thread).start()
