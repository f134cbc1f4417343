"""A result's figure, with a panel for each subgroup, as PNG and PDF."""

import io
import math
import warnings
from collections.abc import Mapping

import matplotlib.style
from matplotlib.figure import Figure

from torchnc.core.errors import TorchncWarning, warn
from torchnc.output.exhibits import Exhibit
from torchnc.results.curve import Curve
from torchnc.results.drawing import Key, draw_legend, legend_entries, short
from torchnc.results.plots import axis_labels, plot_curve, plot_curves

_DOTS_PER_INCH, _ACROSS = 200, 3
# Journals ask for TrueType fonts in a PDF.
_STYLE = {"pdf.fonttype": 42, "font.size": 9, "axes.linewidth": 0.7}


def figure_files(panels: Mapping[str, Exhibit], names: Mapping[str, str]) -> dict[str, bytes]:
    """The figure's bytes by format. `panels` are by subgroup, and `names` are the columns' names in words."""
    files = {}
    with warnings.catch_warnings(record=True) as caught, matplotlib.style.context(["default", _STYLE]):
        warnings.simplefilter("always")
        figure = _figure(panels, names)
        for kind, metadata in (("png", {}), ("pdf", {"CreationDate": None})):
            buffer = io.BytesIO()
            figure.savefig(buffer, format=kind, dpi=_DOTS_PER_INCH, metadata=metadata)
            figure.set_layout_engine("none")
            files[kind] = buffer.getvalue()
    lacking = "The figures' font lacks some characters. Give other words in `names` or `labels`."
    messages = (str(found.message) for found in caught if issubclass(found.category, UserWarning))
    for message in dict.fromkeys(lacking if "Glyph" in text else text for text in messages):
        warn(message, TorchncWarning)
    return files


def _figure(panels: Mapping[str, Exhibit], names: Mapping[str, str]) -> Figure:
    across = 2 if len(panels) == 4 else min(len(panels), _ACROSS)
    down, width = math.ceil(len(panels) / across), (6.5, 7.5, 9.0)[across - 1]
    figure = Figure(figsize=(width, down * (3.5 if across == 1 else 2.9)), layout="constrained")
    key = Key()
    for place, (subgroup, exhibit) in enumerate(panels.items()):
        ax = figure.add_subplot(down, across, place + 1)
        texts = axis_labels(exhibit.first, names) | {"title": short(subgroup, 36)}
        texts |= {"ylabel": ""} if place % across else {}
        if isinstance(exhibit.curves, Curve):
            plot_curve(exhibit.curves, ax, **texts)
        else:
            plot_curves(exhibit.curves, ax, **texts)
        entries = legend_entries(ax)
        if legend := ax.get_legend():
            legend.remove()
        key |= entries
    limits = [ax.get_ylim() for ax in figure.axes]
    for place, ax in enumerate(figure.axes):
        ax.set_ylim(min(low for low, _ in limits), max(high for _, high in limits))
        ax.tick_params(labelleft=not place % across)
    columns = max(1, min(len(key), int(17 * width) // (10 + max(map(len, key), default=0))))
    columns = math.ceil(len(key) / math.ceil(len(key) / columns)) if key else 1
    draw_legend(figure, list(key.items()), loc="outside lower center", ncols=columns)
    # The legend and any tilted labels get their own room, so that the panels keep their height.
    tilted = [len(text.get_text()) for text in figure.axes[0].get_xticklabels() if text.get_rotation()]
    room = 0.3 + 0.18 * math.ceil(len(key) / columns) + 0.04 * down * max(tilted, default=0)
    figure.set_figheight(figure.get_figheight() + room)
    return figure
