"""Simulated national birth files, in the layout of NBER's linked birth and infant death files of 1989-91.

No row is a real birth. An income that is not in the file raises birth weight and lowers smoking;
the parents' education and the birth order are its proxies. Pennsylvania and its black and Hispanic
mothers are commoner than in life, so that a small file has enough smokers in each group.
"""

import io
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from torchnc.core.errors import DataError

PENNSYLVANIA = 42
_OTHER_STATES = [code for code in range(1, 57) if code not in (3, 7, 14, PENNSYLVANIA, 43, 52)]
_CIGARETTES = np.array([1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 18, 20, 25, 30, 40])
_CIGARETTE_PERCENT = np.array([3, 4, 4, 3, 9, 4, 2, 2, 29, 2, 7, 1, 23, 1, 4, 2])
_CONDITIONS = {
    "chyper": 0.006,
    "phyper": 0.02,
    "diabetes": 0.02,
    "herpes": 0.007,
    "eclamp": 0.003,
    "rh": 0.007,
}
_UNKNOWN = {
    "ormoth": (9, 0.01),
    "tobacco": (9, 0.03),
    "cigar": (99, 0.01),
    "dbirwt": (9999, 0.001),
    "dmeduc": (99, 0.005),
    "dfeduc": (99, 0.02),
    "dlivord": (99, 0.002),
    "dfage": (99, 0.015),
    "frace": (99, 0.005),
    "alcohol": (9, 0.002),
    "nprevist": (99, 0.003),
    "monpre": (99, 0.003),
    "wtgain": (99, 0.01),
}
"""Each column's code for an unknown value, and its chance."""
_LARGE_COUNTIES = 13
"""The files pool the counties of under 250,000 people as 999."""
_BLOCK = 100_000


def national_file(path: str | os.PathLike[str], n: int, year: int = 1989, seed: int = 0) -> Path:
    """Write `n` simulated births of `year` to `path`, which ends in .csv or .csv.zip, and return it."""
    path = Path(path)
    if not path.name.endswith((".csv", ".csv.zip")):
        raise DataError(f"Cannot tell what to write to {str(path)!r}. End its name in .csv or .csv.zip.")
    if n < 1 or year < 0 or seed < 0:
        raise DataError(
            "A simulated file needs n of at least 1, and a year and a seed that are not negative."
        )
    with _text_file(path) as file:
        for start in range(0, n, _BLOCK):
            births = _births(np.random.default_rng([seed, year, start]), min(_BLOCK, n - start), year)
            births.insert(0, "idnumber", np.arange(start, start + len(births)) + 1)
            births.to_csv(file, header=start == 0, index=False, lineterminator="\n")
    return path


@contextmanager
def _text_file(path: Path) -> Iterator[IO[str]]:
    if path.suffix == ".csv":
        with path.open("w", encoding="ascii", newline="") as file:
            yield file
        return
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        io.TextIOWrapper(archive.open(path.stem, "w", force_zip64=True), "ascii", newline="") as member,
    ):
        yield member


def _births(random: np.random.Generator, n: int, year: int) -> pd.DataFrame:
    def whole(mean: float | np.ndarray, sd: float, low: int, high: int) -> np.ndarray:
        return np.clip(np.rint(random.normal(mean, sd, n)), low, high).astype(int)

    def chance(probability: float | np.ndarray) -> np.ndarray:
        return random.random(n) < probability

    age = whole(25, 5, 14, 45)
    a = (age - 25) / 5
    married = chance(expit(0.3 + 0.6 * a))
    alcohol = chance(0.09)
    male = chance(0.51)
    size = 1 / (np.arange(67) + 3)
    county = random.choice(67, n, p=size / size.sum())
    trimester = random.choice(3, n, p=[0.74, 0.20, 0.06])
    visits = whole(11.5 - 2.5 * trimester, 3, 0, 30)
    gain = whole(30, 12, 0, 98)
    has = {name: chance(probability) for name, probability in _CONDITIONS.items()}
    race = random.choice([1, 2, 3, 4, 5], n, p=[0.74, 0.22, 0.01, 0.02, 0.01])
    babies = random.choice([1, 2, 3], n, p=[0.976, 0.023, 0.001])

    income = 0.9 * np.sqrt(3) * random.uniform(-1, 1, n) + 0.3 * (married - 0.5) + 0.15 * np.cos(county)
    education = whole(12 + 1.3 * income + 0.3 * a, 1, 6, 17)
    order = 1 + random.binomial(5, 0.36 - 0.15 * income + 0.05 * np.tanh(a))
    habit = random.normal(-0.55 * income - 0.08 * (education - 12) + 0.15 * a + 0.3 * alcohol, 0.75)
    smokes = random.normal(-0.55 * income, 0.85) > 0.6
    dose = smokes * _CIGARETTES[np.searchsorted(np.cumsum(_CIGARETTE_PERCENT), 100 * ndtr(habit))]
    mean = (
        3330
        + (120 * ~smokes - 210 * (1 - np.exp(-dose / 7)) - 1.5 * dose)
        + ((70 + 1.5 * dose) * income - 2 * dose * np.tanh(a) + 20 * a - 12 * a**2)
        + (40 * married - 60 * alcohol + 12 * (visits - 11) + 9 * (gain - 30) - 0.06 * (gain - 30) ** 2)
        + (120 * has["diabetes"] - 200 * has["chyper"] - 150 * has["phyper"] - 400 * has["eclamp"])
        + (
            25 * np.sin(county)
            + 20 * (order - 1)
            + 120 * (male - 0.5)
            - 180 * (race == 2)
            - 900 * (babies - 1)
        )
    )

    births = {
        "biryr": np.full(n, year),
        "birmon": random.integers(1, 13, n),
        "stresfipb": np.where(chance(0.15), PENNSYLVANIA, random.choice(_OTHER_STATES, n)),
        "cntyrfpb": np.where(county < _LARGE_COUNTIES, 2 * county + 1, 999),
        "dmage": age,
        "ormoth": chance(0.15) * random.integers(1, 6, n),
        "mrace": race,
        "dmeduc": education,
        "dmar": 2 - married,
        "mplbirr": random.choice([1, 2, 3], n, p=[0.96, 0.035, 0.005]),
        "dlivord": np.where(chance(0.0005), 0, order),
        "monpre": np.where(visits == 0, 0, 3 * trimester + random.integers(1, 4, n)),
        "nprevist": visits,
        "dfage": whole(age + 3, 4, 15, 65),
        "frace": np.where(chance(0.93), race, random.integers(1, 4, n)),
        "dfeduc": whole(12 + 1.3 * income, 1.2, 6, 17),
        "gestat": whole(39, 2, 17, 47),
        "csex": 2 - male,
        "dbirwt": whole(mean, 480, 227, 8165),
        "dplural": babies,
        "fmaps": whole(9, 0.8, 0, 10),
        **{name: np.where(chance(0.002), random.integers(8, 10, n), 2 - flag) for name, flag in has.items()},
        "tobacco": 2 - smokes,
        "cigar": dose,
        "alcohol": 2 - alcohol,
        "wtgain": gain,
    }
    for name, (code, probability) in _UNKNOWN.items():
        births[name] = np.where(chance(probability), code, births[name])
    births["cigar"] = np.where(births["tobacco"] == 9, 99, births["cigar"])
    return pd.DataFrame(births)
