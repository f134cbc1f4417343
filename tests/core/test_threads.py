import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from threadpoolctl import ThreadpoolController, threadpool_info

import torchnc
from tests.samples import DOSES, ROLES, assert_same_curve, table
from torchnc.core import machine
from torchnc.core.threads import all_threads, in_order, whole_blocks


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def test_workers_get_one_thread_each_and_results_keep_their_order(three_threads):
    libraries = threadpool_info()
    with whole_blocks():
        found = list(in_order(lambda i: (i, torch.get_num_threads(), threading.get_ident()), range(40), 8))
        with all_threads(1e12):
            assert torch.get_num_threads() == 3
        assert torch.get_num_threads() == 1
    assert [entry[:2] for entry in found] == [(i, 1) for i in range(40)]
    assert threading.get_ident() not in {entry[2] for entry in found}
    assert (torch.get_num_threads(), threadpool_info()) == (3, libraries)


def test_an_error_in_a_worker_reaches_the_caller_and_stops_the_rest(three_threads):
    started = []
    with pytest.raises(ZeroDivisionError), whole_blocks():
        list(in_order(lambda i: started.append(i) or 1 / (i - 2), range(1000), 8))
    assert len(started) < 20
    assert torch.get_num_threads() == 3


@pytest.fixture
def two_threads_for_numpy():
    """Set from a thread that ends, since threadpoolctl lets no other change a count that a living one holds."""

    def elsewhere(function, **keywords):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(function, **keywords).result()

    limit = elsewhere(ThreadpoolController().limit, limits=2, user_api="blas")
    yield
    elsewhere(limit.restore_original_limits)


def counts():
    """Those of this thread, of a new one, and of NumPy."""
    with ThreadPoolExecutor(1) as pool:
        new = pool.submit(torch.get_num_threads).result()
    blas = [found["num_threads"] for found in threadpool_info() if found["user_api"] == "blas"]
    return torch.get_num_threads(), new, blas


def test_other_threads_keep_their_count_during_a_fit(three_threads):
    with whole_blocks():
        assert counts()[:2] == (1, 3)
        assert "mkl_get_max_threads() : 3" not in torch.__config__.parallel_info()


@pytest.mark.parametrize("first_to_leave", [0, 1])
def test_overlapping_fits_leave_every_count_as_they_found_it(
    first_to_leave, three_threads, two_threads_for_numpy
):
    before = counts()
    fits = [whole_blocks(), whole_blocks()]
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        callers = [one, other]
        for caller, fit in zip(callers, fits, strict=True):
            caller.submit(fit.__enter__).result()
        for place in (first_to_leave, 1 - first_to_leave):
            assert callers[place].submit(torch.get_num_threads).result() == 1
            callers[place].submit(fits[place].__exit__, None, None, None).result()
            assert callers[place].submit(torch.get_num_threads).result() == 3
        assert counts() == before


def test_fits_in_two_threads_give_the_answer_of_one(three_threads, monkeypatch):
    monkeypatch.setattr(machine, "_CPU_BLOCK", 2**15)

    def curve(_):
        return torchnc.fit(table(600), **ROLES, solver=torchnc.Nystrom(16), device="cpu").dose_response(DOSES)

    with ThreadPoolExecutor(2) as pool:
        curves = list(pool.map(curve, range(2)))
    alone = curve(0)
    for found in curves:
        assert_same_curve(found, alone, 1e-9)


@pytest.mark.parametrize(
    "options",
    [{"cluster": "c"}, {"solver": torchnc.CG(32)}, {"split": True, "sampling_weights": "s"}],
    ids=["clusters", "cg", "split"],
)
def test_threads_change_no_answer(options, three_threads, monkeypatch):
    monkeypatch.setattr(machine, "_CPU_BLOCK", 2**15)
    data, curves = table(1100).assign(c=np.arange(1100) // 5, s=1 + np.arange(1100) % 3), []
    for threads in (3, 1):
        torch.set_num_threads(threads)
        curves.append(torchnc.fit(data, **ROLES, **options, device="cpu").dose_response(DOSES, by="group"))
    assert_same_curve(*curves, 1e-7)
