"""Curves on matplotlib axes."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from torchnc.core.errors import DataError
from torchnc.results import drawing
from torchnc.results.drawing import GREY, PLAIN, Key, short, spelt
from torchnc.results.estimates import Estimates
from torchnc.results.scales import SCALES

Series = list[tuple[str, pd.DataFrame]]
_MOST_SHADED, _MOST_IN_LEGEND, _MOST_TICKS = 4, 24, 30
"""More bands, names or ticks than these overlap until none can be read."""
_OWN = ("negative_control", "instrumental", "as fitted", "none")


def plot_curve(curve: Estimates, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw a curve, or one for each of its subgroups.

    truth: values at the curve's rows, or a function of the dose, drawn for comparison.
    interval, band, distribution, legend: False leaves that part out.
    label, title, xlabel, ylabel: text in place of the default.
    Any other keyword styles the line, as in `Axes.plot`.
    """
    return _plot({style.pop("label", ""): curve}, ax, **style)


def plot_curves(curves: Mapping[str, Estimates], ax: Axes | None = None, **style: Any) -> Axes:
    """Overlay named curves, each with its simultaneous band. The keywords are those of `plot_curve`.

    Of more than four curves, only the first has its band shaded.
    """
    if not curves:
        raise DataError("There is no curve to plot. Give at least one.")
    # The study's own curve comes first, so that it has the same colour in every plot.
    names = sorted(curves, key=lambda name: name not in _OWN)
    return _plot({method_name(name): curves[name] for name in names}, ax, **style)


def method_name(name: str) -> str:
    return "negative control" if name == "negative_control" else str(name)


def axis_labels(curve: Estimates, names: Mapping[str, str] | None = None) -> dict[str, str]:
    """The xlabel and ylabel of a curve's plot, with any column called by its entry in `names`."""
    along, outcome = (
        short((names or {}).get(name, name))
        for name in (curve.treatment if curve.axis == "dose" else curve.axis, curve.outcome)
    )
    measure = f"Risk of {outcome}" if curve.is_risk else outcome
    if curve.measure:
        measure = short(
            curve.measure[0].upper() + curve.measure[1:] + f" ({outcome})" * (not curve.trend), 70
        )
    along = outcome if curve.trend else along
    against = SCALES[curve.scale].words if curve.scale in SCALES else ""
    reference = short(spelt(curve.reference), 30)
    if curve.reference_subgroup is not None:
        own = f"{against} {reference}; " * (curve.reference is not None)
        against = own + SCALES[curve.between_subgroups].words
        reference = f"subgroup {short(spelt(curve.reference_subgroup), 30)}"
    elif not isinstance(curve.reference, str | bool):
        reference = f"dose {reference}"
    return {"xlabel": along, "ylabel": f"{measure},\n{against} {reference}" if against else measure}


def _plot(
    curves: Mapping[str, Estimates],
    ax: Axes | None,
    *,
    truth: Any = None,
    interval: bool | None = None,
    band: bool = True,
    distribution: bool = True,
    legend: bool = True,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    **line: Any,
) -> Axes:
    first = next(iter(curves.values()))
    series = [part for name, curve in curves.items() for part in _series(name, curve, curve.to_frame())]
    truths = [] if truth is None else _series("truth", first, _truth(first, truth))
    levels = _levels(first, series)
    ax = _new_axes() if ax is None else ax
    named, marks = drawing.legend_entries(ax), Key()
    drawn = sum(found.get_gid() == "estimate" for found in ax.lines)
    wanted = {"band": band, "interval": len(series) == 1 or bool(levels) if interval is None else interval}
    share = f"{100 * first.confidence:g}%"
    words = {"band": f"{share} simultaneous band", "interval": f"{share} pointwise interval"}
    for place, (name, rows) in enumerate(series):
        x = _positions(rows[first.axis], levels)
        x = x + (place - (len(series) - 1) / 2) * min(0.12, 0.7 / len(series)) * bool(levels)
        style = drawing.look(drawn + place) | {"zorder": 3 if place else 3.5} | normalize_kwargs(line, Line2D)
        style |= {"linestyle": "none", "markersize": 6} if levels else {}
        shaded = bool(levels) or len(series) <= _MOST_SHADED or not place
        for kind in filter(wanted.__getitem__, wanted) if shaded else ():
            if mark := drawing.draw_interval(
                ax, x, rows, kind, style["color"], bool(levels), len(series) > 1
            ):
                marks[words[kind]] = mark
        found = drawing.draw_estimates(ax, x, rows, style, marks)
        if len(series) <= _MOST_IN_LEGEND:
            named[name or "Estimate"] = found
    for _, rows in truths:
        dotted: dict[str, Any] = {"linestyle": ":", "linewidth": 1.8}
        dotted |= {"marker": "_", "markersize": 22, "linestyle": "none"} if levels else {}
        x = _positions(rows[first.axis], levels)
        (named["truth"],) = ax.plot(x, rows["estimate"], color="black", gid="truth", zorder=5, **dotted)
    if first.scale != "level":
        ax.axhline(SCALES[first.scale].null, color=GREY, linewidth=0.8, gid="null", zorder=1.5)
    if distribution and first.distribution is not None:
        marks |= _distribution(ax, first.distribution, levels)
    texts = axis_labels(first)
    default = "" if first.label == "the whole sample" else textwrap.fill(short(first.label, 140), 70)
    ax.set_title(default if title is None else title, fontsize=10, **PLAIN)
    ax.set_xlabel(texts["xlabel"] if xlabel is None else xlabel, **PLAIN)
    ax.set_ylabel(texts["ylabel"] if ylabel is None else ylabel, **PLAIN)
    _frame(ax, levels, series[0][1][first.axis])
    if legend:
        drawing.draw_legend(ax, list((named | marks).items()), loc="best")
    return ax


