"""Curves on matplotlib axes."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from torchnc.core.errors import DataError, require_choice
from torchnc.core.sentences import renamed
from torchnc.core.values import spelt
from torchnc.results import captions, drawing
from torchnc.results.captions import Names
from torchnc.results.drawing import GREY, PLAIN, Key, wrapped
from torchnc.results.estimates import Estimates
from torchnc.results.forest import Forest
from torchnc.results.scales import SCALES

AnyCurve = TypeVar("AnyCurve", bound=Estimates)
Series = list[tuple[str, pd.DataFrame]]

# More bands, names or ticks than these overlap until none can be read.
_MOST_SHADED = 4
_MOST_IN_LEGEND = 24
_MOST_TICKS = 30


def plot_curve(curve: Estimates, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw a curve, or one for each of its subgroups. `Curve.plot` explains the keywords."""
    return _plot({style.pop("label", ""): curve}, ax, **style)


def plot_curves(curves: Mapping[str, Estimates], ax: Axes | None = None, **style: Any) -> Axes:
    """Overlay named curves, each with its simultaneous band. Of more than four, only the first is shaded."""
    if not curves:
        raise DataError("There is no curve to plot. Give at least one.")
    return _plot(by_name(curves, style.get("names") or {}), ax, **style)


def by_name(curves: Mapping[str, AnyCurve], names: Names) -> dict[str, AnyCurve]:
    """By their names in words. The study's own curve comes first, so that it has the same colour in every plot."""
    order = sorted(curves, key=lambda name: name not in captions.OWN)
    words = [captions.method_name(name, names) for name in order]
    return {
        word if words.count(word) == 1 else name: curves[name]
        for word, name in zip(words, order, strict=True)
    }


def line_names(curves: Mapping[str, Estimates], names: Names) -> list[str]:
    """Those that a plot of `curves` has in its legend."""
    return [line for name, curve in curves.items() for line, _ in _series(name, curve, curve.points, names)]


def has_levels(curve: Estimates) -> bool:
    """Whether nothing lies between the values along the curve's axis."""
    return bool(_levels(curve, [("", curve.points)]))


def _plot(
    curves: Mapping[str, Estimates],
    ax: Axes | None,
    *,
    kind: str = "curve",
    names: Names | None = None,
    truth: Any = None,
    legend: bool = True,
    title: str | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
    **style: Any,
) -> Axes:
    require_choice("kind", kind, ("curve", "forest"))
    first = next(iter(curves.values()))
    names = names or {}
    truth = None if truth is None else _truth(first, truth)
    if kind == "forest":
        forest = Forest.of({("", name): curve for name, curve in curves.items()}, names, truth)
        ax = drawing.new_axes(forest.size, ax)
        style = {key: x for key, x in style.items() if key != "distribution" and x is not None}
        key = forest.draw(ax, **style)
        labels = (forest.quantity, "")
    else:
        ax = drawing.new_axes((6.5, 4.2), ax)
        key = draw_lines(ax, curves, names, truth, **style)
        labels = (
            wrapped(captions.column_name(first, first.axis, names)),
            drawing.quantity(first, names, width=44),
        )
    whom = "" if first.label == "the whole sample" else wrapped(renamed(first.label, names), 70)
    ax.set_title(whom if title is None else title, fontsize=10, **PLAIN)
    ax.set_xlabel(labels[0] if xlabel is None else xlabel, **PLAIN)
    ax.set_ylabel(labels[1] if ylabel is None else ylabel, **PLAIN)
    if legend and key:
        drawing.draw_legend(ax, list(key.items()), loc="best")
    return ax


