"""The rows of one or two sources that a fit can use, with their weights and clusters."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchnc.core.columns import BOTH, CLUSTER, COPIES, DATE, POSITION, SAMPLE, SECONDS, WEIGHT, YEAR
from torchnc.core.errors import DataError
from torchnc.core.processes import Processes
from torchnc.core.sentences import Tally, joined, rows, say
from torchnc.tables.cells import Cells, one_unit, stack
from torchnc.tables.cleaning.prepared import Prepared
from torchnc.tables.cleaning.screening import Step
from torchnc.tables.encoding.content import as_answers, check_numbers, decide
from torchnc.tables.encoding.precision import decimals, held_as_singles
from torchnc.tables.encoding.weights import Weights
from torchnc.tables.labels import shown
from torchnc.tables.levels import cluster_codes, spelt_alike, with_level_for_missing
from torchnc.tables.limits import MAX_COPIES
from torchnc.tables.names import BLANK
from torchnc.tables.quantities import described
from torchnc.tables.roles import Roles

INCOMPLETE = "Drop rows with missing values"


@dataclass(eq=False)
class SourceRows:
    """One source, and the columns that are taken from it."""

    source: Prepared
    names: Collection[str]
    sample: int = BOTH
    title: str = ""

    def __post_init__(self) -> None:
        selected = self.source.selected
        size = len(self.source.sheet) if selected is None else int(selected.sum())
        self.incomplete = np.zeros(size, bool)
        self.weightless = np.zeros(size, bool)
        self.timeless = np.zeros(size, bool)
        """The rows with neither person-time nor an event, which add nothing to a rate."""
        self.kept: np.ndarray | None = None
        self.span = slice(0, size)
        """Where the kept rows lie in this process's matrix."""
        self.n_rows = 0
        """The kept rows over all processes."""

    @property
    def size(self) -> int:
        return self.span.stop - self.span.start


