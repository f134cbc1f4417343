"""Shapes that a measured confounder has in real registers. Each draws its own covariates.

A pattern's `choices` fix its equation, and must be as many whatever the rows. `rows` draws the people.
"""

from collections.abc import Callable

import numpy as np

from torchnc.simulate.choices import Choices, Columns

Drawn = tuple[Columns, np.ndarray]
"""The covariates, and the function of them that confounds."""
Pattern = Callable[[Choices, np.random.Generator, int], Drawn]

_FIRST_DAY = np.datetime64("2010-01-01")


def _dates(days: np.ndarray) -> np.ndarray:
    return _FIRST_DAY + days.astype("m8[D]")


def levels(
    choices: Choices, rows: np.random.Generator, n: int, low: int, high: int
) -> tuple[np.ndarray, int]:
    """Each row's level, among levels of unequal sizes, and how many there are."""
    count = round(choices.between(low, high))
    sizes = choices.random.gamma(4, size=count)
    return rows.choice(count, n, p=sizes / sizes.sum()), count


def named(stem: str, places: np.ndarray) -> np.ndarray:
    return np.char.add(f"{stem} ", places.astype(str))


def _seasons(choices: Choices, rows: np.random.Generator, n: int) -> Drawn:
    day = rows.integers(0, round(365 * choices.between(3, 12)), n)
    angle = 2 * np.pi * (day / 365.25 + choices.between(0, 1))
    return {"date": _dates(day)}, np.cos(angle) + choices.between(0, 0.5) * np.sin(2 * angle)


def _rule(choices: Choices, rows: np.random.Generator, n: int) -> Drawn:
    age = rows.integers(18, 96, n)
    return {"age": age}, (age >= round(choices.between(35, 75))) + choices.signed(0, 0.01) * age


def _towns(choices: Choices, rows: np.random.Generator, n: int) -> Drawn:
    east, north = rows.uniform(0, 100, (2, n))
    height = np.zeros(n)
    for _ in range(round(choices.between(4, 12))):
        distance = np.hypot(east - choices.between(5, 95), north - choices.between(5, 95))
        height += choices.signed(0.5, 1) * np.exp(-0.5 * (distance / choices.between(5, 12)) ** 2)
    return {"east": east, "north": north}, height


def _trends(choices: Choices, rows: np.random.Generator, n: int) -> Drawn:
    practice, count = levels(choices, rows, n, 15, 60)
    month = rows.integers(0, 120, n)
    starts, slopes = choices.random.standard_normal((2, count))
    trend = 0.5 * starts[practice] + slopes[practice] * (month - 60) / 35
    return {"practice": named("practice", practice), "month": month}, trend


def _guideline(choices: Choices, rows: np.random.Generator, n: int) -> Drawn:
    scores = rows.standard_normal((3, n))
    eligible = np.ones(n, bool)
    for score in scores:
        eligible &= np.sign(choices.signed(1, 2)) * score > choices.between(-0.8, 0)
    pressure, sugar, lipids = scores
    columns = {
        "pressure": np.rint(135 + 15 * pressure),
        "sugar": np.exp(1.7 + 0.2 * sugar),
        "lipids": 5 + lipids,
    }
    return columns, 1.0 * eligible


def _product(choices: Choices, rows: np.random.Generator, n: int) -> Drawn:
    tests = rows.standard_normal((round(choices.between(8, 30)), n))
    first, second = choices.random.permutation(len(tests))[:2]
    return {f"test{place + 1}": values for place, values in enumerate(tests)}, tests[first] * tests[second]


def _diagnoses(choices: Choices, rows: np.random.Generator, n: int) -> Drawn:
    """Sparse codes, where having any of some matters and having more does not."""
    count = round(choices.between(12, 30))
    flags = rows.random((count, n)) < choices.random.uniform(0.02, 0.15, (count, 1))
    serious = flags[choices.random.permutation(count)[: count // 2]].any(0)
    return {f"code{place + 1}": 1 * values for place, values in enumerate(flags)}, np.where(serious, 1.0, 0.0)


def _wards(choices: Choices, rows: np.random.Generator, n: int) -> Drawn:
    ward, count = levels(choices, rows, n, 100, 400)
    return {"ward": named("ward", ward)}, choices.random.standard_normal(count)[ward]


def _rollout(choices: Choices, rows: np.random.Generator, n: int) -> Drawn:
    """Each region adopts a programme on its own date."""
    region, count = levels(choices, rows, n, 6, 25)
    day = rows.integers(0, 2000, n)
    adopted = day > choices.random.uniform(200, 1800, count)[region]
    return {"region": named("region", region), "admitted": _dates(day)}, 1.0 * adopted


def _ring(choices: Choices, rows: np.random.Generator, n: int) -> Drawn:
    """The suburbs of one city."""
    longitude, latitude = rows.standard_normal((2, n))
    distance = np.hypot(longitude - choices.signed(0, 0.5), latitude - choices.signed(0, 0.5))
    suburban = np.exp(-0.5 * ((distance - choices.between(0.9, 1.5)) / choices.between(0.2, 0.4)) ** 2)
    return {"longitude": 10 + 0.2 * longitude, "latitude": 55 + 0.1 * latitude}, suburban


def _obesity(choices: Choices, rows: np.random.Generator, n: int) -> Drawn:
    """A threshold on the ratio of two columns."""
    height = rows.normal(1.7, 0.1, n)
    index = np.exp(rows.normal(3.27, 0.16, n))
    return {"height": height, "weight": index * height**2}, 1.0 * (index > choices.between(25, 30))


def _cohorts(choices: Choices, rows: np.random.Generator, n: int) -> Drawn:
    """Waves in the year of birth, which is the difference of two columns."""
    period = rows.uniform(1990, 2020, n)
    years_old = rows.uniform(30, 80, n)
    wave = np.sin(2 * np.pi * (period - years_old) / choices.between(12, 30))
    return {"period": period, "years_old": years_old}, wave


def _pairings(choices: Choices, rows: np.random.Generator, n: int) -> Drawn:
    """An effect for each pair of levels."""
    job, jobs = levels(choices, rows, n, 4, 12)
    industry, industries = levels(choices, rows, n, 4, 12)
    effects = choices.random.standard_normal((jobs, industries))
    return {"job": named("job", job), "industry": named("industry", industry)}, effects[job, industry]


def _worst(choices: Choices, rows: np.random.Generator, n: int) -> Drawn:
    """The most abnormal of several readings, in either direction."""
    readings = rows.standard_normal((round(choices.between(3, 7)), n))
    return {f"reading{place + 1}": values for place, values in enumerate(readings)}, np.abs(readings).max(0)


DEVELOPMENT: tuple[Pattern, ...] = (
    _seasons,
    _rule,
    _towns,
    _trends,
    _guideline,
    _product,
    _diagnoses,
    _wards,
)
HELD_OUT: tuple[Pattern, ...] = (_rollout, _ring, _obesity, _cohorts, _pairings, _worst)
"""For judging a finished model. Whoever tunes a model on these must add others in their place."""
