"""Settings take the numbers that NumPy and PyTorch give, and a fault is named by its path."""

from fractions import Fraction

import numpy as np
import pytest
import torch

import torchnc
from torchnc.core.validation import AtLeast1, Named, Positive, Several, Value, checked, table


@pytest.mark.parametrize(
    "half", [0.5, np.float32(0.5), Fraction(1, 2), torch.tensor(0.5), torch.tensor([0.5])]
)
def test_any_real_number_is_a_number(half):
    assert type(checked(Positive, half)) is float
    assert checked(Positive, half) == 0.5


@pytest.mark.parametrize("value", [True, "2", 2.0, None, [2], 0])
def test_nothing_is_coerced_to_a_count(value):
    with pytest.raises(torchnc.DataError, match=r"^folds is .*\. Give a whole number of at least 1\.$"):
        checked(AtLeast1, value, "folds")
    with pytest.raises(torchnc.DataError, match="CG's rank is"):
        torchnc.CG(value)


def test_levels_keep_their_types():
    found = checked(Several[Value], (1, 1.0, True, "1", np.int64(1)))
    assert [type(value) for value in found] == [int, float, bool, str, int]


def test_a_fault_is_named_by_its_path():
    kind = Several[table({"sizes": Named[Positive]}, "sizes")]
    for value, message in [
        ([{"sizes": {}}, {"sizes": {"a": -1}}], "effects[2].sizes.a is -1. Give a finite number above 0."),
        ({"size": 1}, "Unknown key 'size' in effects[1]. Did you mean 'sizes'?"),
        ({}, "The key 'sizes' is missing in effects[1]. Add it."),
    ]:
        with pytest.raises(torchnc.DataError) as caught:
            checked(kind, value, "effects")
        assert str(caught.value) == message
