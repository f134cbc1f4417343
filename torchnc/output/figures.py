"""A result's figure, as PNG and PDF: curves with a panel for each subgroup, or one forest plot."""

import io
import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.text import Text
from matplotlib.ticker import FixedLocator

from torchnc.core.errors import TorchncWarning, warn
from torchnc.core.values import spelt
from torchnc.output.exhibits import Exhibit
from torchnc.results import captions, plots
from torchnc.results.captions import Names
from torchnc.results.control_plots import Maker
from torchnc.results.curve import Curve
from torchnc.results.drawing import LEGEND_LETTERS, PLAIN, Key, draw_legend, quantity, wrapped
from torchnc.results.forest import Forest

DOTS_PER_INCH = 200
_ACROSS = 3

# More lines could not be told apart, so they become a forest plot at a few doses, unless it would have more rows.
_MOST_LINES = 4
_FOREST_DOSES = 3
_MOST_ROWS = 120

_REFERENCES = ("reference", "reference_subgroup")
_POINTS = 9
_AXIS_WIDTH = 0.7


def figure_files(panels: Mapping[str, Exhibit], names: Names) -> dict[str, bytes]:
    return files_of(figure(panels, names))


def section_files(draw: Callable[[Maker], Axes]) -> dict[str, bytes]:
    ax = draw(lambda size: Figure(figsize=size, layout="constrained").add_subplot())
    _sized(ax)
    assert isinstance(ax.figure, Figure)
    return files_of(ax.figure)


def pixels(png: bytes) -> tuple[int, int]:
    """The width and the height, which follow the signature and the start of the header."""
    return int.from_bytes(png[16:20]), int.from_bytes(png[20:24])


def prints_figures(panels: Mapping[str, Exhibit], names: Names) -> bool:
    """Whether the figure is a forest plot, which has its numbers beside it."""
    return _forest(_named(panels, names), names) is not None


def files_of(drawn: Figure) -> dict[str, bytes]:
    """Its bytes by format."""
    _mark_missing_characters(drawn)
    files = {}
    for kind, metadata in (("png", {}), ("pdf", {"CreationDate": None})):
        buffer = io.BytesIO()
        drawn.savefig(buffer, format=kind, dpi=DOTS_PER_INCH, metadata=metadata)
        drawn.set_layout_engine("none")
        files[kind] = buffer.getvalue()
    return files


def _mark_missing_characters(drawn: Figure) -> None:
    """Put a box for each character that the fonts lack, and warn once, where matplotlib would for each."""
    families = FontProperties().get_family()
    fonts = [get_font(findfont(FontProperties(family=[family]))) for family in families]
    lacking = set()

    def marked(text: str) -> str:
        absent = {c for c in text if c != "\n" and not any(font.get_char_index(ord(c)) for font in fonts)}
        lacking.update(absent)
        return "".join("□" if c in absent else c for c in text)

    for axis in drawn.findobj(Axis):
        if isinstance(axis.get_major_locator(), FixedLocator):
            axis.set_ticklabels([marked(label.get_text()) for label in axis.get_ticklabels()])
    for text in drawn.findobj(Text):
        text.set_text(marked(text.get_text()))
    if lacking:
        warn(
            "The figures' font lacks some characters. Give other words in `names` or `labels`.",
            TorchncWarning,
        )


def _sized(ax: Axes) -> None:
    """For a printed page. Each artist is set, since matplotlib's defaults belong to the whole process."""
    for part in (ax, *ax.child_axes):
        part.tick_params(labelsize=_POINTS)
        part.spines[:].set_linewidth(_AXIS_WIDTH)
        for axis in (part.xaxis, part.yaxis):
            axis.label.set_fontsize(_POINTS)
            axis.get_offset_text().set_fontsize(_POINTS)


def figure(panels: Mapping[str, Exhibit], names: Names) -> Figure:
    """`panels` are by subgroup."""
    curves = _named(panels, names)
    first = next(iter(panels.values())).first
    if differ := len({_against(x.first) for x in panels.values()}) > 1:
        curves = {f"{name}, against {_against(panels[name].first)}": found for name, found in curves.items()}
        own = {key: "its own reference" for key in _REFERENCES if getattr(first, key) is not None}
        first = replace(first, **own)  # type: ignore[arg-type]
    forest = _forest(curves, names)
    if forest is None:
        return _panels(curves, names, quantity(first, names, width=32))
    drawn = Figure(figsize=forest.size, layout="constrained")
    key = forest.draw(ax := drawn.add_subplot())
    ax.set_xlabel(quantity(first, names) if differ else forest.quantity, **PLAIN)
    _sized(ax)
    _add_legend(drawn, key)
    return drawn


