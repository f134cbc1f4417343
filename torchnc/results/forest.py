"""Forest plots: a row for each estimate, with its interval drawn and printed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from torchnc.core.errors import DataError
from torchnc.results import captions, drawing
from torchnc.results.captions import Digits, Names
from torchnc.results.drawing import GREY, Key
from torchnc.results.estimates import RISK_FLAG, Estimates
from torchnc.results.row_labels import RowLabel, forest_size, label_rows
from torchnc.results.scales import SCALES


@dataclass(frozen=True)
class Row:
    keys: tuple[str, ...]
    """Its dose, its panel, its subgroups and its method. What all rows share goes in the axis's label."""
    values: Any
    """Its row of `to_frame`."""
    truth: float = np.nan


@dataclass(frozen=True, eq=False)
class Forest:
    first: Estimates
    rows: Sequence[Row]
    names: Names

    @classmethod
    def of(
        cls, curves: Mapping[tuple[str, str], Estimates], names: Names, truth: np.ndarray | None = None
    ) -> "Forest":
        """`curves` are by panel and by name. A reference is no estimate, so it has no row."""
        first = next(iter(curves.values()))
        rows = []
        for (panel, name), curve in curves.items():
            known = truth if truth is not None and curve is first else np.full(len(curve), np.nan)
            points = curve.points.to_dict("records")
            for point, values, own, true in zip(
                points, curve.to_frame().itertuples(), captions.references(curve), known, strict=True
            ):
                *groups, dose = (captions.value_name(curve, str(key), x, names) for key, x in point.items())
                rows += [] if own else [Row((dose, panel, ", ".join(groups), name), values, true)]
        if not rows:
            raise DataError("The curve has only its reference. Ask for another dose too.")
        return cls(first, rows, names)

    @property
    def varying(self) -> list[int]:
        """The keys that tell the rows apart."""
        found = [place for place in range(4) if len({row.keys[place] for row in self.rows}) > 1]
        return found or [2 if self.rows[0].keys[2] else 0]

    @property
    def lines(self) -> list[tuple[str, Row | None]]:
        """From the top: a heading for each group of rows, and then its rows with their labels."""
        *outer, inner = self.varying
        groups: dict[str, list[tuple[str, Row | None]]] = {}
        for row in self.rows:
            heading = ", ".join(row.keys[place] for place in outer)
            groups.setdefault(heading, [(heading, None)] if heading else []).append((row.keys[inner], row))
        return [line for group in groups.values() for line in group]

    @property
    def size(self) -> tuple[float, float]:
        return forest_size(self.labels, self.quantity)

    @property
    def labels(self) -> list[RowLabel]:
        """One for each of `lines`, after a row for the figures' heading if the first has figures of its own."""
        lines = self.lines
        digits = Digits.of(self.first)
        head = f"Estimate ({100 * self.first.confidence:g}% CI)"
        labels = [RowLabel.after([], "", head, True)] if lines[0][1] else []
        for words, row in lines:
            figures = digits.with_interval(row.values) if row else "" if labels else head
            labels.append(RowLabel.after(labels, words, figures, row is None))
        return labels

    @property
    def quantity(self) -> str:
        shared = [self.rows[0].keys[place] for place in (0, 2) if place not in self.varying]
        return drawing.quantity(self.first, self.names, ", ".join(filter(None, shared)))

    def draw(self, ax: Axes, interval: bool = True, band: bool = False, **style: Any) -> Key:
        """Returns the legend's entries, which explain any mark that is not the usual one."""
        lines = self.lines
        placed = self.labels
        key = Key()
        # A method or a subgroup has one colour under every heading. Doses all have the same.
        labels = list(dict.fromkeys(label for label, row in lines if row and self.varying != [0]))
        share = f"{100 * self.first.confidence:g}%"
        logged = drawing.set_scale(ax.xaxis, self.first, np.array([row.values.estimate for row in self.rows]))
        limits: list[float] = []
        for own, (label, row) in zip(placed[-len(lines) :], lines, strict=True):
            if row is None:
                continue
            y = own.place
            found = row.values
            look = drawing.look(labels.index(label) if labels else 0)
            dot: dict[str, Any] = (
                look
                | {"marker": "s", "markersize": 5.5, "linestyle": "none"}
                | normalize_kwargs(style, Line2D)
            )
            for kind, ends, width in (
                ("band", (found.band_lower, found.band_upper), 0.8),
                ("interval", (found.lower, found.upper), 1.8),
            ):
                if {"band": band, "interval": interval}[kind]:
                    ax.plot(
                        ends, (y, y), color=dot["color"], linewidth=width, gid=kind, solid_capstyle="butt"
                    )
                    limits += ends
            if not found.supported:
                dot["markerfacecolor"] = "white"
                key[drawing.UNSUPPORTED] = Line2D(
                    [], [], color=GREY, marker="s", mfc="white", linestyle="none"
                )
            ax.plot([found.estimate], [y], gid="estimate", zorder=3, **dot)
            if not getattr(found, RISK_FLAG, True):
                (key[drawing.INVALID],) = ax.plot([found.estimate], [y], gid="invalid", **drawing.CROSS)
            if not np.isnan(row.truth):
                (key["truth"],) = ax.plot([row.truth], [y], "k|", markersize=13, gid="truth", zorder=5)
            limits += [found.estimate, row.truth]
        if band:
            key[f"{share} simultaneous band"] = Line2D([], [], color=GREY, linewidth=0.8)
        if self.first.scale != "level":
            ax.axvline(null := SCALES[self.first.scale].null, color=GREY, linewidth=0.8, gid="null", zorder=1)
            limits.append(null)
        if logged:
            ax.set_xlim(drawing.log_limits(np.array(limits)))
        label_rows(ax, placed)
        return key
