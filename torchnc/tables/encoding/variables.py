"""The model's columns: each described, checked and written into the matrix."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from torchnc.core.columns import RESERVED, Column, Layout
from torchnc.core.errors import DataError
from torchnc.core.sentences import Detail, rows, say
from torchnc.tables.cells import Cells
from torchnc.tables.encoding import checks
from torchnc.tables.encoding.codes import refuse_undeclared_codes
from torchnc.tables.encoding.columns import describe_levels, describe_numbers, encode_cells
from torchnc.tables.encoding.events import event_column
from torchnc.tables.encoding.follow_up import check_counts, check_times
from torchnc.tables.encoding.outliers import outlying_value
from torchnc.tables.encoding.selection import Selection
from torchnc.tables.encoding.weights import Weights
from torchnc.tables.labels import shown
from torchnc.tables.levels import shared_levels, with_level_for_missing
from torchnc.tables.limits import MAX_TOTAL_LEVELS
from torchnc.tables.names import MISSING_LEVEL, flag_name
from torchnc.tables.quantities import number_in

_RISK = "That is biased if it still confounds in those rows. If it may, impute it."


class Variables:
    """Describes the columns one at a time, so that only one is ever held beside the matrix."""

    def __init__(self, selection: Selection, aside: Collection[str]) -> None:
        self.selection = selection
        self._aside = {*aside, *map(flag_name, aside)}
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.fills: dict[str, float] = {}
        self._codes: dict[str, np.ndarray] = {}
        self._width = RESERVED
        self._levels = 0

    def layout(self) -> Layout:
        roles = self.selection.roles
        event = None if roles.event is None else self._event(roles.event)
        person_time = None if roles.person_time is None else self._person_time(roles.person_time)
        for name in roles.weights:
            weights = self.selection.kept(name).data
            unweighted = Weights(self.selection.processes)
            if unweighted.extremes(weights)[1] > 99:  # A stratum's weight may well be 9 or 99.
                self._refuse_codes(name, weights, unweighted)
        (outcome,) = self._role("outcome", (roles.outcome,))
        (treatment,) = self._role("treatment", (roles.treatment,))
        self.notes += checks.binned_dose(treatment)
        if event is None and person_time is None:
            self.notes += checks.coded_outcome(outcome)
        nc_treatment = self._role("nc_treatment", roles.nc_treatment)
        nc_outcome = self._role("nc_outcome", roles.nc_outcome)
        covariates = self._role("covariates", roles.covariates)
        by_name = {column.name: column for column in covariates}
        modifiers = tuple(by_name[name] for name in roles.modifiers if name in by_name)
        if event is not None:
            event = replace(event, index=self._next())
        if person_time is not None:
            person_time = replace(person_time, index=self._next())
        return Layout(
            outcome,
            treatment,
            tuple(column for column in nc_treatment if column.name not in self._aside),
            tuple(column for column in nc_outcome if column.name not in self._aside),
            covariates,
            modifiers,
            self._width,
            event=event,
            person_time=person_time,
            aside=tuple(column for column in nc_treatment + nc_outcome if column.name in self._aside),
        )

    def write(self, layout: Layout, values: np.ndarray) -> None:
        flags = {flag_name(name): name for name in self.fills}
        for column in filter(None, (*layout.columns, *layout.aside, layout.event, layout.person_time)):
            name = flags.get(column.name, column.name)
            data = self._codes[column.name] if column.name in self._codes else self._numbers(name)
            values[self.selection.span(name), column.index] = encode_cells(column, data)

    def _next(self) -> int:
        self._width += 1
        return self._width - 1

    def _kept(self, name: str, absent: int, how: str) -> str:
        """A report gives this count in its baseline table, which hides it if that would give another away."""
        fate = ", which only its own check leaves out." if name in self._aside else f", kept {how}. {_RISK}"
        return say(f"Column {name!r} is missing in ", Detail(str(rows(absent)), "some rows"), fate)

    def _vouched_for(self, name: str) -> bool:
        """Whether the recipe says which values the column may have. They are then taken as they are."""
        return any(name in part.source.recipe.allowed for part in self.selection.holders(name))

    def _refuse_codes(self, name: str, numbers: np.ndarray, weights: Weights) -> None:
        roles = self.selection.roles
        # Follow-up heaps at its end, and weights in their strata.
        heaps = name in roles.variables and not (roles.event and name == roles.outcome)
        if not self._vouched_for(name):
            refuse_undeclared_codes(name, numbers, weights, heaps)

    def _event(self, name: str) -> Column:
        column, codes = event_column(self.selection, name)
        check_times(self.selection, column, codes)
        if not self._vouched_for(name):
            checks.refuse_twin_levels(column)
        # An undeclared 9 would become a cause.
        numbers = np.array([number_in(level) for level in column.levels])
        if column.censored is not None:
            numbers[column.censored] = 0
        if np.isfinite(numbers).all():
            self._refuse_codes(name, numbers[codes], self.selection.weights.take(self.selection.span(name)))
        self._codes[name] = codes
        return column

    def _person_time(self, name: str) -> Column:
        selection = self.selection
        check_counts(selection, name)
        numbers = selection.kept(name).data
        weights = selection.weights.take(selection.span(name))
        self._refuse_codes(name, numbers, weights)
        column = describe_numbers(name, numbers, weights)
        return replace(column, scale=column.scale or 1.0, unit=selection.units.get(name, ""))

    def _role(self, role: str, names: tuple[str, ...]) -> tuple[Column, ...]:
        columns = []
        constants = []
        for name in names:
            levels = name in self.selection.levels
            for column in [self._describe_levels(name)] if levels else self._describe_numbers(name, role):
                if len(column.levels) == 1 or column.scale == 0:
                    constants.append(column)
                else:
                    unit = self.selection.units.get(column.name, "")
                    columns.append(replace(column, unit=unit, single=column.name in self.selection.singles))
        if constants and not columns and role != "covariates" and self._aside.isdisjoint(names):
            found = " and ".join(f"{x.name!r} is {shown((*x.levels, x.low)[0])}" for x in constants[:5])
            raise DataError(
                f"The {role} is constant: {found} in every row used. Choose a column that varies, "
                "or loosen the filters."
            )
        self.notes += [
            f"Column {x.name!r} is constant in the rows used, and was left out." for x in constants
        ]
        places = {name: self._next() for name in sorted(column.name for column in columns)}
        return tuple(replace(column, index=places[column.name]) for column in columns)

    def _describe_levels(self, name: str) -> Column:
        selection = self.selection
        cells = selection.codes(name)
        weights = selection.weights.take(selection.span(name))
        first = [new for part in selection.holders(name) for _, new in part.source.sheet.labels(name)]
        cells = shared_levels(name, cells, selection.processes, first)
        if selection.missing[name] and (absent := self._count_missing(cells)):
            cells = with_level_for_missing(cells, MISSING_LEVEL)
            self.notes.append(self._kept(name, absent, f"as the level {MISSING_LEVEL!r}"))
        column = describe_levels(name, cells, weights)
        checks.refuse_named_rows(column, weights.count(len(cells.data)))
        self._levels += len(column.levels)
        if self._levels > MAX_TOTAL_LEVELS:
            raise DataError(
                f"With column {name!r}, the columns have more than {MAX_TOTAL_LEVELS:,} levels in all, "
                "which is the limit. Group some levels, or leave out a column."
            )
        if not self._vouched_for(name):
            checks.refuse_twin_levels(column)
        self.notes += checks.twin_codes(column)
        self._codes[name] = cells.data
        return column

    def _describe_numbers(self, name: str, role: str) -> list[Column]:
        selection = self.selection
        cells = selection.kept(name)
        weights = selection.weights.take(selection.span(name))
        absent = self._count_missing(cells) if selection.missing[name] else 0
        if absent == selection.n_rows:
            self.notes.append(f"Column {name!r} is missing in every row used, and was left out.")
            return []
        present = ~cells.missing() if absent else slice(None)
        numbers = cells.data[present]
        known = weights.take(present)
        column = describe_numbers(name, numbers, known)
        rows_of = np.flatnonzero(~cells.missing()) if absent else range(len(numbers))
        if not column.discrete:
            self._refuse_codes(name, numbers, known)
        self.warnings += outlying_value(
            column, numbers, known, lambda row: selection.place(name, int(rows_of[row]))
        )
        if role == "covariates" and name not in selection.units:
            checks.refuse_numbered_rows(column, numbers, known)
        if (
            any(name in part.source.sheet.value_labels for part in selection.holders(name))
            and len(column.values) > 2
        ):
            self.notes.append(
                say(
                    f"Column {name!r} has value labels in its file, and its codes were read as numbers.",
                    Detail(" To use the labels as levels, list it in categorical."),
                )
            )
        if not absent:
            return [column]
        flag = flag_name(name)
        if flag in selection.roles.columns:
            raise DataError(f"Column {flag!r} has the name of the flag for missing {name!r}. Rename it.")
        self.fills[name] = column.centre
        self._codes[flag] = cells.missing().view(np.int8)
        self.notes.append(self._kept(name, absent, f"with its mean and the flag {flag!r}"))
        return [
            describe_numbers(x, data, weights)
            for x, data in ((name, self._numbers(name)), (flag, self._codes[flag]))
        ]

    def _numbers(self, name: str) -> np.ndarray:
        cells = self.selection.kept(name)
        return (
            np.where(cells.missing(), np.float64(self.fills[name]), cells.data)
            if name in self.fills
            else cells.data
        )

    def _count_missing(self, cells: Cells) -> int:
        return sum(self.selection.processes.gather(int(np.count_nonzero(cells.missing()))))
