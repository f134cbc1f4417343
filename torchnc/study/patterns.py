"""What a study's model found in the covariates: a sentence for each pattern, and the bridge's profile along it."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchnc.bridges.workspace import Workspace
from torchnc.core.columns import COPIES, DATE, Column
from torchnc.core.rows import PILOT_ROWS
from torchnc.core.sentences import Name, Sentence, say
from torchnc.core.transfers import on_host
from torchnc.core.values import spelt
from torchnc.features.found import Found
from torchnc.plans.plan import Plan
from torchnc.results.profiles import Profile, Side

_MOST_BINS = {1: 200, 2: 24}
"""Of a number, by how many columns the profile has."""
_ROWS_A_CELL = 20


def sentence(plan: Plan, found: Found) -> Sentence:
    if found.changes == "outcome":
        return say(found.words)
    whose = Name(plan.layout.treatment.name) if found.changes == "dose" else "the proxies"
    if found.changes == "proxy" and plan.spec.method == "instrumental":
        whose = "the instruments"
    return say("a change in the effect of ", whose, ", as ", found.words)


def profiles(workspace: Workspace, fewest: float) -> list[Profile]:
    """Each has the bridge's mean in cells of up to two of its columns, with those outside it at their medians.

    A cell with under `fewest` rows is left blank, since an unshrunk pattern all but repeats their outcomes.
    """
    plan = workspace.plan
    if not plan.found:
        return []
    sample = workspace.samples.first.sample(PILOT_ROWS, plan.spec.seed)
    return [_profile(workspace, found, sample, fewest) for found in plan.found]


@dataclass(frozen=True, eq=False)
class _Cut:
    side: Side
    codes: np.ndarray


def _profile(workspace: Workspace, found: Found, sample: Tensor, fewest: float) -> Profile:
    plan = workspace.plan
    host = on_host(sample)[0].numpy()
    copies = host[:, COPIES]
    if found.rule is not None:
        met = on_host(found.rule(sample))[0].numpy()[:, 0].astype(int)
        cuts = [_Cut(Side("", np.array(["Other rows", "Rows that meet it"])), met)]
    else:
        columns = [
            column for index in found.columns for column in plan.layout.columns if column.index == index
        ]
        if len(columns) > 2:
            columns.remove(min(columns, key=lambda column: len(column.counts) or np.inf))
        cells = copies.sum() / max(_ROWS_A_CELL, 2 * fewest)
        cells /= np.prod([len(column.levels) or 1 for column in columns])
        numbers = max(sum(not column.categorical for column in columns), 1)
        bins = int(np.clip(cells ** (1 / numbers), 2, _MOST_BINS[len(columns)]))
        cuts = [_cut(column, host, bins, fewest) for column in columns]
    rows = sample.median(0).values.repeat(len(sample), 1)
    rows[:, found.columns] = sample[:, found.columns]
    values, quantity = _changes(workspace, found, rows, sample)
    shape = tuple(len(cut.side.places) for cut in cuts)
    kept = np.all([cut.codes >= 0 for cut in cuts], axis=0)
    places = (
        np.ravel_multi_index([cut.codes[kept] for cut in cuts], shape) if kept.any() else np.zeros(0, int)
    )
    counts, totals = (
        np.bincount(places, part[kept], int(np.prod(shape))) for part in (copies, copies * values)
    )
    means = np.where(counts >= max(fewest, 1), totals / np.maximum(counts, 1), np.nan)
    return Profile(sentence(plan, found), quantity, tuple(cut.side for cut in cuts), means.reshape(shape))


def _cut(column: Column, sample: np.ndarray, bins: int, fewest: float) -> _Cut:
    """Into levels, or bins of about equal size. The rows of any that is too small to name get the code −1."""
    values = sample[:, column.index]
    copies = sample[:, COPIES]
    edges = np.quantile(values, np.linspace(0, 1, bins + 1)[1:-1])
    few = column.categorical or 0 < len(column.values) <= bins
    codes = np.unique(values if few else np.searchsorted(edges, values), return_inverse=True)[1]
    counts = np.bincount(codes, copies)
    large = counts >= fewest
    places = (np.bincount(codes, copies * values) / counts)[large] * column.scale + column.centre
    if column.discrete:
        labels = (column.levels[round(place)] if column.categorical else round(place, 9) for place in places)
        places = np.array([spelt(label) for label in labels], str)
    elif column.unit == DATE:
        places = places.astype(np.int64).astype("M8[s]")
    return _Cut(Side(column.name, places), np.where(large, large.cumsum() - 1, -1)[codes])


def _changes(workspace: Workspace, found: Found, rows: Tensor, sample: Tensor) -> tuple[np.ndarray, Sentence]:
    """On each of `rows`, what the pattern changes in the bridge; and its name."""
    plan = workspace.plan
    layout = plan.layout
    observed = plan.observed(workspace.samples.first)

    def bridge(block: Tensor) -> np.ndarray:
        values = workspace.bridge.second.predictor()(observed.complete(block))[:, 0]
        return plan.scale * on_host(values)[0].numpy()

    if found.changes == "outcome":
        values = bridge(rows)
        return values - values.mean(), say(plan.kind.amount, ", less its mean")
    proxies = layout.nc_outcome or (layout.nc_treatment if plan.spec.method == "adjusted" else ())
    moved = proxies[0] if found.changes == "proxy" and proxies else layout.treatment
    ordered = sample[:, moved.index].sort().values
    tenth = len(ordered) // 10
    low, high = (
        ordered[[0, -1]] if moved.discrete or ordered[tenth] == ordered[~tenth] else ordered[[tenth, ~tenth]]
    )
    ends = []
    for value in (low, high):
        rows[:, moved.index] = value
        ends.append(bridge(rows))
    return ends[1] - ends[0], say("change in ", plan.kind.amount, " from low to high ", Name(moved.name))
