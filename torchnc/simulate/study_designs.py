"""The designs that epidemiologists run. Each has a 0/1 treatment unless it says otherwise.

With `register`, a season, a threshold in age and twenty sites confound too, and no straight line can adjust for them.
The truth of a design for `Study.ratios` is the ratio to dose 0.
"""

from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from torchnc.simulate.design import Simulation, logistic

_ROLES = {"outcome": "y", "treatment": "d", "nc_treatment": ["z"], "nc_outcome": ["w"]}
_LOG_RATIO = np.log(2)
_SITES = np.linspace(-0.5, 0.5, 20)


@dataclass(frozen=True, eq=False)
class _People:
    """Given the treatment, Z and the covariates, the confounder is a shift of one normal law."""

    frame: pd.DataFrame
    harm: np.ndarray
    """What the confounders add to the outcome, or to its log."""

    @classmethod
    def of(cls, random: np.random.Generator, n: int, register: bool, shared: Any = 0.0) -> Self:
        covariates: dict[str, np.ndarray] = {"age": random.uniform(20, 90, n)}
        measured = (covariates["age"] - 55) / 30
        if register:
            covariates |= {"day": random.integers(0, 3 * 365, n), "site": random.integers(0, len(_SITES), n)}
            season = np.cos(2 * np.pi * covariates["day"] / 365)
            measured = 0.7 * season + (covariates["age"] > 65) - 0.35 + _SITES[covariates["site"]]
        z = random.normal(0.3 * measured + shared)
        d = 1.0 * (random.random(n) < logistic(0.6 * z + measured + shared - 0.3))
        u = random.normal(0.7 * z + 0.6 * d - 0.25 + shared, 0.6)
        w = random.normal(u + 0.5 * measured, 0.7)
        return cls(pd.DataFrame({"d": d, "z": z, "w": w} | covariates), 0.6 * u + 0.6 * measured)

    @property
    def log_ratios(self) -> np.ndarray:
        return self.harm + _LOG_RATIO * self.frame["d"].to_numpy()


def _simulation(data: pd.DataFrame, curve: Any = None, **roles: Any) -> Simulation:
    covariates = [name for name in ("age", "day", "site") if name in data]
    roles |= {"covariates": covariates} | ({"categorical": ["site"]} if "site" in data else {})
    curve = curve or (lambda doses: np.exp(_LOG_RATIO * doses))
    return Simulation(data.reset_index(drop=True), _ROLES | roles, (0, 1), curve)


def rare_cases(n: int = 20_000, seed: int = 0, register: bool = False) -> Simulation:
    """A cohort with a risk of about 3%, and an odds ratio of 2."""
    random = np.random.default_rng(seed)
    people = _People.of(random, n, register)
    return _simulation(people.frame.assign(y=1.0 * (random.random(n) < logistic(people.log_ratios - 4.3))))


def event_counts(n: int = 4000, seed: int = 0, register: bool = False) -> Simulation:
    """Counts over unequal person-time, with a rate ratio of 2."""
    random = np.random.default_rng(seed)
    people = _People.of(random, n, register)
    years = random.uniform(0.5, 5, n)
    counts = random.poisson(years * np.exp(people.log_ratios - 2.5))
    return _simulation(people.frame.assign(y=counts, years=years), person_time="years")


def hazards(n: int = 20_000, seed: int = 0, register: bool = False) -> Simulation:
    """A rising hazard with a ratio of 2, and an event in about 4% of the rows."""
    random = np.random.default_rng(seed)
    people = _People.of(random, n, register)
    times = 10 * (random.exponential(size=n) / np.exp(people.log_ratios - 3.5)) ** (1 / 1.5)
    ends = random.uniform(3, 10, n)
    data = people.frame.assign(y=np.minimum(times, ends), ended=1 * (times <= ends))
    return _simulation(data, event="ended")


def case_control(n: int = 4000, seed: int = 0, register: bool = False, matched: int = 0) -> Simulation:
    """A rare disease with an odds ratio of 2. A quarter are cases or, if `matched`, each has that many controls.

    A set shares an unrecorded neighbourhood, which shifts Z, the treatment and the confounder.
    """
    random = np.random.default_rng(seed)
    size = 1 + (matched or 3)
    count = n // size
    offered = 60 + size
    shared = np.repeat(random.normal(0, 0.5 * bool(matched), count), offered)
    people = _People.of(random, count * offered, register, shared)
    # Of each set's people, one is drawn by their odds and the others at random: that is exact for any rare disease.
    odds = people.log_ratios.reshape(count, size + 60)
    cases = (odds + random.gumbel(size=odds.shape)).argmax(1)
    if matched:
        places = (cases[:, None] + np.arange(size)) % offered + offered * np.arange(count)[:, None]
    else:
        chances = np.exp(people.log_ratios)
        drawn = random.choice(len(chances), count, p=chances / chances.sum())
        places = np.c_[drawn, random.choice(len(chances), (count, size - 1), replace=False)]
    data = people.frame.iloc[places.ravel()].assign(y=np.tile(1.0 * (np.arange(size) == 0), count))
    if not matched:
        return _simulation(data, case_control=True)
    return _simulation(data.assign(set=np.arange(count).repeat(size)), case_control=True, within="set")


