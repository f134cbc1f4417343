"""The effects that an experiment can measure. Each fits a simulation and returns curves beside their truth."""

from collections.abc import Callable
from typing import Any

import numpy as np

import torchnc
from torchnc import simulate
from torchnc.results.scales import SCALES
from torchnc.simulate import Simulation, births

Draw = Callable[[int], Simulation]
"""Gives the seed's own sample for 0, and an independent one for 1."""
Answers = list[tuple[Any, np.ndarray]]
"""Each holds a Curve or a RobustContrast. An effect that measures several quantities gives a dict of these."""


def _fitted(draw: Draw, options: dict[str, Any]) -> tuple[Simulation, torchnc.Study]:
    sample = draw(0)
    return sample, torchnc.fit(sample.data, **sample.roles, **options)


def _against_first(curve: torchnc.Curve, truth: np.ndarray, scale: str = "difference") -> Answers:
    contrast = curve.versus(curve.doses[0], scale).take(np.arange(1, len(curve)))
    return [(contrast, truth[1:] / truth[0] if scale == "ratio" else truth[1:] - truth[0])]


def average(draw: Draw, options: dict[str, Any]) -> Answers:
    sample, study = _fitted(draw, options)
    return [(study.dose_response(sample.doses), sample.truth())]


def difference(draw: Draw, options: dict[str, Any]) -> Answers:
    return _against_first(*average(draw, options)[0])


def ratio(draw: Draw, options: dict[str, Any]) -> Answers:
    return _against_first(*average(draw, options)[0], "ratio")


def robust(draw: Draw, options: dict[str, Any]) -> Answers:
    """The usual interval for the last dose against the first, and the set that allows for weak proxies."""
    sample, study = _fitted(draw, options)
    ends = [sample.doses[0], sample.doses[-1]]
    usual = _against_first(study.dose_response(ends), sample.truth(ends))
    return [*usual, (study.robust_contrast(ends[1], ends[0]), usual[0][1])]


def treated(draw: Draw, options: dict[str, Any]) -> Answers:
    sample, study = _fitted(draw, options)
    return [
        (study.dose_response(sample.doses, treated_at=d), sample.truth(treated_at=d))
        for d in simulate.TREATED_AT
    ]


def conditional(draw: Draw, options: dict[str, Any]) -> Answers:
    (sample, study) = _fitted(draw, options)
    given = {"v": np.linspace(-0.5, 0.5, 100)}
    return [(study.dose_response(sample.doses, given=given), sample.truth(given=given))]


def subgroup_difference(draw: Draw, options: dict[str, Any]) -> Answers:
    sample, study = _fitted(draw, options)
    gap = study.dose_response(by="group").versus("control").differences("a").take(np.array([1]))
    return [(gap, np.diff(sample.truth(["treated"], given={"group": ["a", "b"]})))]


def shifted(draw: Draw, options: dict[str, Any]) -> Answers:
    """To those of an independent sample who took more than ½."""
    (sample, study) = _fitted(draw, options)
    others = draw(1).data
    return [
        (
            study.dose_response(sample.doses, population=others[others.d > 0.5]),
            sample.truth(treated_above=0.5),
        )
    ]


def two_tables(draw: Draw, options: dict[str, Any]) -> Answers:
    second = draw(1)
    return average(draw, options | {"outcome_data": second.data.drop(columns=second.roles["nc_outcome"])})


def oversampled(draw: Draw, options: dict[str, Any]) -> Answers:
    """A survey that keeps all rows with a high outcome, and a third of the others."""
    sample = draw(0)
    data = sample.data.assign(weight=np.where(sample.data.y > sample.data.y.median(), 1.0, 3.0))
    kept = data[(data.weight == 1) | (np.arange(len(data)) % 3 == 0)]
    study = torchnc.fit(kept, **sample.roles, sampling_weights="weight", **options)
    return [(study.dose_response(sample.doses), sample.truth())]


def logged(draw: Draw, options: dict[str, Any]) -> Answers:
    """The curve with the logarithm of each positive proxy, beside the first curve in the place of the truth."""
    sample, study = _fitted(draw, options)
    proxies = sample.data[sample.roles["nc_treatment"] + sample.roles["nc_outcome"]]
    data = sample.data.assign(**np.log(proxies.loc[:, proxies.min() > 0]))
    curve = torchnc.fit(data, **sample.roles, **options).dose_response(sample.doses)
    return [(curve, study.dose_response(sample.doses).estimate)]


def debiased(draw: Draw, options: dict[str, Any]) -> Answers:
    sample, study = _fitted(draw, options)
    return _against_first(study.debiased(), sample.truth())


def _versus(curve: torchnc.Curve, truth: np.ndarray, scale: str) -> tuple[Any, np.ndarray]:
    reference = curve.doses.tolist().index(0)
    others = np.flatnonzero(np.arange(len(curve)) != reference)
    contrast = SCALES[scale].contrast(truth, truth[[reference]])[0]
    return curve.versus(curve.doses[reference], scale).take(others), contrast[others]


def risks(draw: Draw, options: dict[str, Any]) -> dict[str, Answers]:
    curve, truth = average(draw, options)[0]
    return {"risk": [(curve, truth)]} | {
        s: [_versus(curve, truth, s)] for s in ("ratio", "odds_ratio", "attributable")
    }


def rates(draw: Draw, options: dict[str, Any]) -> dict[str, Answers]:
    curve, truth = average(draw, options)[0]
    return {"rate": [(curve, truth)], "ratio": [_versus(curve, truth, "ratio")]}


def survival(draw: Draw, options: dict[str, Any]) -> dict[str, Answers]:
    (sample, study) = _fitted(draw, options)
    times = [0.25, 0.5, 1, 1.5]
    truth = np.array([1 - sample.truth(at_time=time) for time in times]).T
    risk = study.dose_response(sample.doses, at_time=1)
    mean = study.dose_response(sample.doses, restricted_mean=1.5)
    return {
        "risk": [(risk, sample.truth())],
        "risk ratio": [_versus(risk, sample.truth(), "ratio")],
        "restricted mean": [(mean, sample.truth(restricted_mean=1.5))],
        "survival curves": [(study.survival(sample.doses, times), truth.ravel())],
    }


def causes(draw: Draw, options: dict[str, Any]) -> dict[str, Answers]:
    sample, study = _fitted(draw, options)
    return {
        f"cause {cause}": [
            (study.dose_response(sample.doses, at_time=1, cause=cause), sample.truth(cause=cause))
        ]
        for cause in (1, 2)
    }


def survival_ratio(draw: Draw, options: dict[str, Any]) -> Answers:
    """pci2s's example, where it is exp(−0.2 t)."""
    times = np.array([0.25, 0.5, 1, 1.5])
    ratios = _fitted(draw, options)[1].survival([0, 1], times).versus(0, "ratio")
    return [(ratios.take(np.arange(4, 8)), np.exp(-0.2 * times))]


def halving(draw: Draw, options: dict[str, Any]) -> Answers:
    """The registry's mean birth weight if each mother smoked half as much, less that observed."""
    change = _fitted(draw, options)[1].policies({"halve": lambda doses: doses / 2}).versus("observed")
    return [(change.take(np.array([1])), np.array([births.halving_effect()]))]


EFFECTS = {
    effect.__name__: effect
    for effect in (
        *(average, difference, ratio, robust, treated, conditional, subgroup_difference),
        *(shifted, two_tables, oversampled, logged, debiased),
        *(risks, rates, survival, causes, survival_ratio, halving),
    )
}
