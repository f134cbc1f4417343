"""Random numbers keyed on the seed and a purpose. They never touch the caller's random state, and do not
depend on the device, the block size or the number of processes."""

import zlib

import numpy as np
from torch import Tensor


def generator(seed: int, purpose: str) -> np.random.Generator:
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


def keyed_uniform(keys: Tensor, seed: int, purpose: str) -> Tensor:
    """A number in [0, 1) for each whole-numbered key, by the SplitMix64 hash. Equal keys get equal ones."""
    salt = int(generator(seed, purpose).integers(2**62))
    state = keys.long() * -0x61C8864680B583EB + salt
    for shift, multiplier in ((30, -0x40A7B892E31B1A47), (27, -0x6B2FB644ECCEEE15)):
        state = (state ^ _shift_right(state, shift)) * multiplier
    return _shift_right(state ^ _shift_right(state, 31), 11).double() / 2**53


def _shift_right(state: Tensor, bits: int) -> Tensor:
    return (state >> bits) & ((1 << (64 - bits)) - 1)