def _new_axes() -> Axes:
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(6.5, 4.2), layout="constrained")[1]


def _series(name: str, curve: Estimates, frame: pd.DataFrame) -> Series:
    """The rows of each line, in order along the axis."""
    if _numeric(frame[curve.axis]):
        frame = frame.iloc[np.argsort(frame[curve.axis].to_numpy(), kind="stable")]
    others = [c for c in curve.points if c != curve.axis and (c != "dose" or frame[c].nunique() > 1)]
    if not others:
        return [(name, frame)]
    found = []
    for values, rows in frame.groupby(others, sort=False):
        pairs = [f"{column} = {spelt(value)}" for column, value in zip(others, values, strict=True)]
        found.append((", ".join([name, *pairs] if name else pairs), rows))
    return found


def _truth(curve: Estimates, truth: Any) -> pd.DataFrame:
    """Given values are on the curve's own scale. A function gives levels, which are put on it."""
    values = np.asarray(truth(curve.points[curve.axis].to_numpy()) if callable(truth) else truth, float)
    if values.shape != (len(curve),):
        raise DataError(f"truth has shape {values.shape}. Give one value for each of {len(curve)} rows.")
    if callable(truth) and curve.scale != "level" and curve.axis == "dose":
        base = np.asarray(truth(np.array([curve.reference])), float)
        values = SCALES[curve.scale].contrast(values, base)[0]
    return curve.points.assign(estimate=values)


def _numeric(values: pd.Series) -> bool:
    return values.dtype.kind in "iuf"


def _levels(curve: Estimates, series: Series) -> list[Any]:
    """The axis's levels if nothing lies between them, and otherwise none."""
    values, spread = pd.concat([rows[curve.axis] for _, rows in series]), curve.distribution
    listed = list(dict.fromkeys(values.tolist()))
    # A distribution is indexed by floats exactly when its column holds numbers.
    coded = spread is not None and spread.index.dtype.kind != "f"
    flag = spread is not None and len(spread) == 2 and set(listed) <= set(spread.index)
    return listed if coded or flag or len(listed) == 1 or not _numeric(values) else []


def _positions(values: pd.Series, levels: list[Any]) -> np.ndarray:
    return np.array([levels.index(value) for value in values] if levels else values, float)


def _distribution(ax: Axes, counts: pd.Series, levels: list[Any]) -> Key:
    if levels:
        found = dict(counts.items())
        x, heights, width = (
            np.arange(len(levels)),
            np.array([found.get(v, 0) for v in levels]),
            min(0.3, len(levels) / 12),
        )
    else:
        (low, high), x = ax.dataLim.intervalx, counts.index.to_numpy(float)
        inside = (x >= low - 0.03 * (high - low)) & (x <= high + 0.03 * (high - low))
        width = float(np.clip(0.85 * np.diff(x).min(initial=np.inf), (high - low) / 200, (high - low) / 25))
        x, heights = x[inside], counts.to_numpy()[inside]
    mark = drawing.draw_distribution(ax, x, heights, width)
    return {} if mark is None else {"Distribution in the sample": mark}


def _frame(ax: Axes, levels: list[Any], values: pd.Series) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(formatter := axis.get_major_formatter(), ScalarFormatter):
            formatter.set_useOffset(False)
    if levels:
        places = range(0, len(levels), -(-len(levels) // _MOST_TICKS))
        labels = [short(spelt(levels[place]), 28) for place in places]
        tilt: dict[str, Any] = {"rotation": 35, "ha": "right"} if len("".join(labels)) > 30 else {}
        ax.set_xticks(places, labels, **tilt, **PLAIN)
        ax.set_xlim(-0.6, len(levels) - 0.4)
    elif ax.xaxis.get_transform().is_affine:
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=not (values % 1).any()))
