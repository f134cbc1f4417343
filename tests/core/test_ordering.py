from dataclasses import replace

import numpy as np
import torch
from torch.profiler import profile

from tests.pretend_cuda import pretend_cuda
from tests.samples import ROLES, table
from torchnc.core import ordering
from torchnc.core.columns import COPIES, RESERVED
from torchnc.core.machine import Machine
from torchnc.tables import Roles, load_table


def _repeated(count):
    people = table(count).round(2)
    repeats = np.random.default_rng(0).integers(1, 4, len(people))
    data = people.loc[people.index.repeat(repeats)].reset_index(drop=True)
    return load_table(data, Roles.of(**ROLES)), repeats


def test_a_large_table_is_sorted_and_merged_in_little_memory():
    loaded, repeats = _repeated(20_000)
    distinct = loaded.values[:, RESERVED:].unique(dim=0)
    with profile(profile_memory=True, acc_events=True) as record:
        merged = ordering.in_own_order(loaded.values, loaded.layout, Machine.of("cpu"))
    events = sorted(record.profiler.kineto_results.events(), key=lambda event: event.start_ns())
    peak = np.cumsum([event.nbytes() for event in events if event.name() == "[memory]"]).max()
    assert torch.equal(merged[:, RESERVED:].unique(dim=0), distinct)
    assert sorted(merged[:, COPIES].tolist()) == sorted(repeats)
    assert 2 < peak / (8 * repeats.sum()) < 10  # Numbers a row.


def test_rows_are_in_the_order_of_their_keys_whatever_their_signs():
    loaded, _ = _repeated(300)
    keys = ordering._keys(loaded.layout)
    values = loaded.values.round()  # Some become -0.0, which equals 0.0.
    expected = np.unique(values[:, keys[:-1]].numpy() + 0.0, axis=0)
    merged = ordering.in_own_order(values, loaded.layout, Machine.of("cpu"))
    np.testing.assert_array_equal(merged[:, keys[:-1]], expected)


def test_a_device_sorts_a_long_table_as_the_host_does():
    loaded, _ = _repeated(70_000)
    expected = ordering.in_own_order(loaded.values.clone(), loaded.layout, Machine.of("cpu"))
    with pretend_cuda() as device:
        machine = Machine.of("cuda")
        streamed = ordering.in_own_order(loaded.values.clone(), loaded.layout, replace(machine, budget=10**6))
        assert not device.operations
        merged = ordering.in_own_order(loaded.values, loaded.layout, machine)
        assert device.operations["sort"]
        assert merged.is_cpu
    assert torch.equal(merged, expected)
    assert torch.equal(streamed, expected)