def test_negative(n: int = 5000, seed: int = 0) -> Simulation:
    """Li, Shi, Miao and Tchetgen Tchetgen's (2024) flags, with an odds ratio of 0.2. About a third of n are tested."""
    random = np.random.default_rng(seed)

    def flag(chance: Any) -> np.ndarray:
        return 1.0 * (random.random(n) < chance)

    u = flag(0.5)
    d = flag(0.2 + 0.4 * u)
    z = flag(0.2 + 0.1 * d + 0.4 * u + 0.2 * d * u)
    w = flag(0.2 + 0.4 * u)
    y = flag(logistic(np.log(0.4 / 0.6) + d * np.log(0.2) - 0.7 * u))
    tested = flag(np.exp(-1.7 + 0.2 * d + 0.4 * y + 0.7 * u)) > 0
    data = pd.DataFrame({"y": y, "d": d, "z": z, "w": w})[tested]
    return _simulation(data, lambda doses: 0.2**doses, case_control=True)


def rate_ratio(n: int = 5000, seed: int = 0) -> Simulation:
    """A count whose log rate ratio is 0.3, where adjustment gives about 0.6."""
    random = np.random.default_rng(seed)
    d = 1.0 * (random.random(n) < 0.5)
    z = random.standard_normal(n)
    u = random.normal(0.8 * d + 0.8 * z, 0.6)
    data = pd.DataFrame(
        {"y": random.poisson(np.exp(-2 + 0.3 * d + 0.5 * u)), "d": d, "z": z, "w": random.normal(u)}
    )
    return _simulation(data, lambda doses: np.exp(0.3 * doses))


def _rates(people: _People, d: Any) -> np.ndarray:
    return 0.12 * np.exp(people.harm + 0.5 * d)


@cache
def _risk(register: bool, dose: float, time: float) -> float:
    everyone = _People.of(np.random.default_rng(0), 2 * 10**6, register)
    return float(1 - np.exp(-time * _rates(everyone, dose)).mean())


def _risks(register: bool, doses: np.ndarray, at_time: float = 5) -> np.ndarray:
    return np.array([_risk(register, dose, at_time) for dose in doses])


def late_entry(n: int = 4000, seed: int = 0, register: bool = False, informative: bool = False) -> Simulation:
    """Most people join late, and only if they have not had the event. The truth is the risk by `at_time`, from 0.

    If entry is `informative`, the treated and those with a high Z join later, and the old are censored sooner.
    """
    random = np.random.default_rng(seed)
    people = _People.of(random, 2 * n, register)
    frame = people.frame
    times = random.exponential(1 / _rates(people, frame["d"].to_numpy()))
    delay = 3 * np.exp(informative * (0.3 * frame["d"] + 0.2 * frame["z"]))
    joined = random.uniform(-1, delay).clip(0)
    ends = joined + random.exponential(10 * np.exp(informative * (55 - frame["age"]) / 50))
    data = frame.assign(y=np.minimum(times, ends), ended=1 * (times <= ends), joined=joined)
    return _simulation(data[times > joined][:n], partial(_risks, register), event="ended", entry="joined")


def series(n: int = 2000, seed: int = 0, register: bool = False, count: int = 1) -> Simulation:
    """`count` daily series, with a tenth of the days missing. Everything is autocorrelated, and the truth is half the
    dose. With `register`, the season confounds, and so does a threshold in the temperature."""
    random = np.random.default_rng(seed)
    length = -(-10 * n // (9 * count))

    def drifting(memory: float) -> np.ndarray:
        noise = random.normal(0, (1 - memory**2) ** 0.5, (count, length + 50))
        return lfilter([1], [1, -memory], noise)[:, 50:].ravel()

    day = np.tile(np.arange(length), count)
    u = drifting(0.7)
    temperature = drifting(0.8)
    measured = np.cos(2 * np.pi * day / 365) + (temperature > 0.5) - 0.3 if register else 0.7 * temperature
    d = 0.7 * u + 0.7 * measured + 0.7 * drifting(0.7)
    columns = {"y": 0.5 * d + u + measured + drifting(0.7), "d": d, "day": day, "temperature": temperature}
    columns |= {name: u + 0.6 * drifting(0.3) for name in "zw"} | {"city": np.arange(count).repeat(length)}
    data = pd.DataFrame(columns).iloc[np.sort(random.choice(len(d), n, replace=False))].reset_index(drop=True)
    roles = _ROLES | {"covariates": ["temperature", *["day"] * register], "time": "day"}
    return Simulation(
        data, roles | ({"cluster": "city"} if count > 1 else {}), (0, 1), lambda doses: 0.5 * doses
    )


def panel(
    n: int = 4000, seed: int = 0, register: bool = False, doctors: int = 100, years: int = 20
) -> Simulation:
    """People are seen in five of the years, by any doctor. People and years confound, and the dose's effect varies
    about 0.5 with the doctor and with the year. The truth is half the dose."""
    random = np.random.default_rng(seed)
    person = np.arange(n) // 5
    year = random.integers(0, years, n)
    doctor = random.integers(0, doctors, n)
    shared = random.normal(0, 0.5, n)[person] + random.normal(0, 0.5, years)[year]
    people = _People.of(random, n, register, shared)
    effects = 0.5 + random.normal(0, 0.4, doctors)[doctor] + random.normal(0, 0.2, years)[year]
    y = random.normal(effects * people.frame["d"] + people.harm + shared)
    data = people.frame.assign(y=y, person=person, year=year, doctor=doctor)
    return _simulation(data, lambda doses: 0.5 * doses, within=["person", "year"], cluster=["doctor", "year"])
