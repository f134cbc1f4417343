"""The table of the negative controls' estimates, and the test of them all."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri, stdtr, stdtrit

from torchnc.core.sentences import Tally
from torchnc.core.values import p_words
from torchnc.results.captions import Digits
from torchnc.results.controls import Control, ControlEstimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from torchnc.results.control_plots import Maker

BIAS = "bias"
NO_CLEAR_BIAS = "no clear bias"
UNINFORMATIVE = "uninformative"


@dataclass(frozen=True)
class JointTest:
    """Of the hypothesis that no informative control has any bias."""

    statistic: float
    """The sum of their squared z-scores."""
    controls: int
    p_value: float
    """NaN if no control is informative."""

    @classmethod
    def of(cls, p_values: np.ndarray, covariance: np.ndarray) -> Self:
        """The sum is taken as a multiple of a χ², with the mean and the variance that the correlations give it."""
        count = len(p_values)
        if not count:
            return cls(np.nan, 0, np.nan)
        statistic = float((ndtri(np.maximum(p_values / 2, 1e-300)) ** 2).sum())
        variances = np.diag(covariance)
        multiple = (covariance**2 / np.outer(variances, variances)).sum() / count
        return cls(statistic, count, float(chdtrc(count / multiple, statistic / multiple)))

    def __str__(self) -> str:
        if not self.controls:
            return "No control is informative, so bias has not been tested."
        return f"Joint test of no bias in {Tally(self.controls, 'informative control')}: {p_words(self.p_value)}."


class Falsification(pd.DataFrame):
    """A DataFrame with a row for each negative control. Whatever is derived from it is a plain one.

    Its columns are control, role, estimate, lower, upper, std_error, p_value, verdict, contrast, rows and sentence.
    The verdict is "bias", "no clear bias" or "uninformative".

    Attributes
    ----------
    joint : JointTest
        With `statistic`, `controls` and `p_value`.
    notes : tuple of str
    """

    _metadata = ["joint", "notes", "_estimates", "_confidence"]  # noqa: RUF012  pandas defines it so.
    joint: JointTest
    notes: tuple[str, ...]
    _estimates: ControlEstimates
    _confidence: float

    @classmethod
    def of(cls, found: ControlEstimates, confidence: float) -> Self:
        freedom = np.minimum(found.freedom, 1e12)
        margins = stdtrit(freedom, (1 + confidence) / 2) * found.errors
        usable = found.informative
        p_values = np.full(len(freedom), np.nan)
        p_values[usable] = 2 * stdtr(freedom[usable], -np.abs(found.values[usable] / found.errors[usable]))
        estimates, lower, upper = (found.shown(found.values + side * margins) for side in (0, -1, 1))
        verdicts = np.where(p_values < 1 - confidence, BIAS, NO_CLEAR_BIAS)
        verdicts = np.where(np.isnan(p_values), UNINFORMATIVE, verdicts)
        columns = {
            "control": [control.label for control in found.controls],
            "role": [control.role for control in found.controls],
            "estimate": estimates,
            "lower": np.where(np.isnan(p_values), np.nan, lower),
            "upper": np.where(np.isnan(p_values), np.nan, upper),
            "std_error": found.errors * (1 if found.scale == "difference" else estimates),
            "p_value": p_values,
            "verdict": verdicts,
            "contrast": [control.contrast for control in found.controls],
            "rows": [round(control.rows) for control in found.controls],
            "sentence": list(map(_sentence, found.controls, verdicts, lower, upper)),
        }
        table = cls({name: values[1:] for name, values in columns.items()})
        table.joint = JointTest.of(p_values[usable], found.covariance[np.ix_(usable, usable)])
        table.notes = found.notes
        table._estimates = found
        table._confidence = confidence
        return table

    def __repr__(self) -> str:
        table = self.drop(columns="sentence", errors="ignore").to_string(index=False, max_rows=60)
        return "\n".join([table, str(self.joint), *self.notes])

    def plot(self, ax: "Axes | None" = None, *, names: Mapping[str, str] | None = None) -> "Axes":
        """A forest plot. Differences in unlike units are drawn in standard deviations, and printed in their own.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default, a new figure's.
        names : dict, optional
            Words to show in place of columns' names.

        Returns
        -------
        matplotlib Axes

        Examples
        --------
        >>> sample = torchnc.simulate.controls(1000, count=2)
        >>> study = torchnc.fit(sample.data, **sample.roles, model="linear")
        >>> study.falsification(1, reference=0).plot().get_xlabel()
        'Difference'
        """
        from torchnc.results.drawing import new_axes  # matplotlib is slow to import.

        return self._draw(partial(new_axes, given=ax), names or {})

    def _draw(self, axes: "Maker", names: Mapping[str, str]) -> "Axes":
        from torchnc.results.control_plots import forest

        table = self.of(self._estimates, self._confidence)
        return forest(table, self._estimates, self._confidence, str(self.joint), axes, names)


def _sentence(control: Control, verdict: str, lower: float, upper: float) -> str:
    if verdict == UNINFORMATIVE:
        return f"It cannot show bias or rule it out. {control.obstacle}"
    span = Digits.between(lower, upper).span(lower, upper)
    if verdict == BIAS:
        return f"It shows a bias of {span}, or it is not a valid control."
    return f"It shows no clear bias, and rules out any outside {span}."