def draw_lines(
    ax: Axes,
    curves: Mapping[str, Estimates],
    names: Names,
    truth: np.ndarray | None = None,
    order: Sequence[str] = (),
    *,
    interval: bool | None = None,
    band: bool = True,
    distribution: bool = True,
    **line: Any,
) -> Key:
    """Returns the legend's entries. A line takes its colour from its name's place in `order`, if that is given."""
    first = next(iter(curves.values()))
    series = [
        part for name, curve in curves.items() for part in _series(name, curve, curve.to_frame(), names)
    ]
    truths = [] if truth is None else _series("truth", first, first.points.assign(estimate=truth), names)
    levels = _levels(first, series)
    named = drawing.legend_entries(ax)
    marks = Key()
    drawn = sum(found.get_gid() == "estimate" for found in ax.lines)
    wanted = {"band": band, "interval": len(series) == 1 or bool(levels) if interval is None else interval}
    share = f"{100 * first.confidence:g}%"
    words = {"band": f"{share} simultaneous band", "interval": f"{share} pointwise interval"}
    for place, (name, rows) in enumerate(series):
        x = _positions(rows[first.axis], levels)
        if levels:
            x = x + (place - (len(series) - 1) / 2) * min(0.12, 0.7 / len(series))
        style = drawing.look(order.index(name) if order else drawn + place) | {"zorder": 3 if place else 3.5}
        style |= normalize_kwargs(line, Line2D) | ({"linestyle": "none", "markersize": 6} if levels else {})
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
    everything = pd.concat([rows for _, rows in (*series, *truths)])
    if drawing.set_scale(ax.yaxis, first, everything["estimate"].to_numpy()):
        ends = everything[["estimate", "band_lower", "band_upper"]].to_numpy().ravel()
        ax.set_ylim(drawing.log_limits(np.r_[ends, 1, ax.get_ylim() if drawn else ()]))
    if distribution and first.distribution is not None:
        marks |= _distribution(ax, first.distribution, levels)
    _frame(ax, levels, series[0][1][first.axis])
    return named | marks


def _series(name: str, curve: Estimates, frame: pd.DataFrame, names: Names) -> Series:
    """The rows of each line, in order along the axis."""
    if _numeric(frame[curve.axis]):
        frame = frame.iloc[np.argsort(frame[curve.axis].to_numpy(), kind="stable")]
    others = [
        c for c in curve.points if c != curve.axis and (c != "dose" or curve.trend or frame[c].nunique() > 1)
    ]
    if not others:
        return [(name, frame)]
    found = []
    for values, rows in frame.groupby(others, sort=False):
        pairs = [captions.value_name(curve, *pair, names) for pair in zip(others, values, strict=True)]
        found.append((", ".join([name, *pairs] if name else pairs), rows))
    return found


def _truth(curve: Estimates, truth: Any) -> np.ndarray:
    """Given values are on the curve's own scale. A function gives levels, which are put on it."""
    values = np.asarray(truth(curve.points[curve.axis].to_numpy()) if callable(truth) else truth, float)
    if values.shape != (len(curve),):
        raise DataError(f"truth has shape {values.shape}. Give one value for each of {len(curve)} rows.")
    if callable(truth) and curve.scale != "level" and curve.axis == "dose":
        base = np.asarray(truth(np.array([curve.reference])), float)
        values = SCALES[curve.scale].contrast(values, base)[0]
    return values


def _numeric(values: pd.Series) -> bool:
    return values.dtype.kind in "iuf"


def _levels(curve: Estimates, series: Series) -> list[Any]:
    """The axis's levels if nothing lies between them, and otherwise none."""
    values = pd.concat([rows[curve.axis] for _, rows in series])
    spread = curve.distribution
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
        x = np.arange(len(levels))
        heights = np.array([found.get(v, 0) for v in levels])
        width = min(0.3, len(levels) / 12)
    else:
        (low, high) = ax.dataLim.intervalx
        x = counts.index.to_numpy(float)
        inside = (
            (x >= low - 0.03 * (high - low)) & (x <= high + 0.03 * (high - low)) & (counts.to_numpy() > 0)
        )
        width = float(np.clip(0.85 * np.diff(x).min(initial=np.inf), (high - low) / 200, (high - low) / 25))
        x = x[inside]
        heights = counts.to_numpy()[inside]
    mark = drawing.draw_distribution(ax, x, heights, width)
    return {} if mark is None else {"Distribution in the sample": mark}


def _frame(ax: Axes, levels: list[Any], values: pd.Series) -> None:
    ax.spines[["top", "right"]].set_visible(False)
    if isinstance(formatter := ax.xaxis.get_major_formatter(), ScalarFormatter):
        formatter.set_useOffset(False)
    if levels:
        places = range(0, len(levels), -(-len(levels) // _MOST_TICKS))
        labels = [wrapped(spelt(levels[place]), 28) for place in places]
        tilt: dict[str, Any] = {"rotation": 35, "ha": "right"} if len("".join(labels)) > 30 else {}
        ax.set_xticks(places, labels, **tilt, **PLAIN)
        ax.set_xlim(-0.6, len(levels) - 0.4)
    elif ax.xaxis.get_transform().is_affine:
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=not (values % 1).any()))
