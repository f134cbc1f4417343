"""The plots of negative controls' estimates."""

from collections.abc import Callable
from itertools import combinations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import ndtri

from torchnc.core.sentences import renamed
from torchnc.inference.calibration import Null
from torchnc.results import captions, drawing
from torchnc.results.controls import ControlEstimates, alike
from torchnc.results.drawing import COLOURS, GREY, PLAIN
from torchnc.results.row_labels import RowLabel, forest_size, label_rows
from torchnc.results.scales import SCALES

_HEADINGS = {"nc_outcome": "Control outcomes", "nc_treatment": "Control treatments"}
Maker = Callable[[tuple[float, float]], Axes]
"""From a figure's size to the axes to draw on."""


def forest(
    table: pd.DataFrame,
    found: ControlEstimates,
    confidence: float,
    title: str,
    axes: Maker,
    names: captions.Names,
) -> Axes:
    """`table` is the `Falsification` of `found`."""
    controls = found.controls[1:]
    spreads = np.array([found.controls[0].spread if x.role == "nc_treatment" else x.spread for x in controls])
    outcomes = [
        found.controls[place] for place in found.informative if found.controls[place].role == "nc_outcome"
    ]
    outcomes += found.controls[:1] if "nc_treatment" in set(table["role"]) else ()
    scaled = found.scale == "difference" and not all(alike(*pair) for pair in combinations(outcomes, 2))
    drawn = table[["estimate", "lower", "upper"]].to_numpy() / (spreads[:, None] if scaled else 1)
    head = f"Estimate ({100 * confidence:g}% CI)"
    labels: list[RowLabel] = []
    for place, (control, row) in enumerate(zip(controls, table.itertuples(), strict=True)):
        if not place or control.role != controls[place - 1].role:
            labels.append(RowLabel.after(labels, _HEADINGS[control.role], "" if place else head, True))
        figures = "uninformative"
        if not control.obstacle:
            figures = captions.Digits.between(row.lower, row.upper).with_interval(row)
        labels.append(RowLabel.after(labels, renamed(control.words, names), figures))
    ax = axes(forest_size(labels, "\n"))
    places = [label.place for label in labels if not label.heading]
    for y, (estimate, lower, upper), p_value in zip(places, drawn, table["p_value"], strict=True):
        if np.isnan(p_value):
            continue
        colour = COLOURS[1] if p_value < 1 - confidence else COLOURS[0]
        ax.plot((lower, upper), (y, y), color=colour, linewidth=1.8, gid="interval", solid_capstyle="butt")
        ax.plot([estimate], [y], color=colour, marker="s", markersize=5.5, gid="estimate")
    null = SCALES[found.scale].null
    ax.axvline(null, color=GREY, linewidth=0.8, gid="null", zorder=1)
    if found.scale != "difference":
        drawing.set_log_scale(ax.xaxis)
        ax.set_xlim(drawing.log_limits(np.r_[null, drawn[table["p_value"].notna()].ravel()]))
    label_rows(ax, labels)
    ax.set_title(title, fontsize=10, **PLAIN)
    ax.set_xlabel(_words(found.scale) + (", in standard deviations" if scaled else ""))
    return ax


def funnel(
    controls: pd.DataFrame,
    own: tuple[float, float],
    null: Null,
    multiple: float,
    confidence: float,
    scale: str,
    axes: Maker,
) -> Axes:
    """As OHDSI's plotCalibrationEffect."""
    ax = axes((6.5, 4.6))
    back = SCALES[scale].rule.back
    errors = np.linspace(0, 1.3 * max(own[1], controls["std_error"].max()), 200)
    usual = ndtri((1 + confidence) / 2) * errors
    wider = multiple * null.error(errors)
    reached = np.r_[0, own[0], controls["estimate"], null.mean - wider[-1], null.mean + wider[-1]]
    ends = np.array([reached.min(), reached.max()]) + np.array([-0.08, 0.08]) * np.ptp(reached)
    level = f"p < {1 - confidence:g}"
    key: drawing.Key = {}
    for end, side in zip(back(ends), (-1, 1), strict=True):
        edge = back(null.mean + side * wider)
        key[f"{level} after calibration"] = ax.fill_betweenx(
            errors, end, edge, color=COLOURS[4], alpha=0.35, lw=0
        )
        ax.plot(edge, errors, color=COLOURS[1], linewidth=1.2, gid="calibrated")
        (key[f"Below it, {level} before"],) = ax.plot(
            back(side * usual), errors, "--", color=GREY, gid="usual"
        )
    ax.axvline(SCALES[scale].null, color=GREY, linewidth=0.8, gid="null")
    (key["Negative controls"],) = ax.plot(
        back(controls["estimate"].to_numpy()),
        controls["std_error"],
        "o",
        color=COLOURS[0],
        alpha=0.7,
        gid="controls",
    )
    (key["The estimate"],) = ax.plot(
        back(np.array(own[:1])),
        own[1:],
        "D",
        color="#F0E442",
        markeredgecolor="black",
        markersize=9,
        gid="estimate",
    )
    if scale != "difference":
        drawing.set_log_scale(ax.xaxis)
    ax.set(
        xlim=back(ends), ylim=(0, errors[-1]), xlabel="Estimate" if scale == "difference" else _words(scale)
    )
    ax.set_ylabel("Standard error" if scale == "difference" else "Standard error of its logarithm")
    drawing.draw_legend(ax, list(key.items()), loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax


def _words(scale: str) -> str:
    return captions.capital(scale.replace("_", " "))
