"""The decimals that stored numbers stand for. A table's numbers and a question's become them, and so compare equal.

Single precision holds 0.3 as 0.30000001, and arithmetic in double precision may leave it as 0.30000000000000004.
"""

import numpy as np

from torchnc.core.processes import Processes

_SINGLE_DIGITS = (6, 7, 8, 9)
"""Nine digits tell any two singles apart."""

# A double is taken for a decimal of this many digits if it lies this near to it, in proportion.
_DOUBLE_DIGITS = 12
_NOISE = 1e-15

_MOST_PLACES = 22
"""Higher powers of ten are not exact doubles."""


def held_as_singles(numbers: np.ndarray, processes: Processes) -> bool:
    """Whether the numbers were rounded to single precision, even if they have been made doubles since."""
    with np.errstate(over="ignore"):
        singles = np.array_equal(numbers.astype(np.float32), numbers, equal_nan=True)
    rounded = singles and not np.array_equal(decimals(numbers, True), numbers, equal_nan=True)
    shares = processes.gather((singles, rounded))
    return all(share[0] for share in shares) and any(share[1] for share in shares)


def decimals(numbers: np.ndarray, single: bool) -> np.ndarray:
    """In double precision. With `single`, each is the shortest decimal that single precision stores alike."""
    found = numbers.astype(float)
    with np.errstate(all="ignore"):
        places = np.flatnonzero(found % 1 > 0)
        if not single:
            own = found[places]
            short = _rounded(own, _DOUBLE_DIGITS)
            found[places] = np.where(np.abs(short - own) <= _NOISE * np.abs(own), short, own)
            return found
        found[places] = found[places].astype(np.float32)
        places = places[found[places] % 1 > 0]
        for digits in _SINGLE_DIGITS:
            short = _rounded(found[places], digits)
            same = short.astype(np.float32) == found[places]
            found[places[same]] = short[same]
            places = places[~same]
    return found


def _rounded(numbers: np.ndarray, digits: int) -> np.ndarray:
    scale = 10.0 ** np.clip(digits - 1 - np.floor(np.log10(np.abs(numbers))), 0, _MOST_PLACES)
    return np.rint(numbers * scale) / scale