def _named(panels: Mapping[str, Exhibit], names: Names) -> dict[str, dict[str, Curve]]:
    return {
        subgroup: {"": x.curves} if isinstance(x.curves, Curve) else plots.by_name(x.curves, names)
        for subgroup, x in panels.items()
    }


def _against(curve: Curve) -> str:
    return " and ".join(spelt(value) for key in _REFERENCES if (value := getattr(curve, key)) is not None)


def _forest(panels: dict[str, dict[str, Curve]], names: Names) -> Forest | None:
    """For levels, and for subgroups, methods or settings at a few doses. None where lines show more."""
    curves = {(panel, name): curve for panel, found in panels.items() for name, curve in found.items()}
    first = next(iter(curves.values()))
    if first.trend:
        return None
    if not all(map(plots.has_levels, curves.values())):
        if first.axis != "dose":
            return None
        doses = np.unique(np.concatenate([c.doses[~captions.references(c)] for c in curves.values()]))
        own = {name: curve for (panel, name), curve in curves.items() if panel == next(iter(curves))[0]}
        lines = len(plots.line_names(own, names))
        if len(doses) > _FOREST_DOSES and lines > _MOST_LINES and len(own) > 1:
            supported = np.setdiff1d(doses, first.doses[~first.supported])
            doses = supported if len(supported) >= _FOREST_DOSES else doses
            doses = doses[(np.arange(1, _FOREST_DOSES + 1) * len(doses)) // _FOREST_DOSES - 1]
        alone = lines == len(curves) == 1 and len(doses) > 1
        if alone or len(doses) > _FOREST_DOSES:
            return None
        curves = {
            key: curve.take(np.flatnonzero(np.isin(curve.doses, doses))) for key, curve in curves.items()
        }
    rows = sum(int((~captions.references(curve)).sum()) for curve in curves.values())
    return Forest.of(curves, names) if 0 < rows <= _MOST_ROWS else None


def _panels(curves: Mapping[str, Mapping[str, Curve]], names: Names, label: str) -> Figure:
    across = 2 if len(curves) == 4 else min(len(curves), _ACROSS)
    down = math.ceil(len(curves) / across)
    width = (6.5, 7.5, 9.0)[across - 1]
    drawn = Figure(figsize=(width, down * (3.5 if across == 1 else 2.9)), layout="constrained")
    # A line has one colour in every panel, whichever lines a panel lacks.
    order = list(dict.fromkeys(name for found in curves.values() for name in plots.line_names(found, names)))
    key = Key()
    for place, (subgroup, found) in enumerate(curves.items()):
        ax = drawn.add_subplot(down, across, place + 1)
        first = next(iter(found.values()))
        key |= plots.draw_lines(ax, found, names, order=order, distribution=not plots.has_levels(first))
        ax.set_title(wrapped(subgroup, 36), fontsize=10, **PLAIN)
        ax.set_xlabel(
            wrapped(captions.column_name(first, first.axis, names), 60 if across == 1 else 36), **PLAIN
        )
        ax.set_ylabel("" if place % across else label, **PLAIN)
        _sized(ax)
    if len({ax.get_yscale() for ax in drawn.axes}) == 1:
        limits = [ax.get_ylim() for ax in drawn.axes]
        for place, ax in enumerate(drawn.axes):
            ax.set_ylim(min(low for low, _ in limits), max(high for _, high in limits))
            ax.tick_params(labelleft=not place % across)
    _add_legend(drawn, {name: key[name] for name in (*order, *key) if name in key})
    # Tilted labels get their own room, so that the panels keep their height.
    tilted = [len(text.get_text()) for text in drawn.axes[0].get_xticklabels() if text.get_rotation()]
    drawn.set_figheight(drawn.get_figheight() + 0.04 * down * max(tilted, default=0))
    return drawn


def _add_legend(drawn: Figure, key: Key) -> None:
    """Below the plots, in room of its own."""
    if key:
        longest = max(map(len, key))
        columns = max(1, min(len(key), int(17 * drawn.get_figwidth()) // (10 + min(longest, LEGEND_LETTERS))))
        lines = math.ceil(len(key) / columns)
        draw_legend(drawn, list(key.items()), loc="outside lower center", ncols=math.ceil(len(key) / lines))
        drawn.set_figheight(drawn.get_figheight() + 0.2 + 0.18 * lines * math.ceil(longest / LEGEND_LETTERS))