class Selection:
    """Checks every cell, and drops the rows with a missing value, a weight of 0 or no person-time.

    Columns in `levels` or `numbers` are read that way, and others by what they hold. A row may lack
    the columns in `optional`.
    """

    def __init__(
        self,
        parts: Sequence[SourceRows],
        roles: Roles,
        processes: Processes,
        *,
        levels: Collection[str],
        numbers: Collection[str],
        optional: Collection[str],
    ) -> None:
        self.parts = parts
        self.roles = roles
        self.processes = processes
        self.levels = set(levels)
        self._optional = set(optional)
        self.missing: dict[str, int] = {}
        self.units: dict[str, str] = {}
        self.singles: set[str] = set()
        """Those of the columns that questions name which came in single precision."""
        self.notes = [note for part in parts for note in part.source.notes]
        self._parsed: dict[tuple[SourceRows, str], Cells] = {}
        for name in dict.fromkeys(name for part in parts for name in part.names):
            self._inspect(name, name in numbers or name in roles.weights)
        if roles.person_time is not None:
            for part in self.holders(roles.person_time):
                part.timeless = self.offered(part, roles.person_time).data == 0
                if roles.outcome in part.names:
                    part.timeless &= self.offered(part, roles.outcome).data == 0
        self._later: dict[str, np.ndarray] = {}
        self._settle()

    def drop(self, label: str, unwanted: np.ndarray) -> None:
        """Of one source's kept rows, as a further step of the flow."""
        if any(self.processes.gather(bool(unwanted.any()))):
            (part,) = self.parts
            self._later[label] = np.zeros_like(part.incomplete)
            self._later[label][slice(None) if part.kept is None else part.kept] = unwanted
            self._settle()

    def _settle(self) -> None:
        roles = self.roles
        parts = self.parts
        processes = self.processes
        self.flow = self._drop()
        self.n_rows = self.flow[-1].left
        self.size = parts[-1].span.stop
        copies = self._weights(roles.frequency_weights)
        sampling = self._weights(roles.sampling_weights)
        self.weights = Weights(processes, copies, sampling)
        if self.weights.count(self.size) > MAX_COPIES:
            raise DataError(
                f"The frequency weights in {roles.frequency_weights!r} add up to more than {MAX_COPIES:g} "
                "rows. If they are not counts of rows, give them as sampling_weights."
            )
        for part in parts if sampling is not None else ():
            if sampling is not None and part.n_rows:
                sampling[part.span] /= (
                    replace(self.weights, sampling=None).take(part.span).mean(sampling[part.span])
                )

    def holders(self, name: str) -> list[SourceRows]:
        return [part for part in self.parts if name in part.names]

    def span(self, name: str) -> slice:
        """The rows of this process's matrix that have the column."""
        holders = self.holders(name)
        return slice(holders[0].span.start, holders[-1].span.stop)

    def kept(self, name: str) -> Cells:
        return stack([self.offered(part, name).take(part.kept) for part in self.holders(name)])

    def codes(self, name: str, cells: Cells | None = None) -> Cells:
        """The kept `cells` of a column of levels or clusters, spelt alike in every source."""

        def sources() -> np.ndarray:
            own = [
                Cells(part.source.sources() * len(self.parts) + i).take(part.kept)
                for i, part in enumerate(self.holders(name))
            ]
            return stack(own).data

        return spelt_alike(cells or self.kept(name), sources, self.processes)

    def dropped(self, name: str) -> Cells:
        """The column's cells in the rows that were dropped for a missing value."""
        return stack([self.offered(part, name).take(part.incomplete) for part in self.holders(name)])

    def place(self, name: str, row: int) -> str:
        """Words that lead the user to a row of `kept(name)`."""
        row += self.span(name).start
        part = next(part for part in self.parts if row < part.span.stop)
        row -= part.span.start
        place = part.source.place(row if part.kept is None else int(np.flatnonzero(part.kept)[row]))
        return f"{place} of {part.title}" if part.title and not part.source.sheet.files else place

    def clusters(self, name: str | None) -> tuple[np.ndarray | None, int]:
        """Each row's code in a column of clusters or groups, and how many there are."""
        if name is None or not self.holders(name):
            return None, 0
        spelt = [
            x.source.sheet.recoded(name, literal=True).take(x.source.selected) for x in self.holders(name)
        ]
        kept = [cells.take(part.kept) for cells, part in zip(spelt, self.holders(name), strict=True)]
        labelled = any(name in part.source.recipe.labels for part in self.holders(name))
        return cluster_codes(name, self.codes(name, None if labelled else stack(kept)), self.processes)

    def matrix(self, width: int, clusters: np.ndarray | None) -> np.ndarray:
        """A matrix of zeros for the kept rows, with its bookkeeping columns filled."""
        values = np.zeros((self.size, width), order="F")
        copies, sampling = (1.0 if x is None else x for x in (self.weights.copies, self.weights.sampling))
        values[:, WEIGHT] = copies * sampling
        values[:, COPIES] = copies
        before = 0
        for part in self.parts:
            first = before + sum(self.processes.gather(part.size)[: self.processes.rank])
            positions = np.arange(first, first + part.size)
            values[part.span, POSITION] = positions
            values[part.span, CLUSTER] = positions if clusters is None else clusters[part.span]
            if part.sample != BOTH:
                values[part.span, SAMPLE] = part.sample
            before += part.n_rows
        return values

    def offered(self, part: SourceRows, name: str) -> Cells:
        """One source's cells, before any row is dropped."""
        return self._parsed.get((part, name)) or part.source.cells(name, name in self.levels)

    def _inspect(self, name: str, numeric: bool) -> None:
        holders = self.holders(name)
        with self.processes.together():
            columns = [self.offered(part, name) for part in holders]
        may_be_levels = not numeric
        if name == self.roles.outcome:
            columns = self._answers(name, columns)
        if name == self.roles.event and "" in (self.roles.censored or ()):
            columns = [with_level_for_missing(cells.as_codes(), BLANK) for cells in columns]
            self._parsed[holders[0], name] = columns[0]
        if not numeric and name not in self.levels and name in self.roles.variables:
            content = decide(name, columns, self.processes)
            # A covariate's levels adjust for it whatever they mean.
            if content.doubtful and name not in self.roles.covariates:
                raise DataError(
                    f"Column {name!r} holds many whole numbers, stored as text. If they are amounts, store them as "
                    f"numbers. If they are codes, give categorical=[{name!r}]."
                )
            numeric = content.numeric
            self.notes += [content.note] if content.note else []
            self.levels |= set() if numeric else {name}
        missing = 0
        units = set()
        with self.processes.together():
            for part, cells in zip(holders, columns, strict=True):
                if numeric or not cells.coded:
                    numbers = check_numbers(name, cells, part.source, may_be_levels)
                    units.add(one_unit(name, cells, part.source.place))
                    if cells.coded:
                        self._parsed[part, name] = numbers
                    cells = numbers
                if name in self.roles.weights:
                    self._check_weights(name, cells.data, part)
                absent = cells.missing()
                missing += int(np.count_nonzero(absent))
                if name not in self._optional or name in self.roles.clustering:
                    part.incomplete |= absent
        if name in self.roles.compared and name not in self.levels:
            self._as_decimals(name)
        self.missing[name] = sum(self.processes.gather(missing))
        found = sorted({unit for share in self.processes.gather(units) for unit in share if unit is not None})
        found = [YEAR] if found == ["", YEAR] else found
        if numeric and len(found) > 1:
            kinds = " and ".join(map(described, found))
            raise DataError(f"Column {name!r} has {kinds} in different tables. Put them in one unit.")
        if numeric and any(found):
            self.units[name] = found[0]
            read = {DATE: "seconds from 1970", SECONDS: "seconds"}.get(found[0], "numbers, and not as levels")
            self.notes.append(f"Column {name!r} holds {described(found[0])}, which were read as {read}.")

    def _as_decimals(self, name: str) -> None:
        for part in self.holders(name):
            cells = self.offered(part, name)
            if not any(self.processes.gather(cells.data.dtype.kind == "f")):
                continue
            single = held_as_singles(cells.data, self.processes)
            self._parsed[part, name] = replace(cells, data=decimals(cells.data, single))
            if single:
                self.singles.add(name)

    def _answers(self, name: str, columns: list[Cells]) -> list[Cells]:
        """An outcome of yes and no becomes 1 and 0."""
        words: set[str] = set()
        for place, part in enumerate(self.holders(name)):
            if columns[place].kind == "flag" and part.source.sheet.files:
                words.add("true")
            elif found := as_answers(columns[place], self.roles.case_control):
                columns[place] = found[0]
                words |= found[1]
        if ones := sorted(set().union(*self.processes.gather(words))):
            self.notes.append(
                f"The outcome {name!r} was read as 1 for {' and '.join(map(repr, ones))}, or else 0."
            )
        return columns

    def _check_weights(self, name: str, weights: np.ndarray, part: SourceRows) -> None:
        faults = [(weights < 0, "Weights cannot be negative: correct it, or add it to missing_codes.")]
        if name == self.roles.frequency_weights:
            remedy = "Frequency weights are whole numbers of rows: give other weights as sampling_weights."
            faults.append((weights % 1 > 0, remedy))
        for fault, remedy in faults:
            if fault.any():
                row = int(fault.argmax())
                place = part.source.place(row)
                raise DataError(f"Column {name!r} has the weight {shown(weights[row])} in {place}. {remedy}")
        part.weightless |= weights == 0

    def _drop(self) -> tuple[Step, ...]:
        flow = [Step("Rows read", 0, sum(part.source.flow[0].left for part in self.parts))]
        start = 0
        for part in self.parts:
            reasons = {INCOMPLETE: part.incomplete}
            if any(name in part.names for name in self.roles.weights):
                reasons["Drop rows of weight 0"] = part.weightless
            if any(self.processes.gather(bool(part.timeless.any()))):
                reasons["Drop rows with no person-time"] = part.timeless
            steps = [(step.label, step.removed) for step in part.source.flow[1:]]
            kept = np.ones(len(part.incomplete), bool)
            part.n_rows = part.source.n_rows
            for label, unusable in (reasons | self._later).items():
                removed = sum(self.processes.gather(int(np.count_nonzero(kept & unusable))))
                steps.append((label, removed))
                part.n_rows -= removed
                kept &= ~unusable
            part.kept = None if kept.all() else kept
            part.span = slice(start, start + int(np.count_nonzero(kept)))
            start = part.span.stop
            for label, removed in steps:
                label = f"{label} ({part.title})" if len(self.parts) > 1 else label
                flow.append(Step(label, removed, flow[-1].left - removed))
        return tuple(flow)

    def _weights(self, name: str | None) -> np.ndarray | None:
        if name is None or not self.holders(name):
            return None
        weights = np.ones(self.size)
        weights[self.span(name)] = self.kept(name).data
        return weights

    def losses(self) -> str:
        """A sentence on where most rows went, or nothing if none was lost."""
        worst = max(self.flow, key=lambda step: step.removed)
        if not worst.removed:
            return ""
        sentence = f"The step {worst.label!r} removed {worst.removed:,} of {rows(self.flow[0].left)}"
        return (
            f"{sentence}; missing values are in {self.gaps()}. "
            if worst.label.startswith(INCOMPLETE) and self.gaps()
            else f"{sentence}. "
        )

    def lacking(self) -> Counter[str]:
        """The count of missing values in each column where they remove the row."""
        return Counter({name: n for name, n in self.missing.items() if n and name not in self._optional})

    def gaps(self) -> str:
        """The columns whose missing values remove most rows, with their counts."""
        counts = self.lacking()
        listed = joined(say(f"{name!r} (", Tally(count), ")") for name, count in counts.most_common(8))
        if len(counts) > 8:
            return say(listed, f" and {len(counts) - 8} more columns")
        return listed
