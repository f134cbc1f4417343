"""An estimate whose interval allows for the bias seen in negative controls."""

from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from torchnc.core.errors import DataError, suggestion
from torchnc.core.sentences import Tally
from torchnc.core.validation import Flag, Number, Positive, Share, checked
from torchnc.core.values import listed
from torchnc.inference.calibration import Null
from torchnc.results.captions import Digits
from torchnc.results.controls import ControlEstimates, alike
from torchnc.results.scales import SCALES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from torchnc.results.control_plots import Maker

FEWEST_CONTROLS = 5
"""With fewer, the spread of their biases is little more than a guess."""
_NORMAL = 1e12
"""Degrees of freedom at which Student's distribution is the normal one."""


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """An estimate less the controls' mean bias, with an interval that also allows for the spread of their biases.

    Attributes
    ----------
    estimate, lower, upper, p_value : float
        On the scale that was asked for.
    null_mean, null_sd : float
        Of the controls' biases. For a ratio they are on the log scale, as in OHDSI's software.
    uncalibrated : float
        The estimate before calibration.
    controls : DataFrame
        The estimate and the std_error of each control that was used, on the scale of `null_mean`.
    notes : tuple of str
        They name any control that was left out.
    """

    estimate: float
    lower: float
    upper: float
    p_value: float
    null_mean: float
    null_sd: float
    uncalibrated: float
    controls: pd.DataFrame
    scale: str
    confidence: float
    plug_in: bool
    notes: tuple[str, ...]
    null: Null = field(kw_only=True)
    own: tuple[float, float] = field(kw_only=True)
    """The uncalibrated estimate and its standard error, on the scale of `null_mean`."""
    multiple: float = field(kw_only=True)
    """Of a standard error, in the interval."""

    @classmethod
    def of(
        cls,
        values: pd.Series,
        covariance: np.ndarray,
        freedom: float,
        scale: str,
        plug_in: bool,
        confidence: float,
        notes: tuple[str, ...],
    ) -> Self:
        """`values` and their `covariance` hold the study's own estimate, and then those of the controls."""
        own = float(values.iloc[0])
        others = values.to_numpy()[1:]
        errors = np.sqrt(np.diag(covariance))
        if len(others) < FEWEST_CONTROLS:
            raise DataError(
                f"Calibration needs at least {FEWEST_CONTROLS} informative controls, to learn how much their biases "
                f"vary, and has {len(others)}. {' '.join([*notes, ''])}Add controls, or report them one by one."
            )
        if plug_in:
            null = Null.plug_in(others, errors[1:])
            freedom = _NORMAL
        else:
            null = Null.restricted(others, covariance)
            freedom = min(freedom, len(others) - 1)
        centre = own - null.mean
        error = float(null.error(errors[0]))
        multiple = float(stdtrit(freedom, (1 + confidence) / 2))
        ends = np.array([centre, centre - multiple * error, centre + multiple * error, own])
        estimate, lower, upper, uncalibrated = SCALES[scale].rule.back(ends).tolist()
        return cls(
            estimate,
            lower,
            upper,
            float(2 * stdtr(freedom, -abs(centre) / error)),
            null.mean,
            null.sd,
            uncalibrated,
            pd.DataFrame({"control": values.index[1:], "estimate": others, "std_error": errors[1:]}),
            scale,
            confidence,
            plug_in,
            notes,
            null=null,
            own=(own, float(errors[0])),
            multiple=multiple,
        )

    def __repr__(self) -> str:
        digits = Digits.between(self.lower, self.upper)
        estimate, lower, upper, before = map(
            digits, (self.estimate, self.lower, self.upper, self.uncalibrated)
        )
        interval = (
            f"{100 * self.confidence:g}% {'plug-in ' if self.plug_in else ''}interval {lower} to {upper}"
        )
        logged = "" if self.scale == "difference" else " on the log scale"
        headline = (
            f"Calibrated estimate {estimate} ({interval}; p = {self.p_value:.2g}), from {before}. The biases of "
            f"{len(self.controls)} controls have mean {self.null_mean:.3g} and SD {self.null_sd:.3g}{logged}."
        )
        return " ".join([headline, *self.notes])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Each estimate against its standard error, with where it would be significant before and after calibration.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default, a new figure's.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> found = torchnc.calibrate(0.9, 0.1, controls=[0.1, 0.4, 0.2, 0.3, 0.0], control_errors=[0.1] * 5)
        >>> found.plot().get_ylabel()
        'Standard error'
        """
        from torchnc.results.drawing import new_axes  # matplotlib is slow to import.

        return self._draw(partial(new_axes, given=ax))

    def _draw(self, axes: "Maker") -> "Axes":
        from torchnc.results.control_plots import funnel

        return funnel(self.controls, self.own, self.null, self.multiple, self.confidence, self.scale, axes)


def calibrate(
    estimate: float,
    std_error: float,
    *,
    controls: Any,
    control_errors: Any,
    plug_in: bool = False,
    confidence: float = 0.95,
) -> Calibration:
    """Calibrate any estimate by those of its negative controls. All are on one additive scale, such as log ratios.

    It assumes that the estimate's bias is like one more draw from theirs, and that all are independent.

    Parameters
    ----------
    estimate, std_error : float
    controls, control_errors : list of float
        The controls' estimates and their standard errors. One that is missing is left out, with a note.
    plug_in : bool
        Whether to give OHDSI's interval, which takes the controls' mean and spread as known.
    confidence : float

    Returns
    -------
    Calibration

    Examples
    --------
    >>> found = torchnc.calibrate(0.9, 0.1, controls=[0.1, 0.4, 0.2, 0.3, 0.0], control_errors=[0.1] * 5)
    >>> round(found.estimate, 2), round(found.lower, 2)
    (0.7, 0.22)
    """
    own = checked(Number, estimate, "estimate")
    error = checked(Positive, std_error, "std_error")
    plug_in = checked(Flag, plug_in, "plug_in")
    confidence = checked(Share, confidence, "confidence")
    values = _numbers(controls, Number, "controls")
    errors = _numbers(control_errors, Positive, "control_errors")
    if len(values) != len(errors):
        raise DataError(
            f"controls has {len(values)} values, and control_errors has {len(errors)}. Give one of each for every "
            "control."
        )
    known = np.flatnonzero(~np.isnan(values + errors))
    lacking = len(values) - len(known)
    notes = (f"Left out: {Tally(lacking, 'control')} without an estimate or its error.",) if lacking else ()
    series = pd.Series(np.r_[own, values[known]], index=[-1, *known])
    covariance = np.diag(np.r_[error, errors[known]] ** 2)
    return Calibration.of(series, covariance, _NORMAL, "difference", plug_in, confidence, notes)


def _numbers(given: Any, kind: Any, name: str) -> np.ndarray:
    """With NaN for any that is missing."""
    values = [None if pd.isna(value) is True else value for value in listed(given)]
    return np.array(checked(list[kind | None], values, name), float)


def calibrated(found: ControlEstimates, names: Any, plug_in: bool, confidence: float) -> Calibration:
    """A study's own estimate, by the named controls or, for None, by all."""
    own, *controls = found.controls
    known = list(dict.fromkeys(control.column for control in controls))
    chosen = known if names is None else list(map(str, listed(names)))
    for name in chosen:
        if name not in known:
            raise DataError(
                f"controls names {name!r}, which is not a negative control. {suggestion(name, known)}"
            )
    if own.obstacle:
        raise DataError(f"The study's own contrast cannot be calibrated. {own.obstacle}")
    places = [place for place in found.informative if found.controls[place].column in chosen]
    if unlike := [found.controls[place].label for place in places if not alike(own, found.controls[place])]:
        other = (
            "If all are 0/1 or counts, use scale='ratio'. Otherwise put"
            if found.scale == "difference"
            else "Put"
        )
        raise DataError(
            f"Calibration needs a common scale, and {', '.join(map(repr, unlike[:6]))} and the outcome are on "
            "different scales: their spreads differ more than threefold, or a control treatment or the treatment is "
            f"a number. {other} them in like units, or name the comparable ones in controls."
        )
    idle = [repr(control.label) for control in controls if control.obstacle and control.column in chosen]
    notes = (f"Left out as uninformative: {', '.join(idle)}.",) if idle else ()
    places = [0, *places]
    values = pd.Series(found.values[places], index=[found.controls[place].label for place in places])
    covariance = found.covariance[np.ix_(places, places)]
    freedom = float(found.freedom[places].min())
    return Calibration.of(
        values, covariance, freedom, found.scale, plug_in, confidence, (*notes, *found.notes)
    )
