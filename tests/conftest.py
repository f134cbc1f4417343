"""Fixtures for every test: the device guard, and the devices to run on."""

import linear_operator  # noqa: F401  It makes a tensor on import, which must not be under the device guard.
import matplotlib
import pytest
import torch

from tests.guard import device_guard

matplotlib.use("Agg")


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    """Each device that exists. A tensor made without naming its device fails the test."""
    with device_guard():
        yield request.param


def pytest_collection_modifyitems(items):
    """The longest test goes first, so that no worker is left with it alone at the end."""
    items.sort(key=lambda item: item.path.name != "test_distributed.py")
