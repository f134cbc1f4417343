import threading

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info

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


def test_overlapping_fits_leave_new_threads_the_count_that_they_found(three_threads):
    inside, left, seen = threading.Event(), threading.Event(), []

    def later():
        with whole_blocks():
            inside.set()
            left.wait()

    with whole_blocks():
        (other := threading.Thread(target=later)).start()
        inside.wait()
    left.set()
    other.join()
    (new := threading.Thread(target=lambda: seen.append(torch.get_num_threads()))).start()
    new.join()
    assert seen == [3]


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
