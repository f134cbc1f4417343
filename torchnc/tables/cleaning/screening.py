"""The recipe's allowed codes and filters, tallied over chunks and processes."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from torchnc.core.columns import Label
from torchnc.core.errors import DataError
from torchnc.core.sentences import rows
from torchnc.tables.cleaning.matches import Matches, tally
from torchnc.tables.cleaning.recipe import Recipe
from torchnc.tables.cleaning.sheet import Sheet
from torchnc.tables.labels import in_order, listing


@dataclass(frozen=True)
class Step:
    """One line of the flow of rows from the source to the fit."""

    label: str
    removed: int
    left: int


@dataclass
class Screening:
    """What the recipe has met so far."""

    recipe: Recipe
    read: int = 0
    removed: Counter[str] = field(default_factory=Counter)
    disallowed: dict[str, Counter[Label]] = field(default_factory=dict)
    matches: dict[str, Matches] = field(default_factory=dict)

    def screen(self, sheet: Sheet) -> np.ndarray:
        """Tally `sheet`, and say which of its rows pass every filter."""
        self.read += len(sheet)
        for name in filter(sheet.has, self.recipe.allowed):
            self.disallowed.setdefault(name, Counter()).update(sheet.disallowed(name))
        tally(self.matches, sheet)
        kept = np.ones(len(sheet), bool)
        for name, condition in self.recipe.filters.items():
            passed, _ = sheet.test(name, condition)
            self.removed[name] += int(np.count_nonzero(kept & ~passed))
            kept &= passed
        return kept


def flow_of(shares: list[Screening]) -> tuple[Step, ...]:
    """The flow of all shares together. Raises `DataError` if any met a code that is not allowed."""
    recipe = shares[0].recipe
    for name, condition in recipe.allowed.items():
        strays: Counter[Label] = sum((share.disallowed.get(name, Counter()) for share in shares), Counter())
        if strays:
            listed = listing(in_order(strays), 5)
            raise DataError(
                f"Column {name!r} has {rows(strays.total())} outside its allowed codes ({condition}): "
                f"{listed}. Check the file's codebook, then add them to allowed or to missing_codes."
            )
    flow = [Step("Rows read", 0, sum(share.read for share in shares))]
    for name, condition in recipe.filters.items():
        removed = sum(share.removed[name] for share in shares)
        flow.append(Step(f"Keep {name}: {condition}", removed, flow[-1].left - removed))
    return tuple(flow)


def matches_of(shares: list[Screening]) -> dict[str, Matches]:
    found: dict[str, Matches] = {}
    for setting, matches in (item for share in shares for item in share.matches.items()):
        found.setdefault(setting, Matches(matches.name, matches.words, matches.condition)).add(matches)
    return found
