"""What a report is asked to hold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import AfterValidator, PlainValidator

from torchnc.core.errors import DataError, suggestion
from torchnc.core.validation import (
    AtLeast1,
    AtLeast2,
    Fault,
    Flag,
    Named,
    Number,
    Positive,
    Settings,
    Several,
    Some,
    Text,
    Value,
    Whole,
    by_shape,
    one_of,
    table,
    validated,
)
from torchnc.estimands.policies import PlainRule
from torchnc.output.disclosure import SmallCells
from torchnc.results.scales import SCALES
from torchnc.study.follow_up import KEYS
from torchnc.study.query import BOUNDS, MAX_GRID
from torchnc.tables import Roles


def _distinct(values: list[Any]) -> list[Any]:
    if len(values := list(dict.fromkeys(values))) > MAX_GRID:
        raise Fault(f" has {len(values):,} values. Give at most the limit of {MAX_GRID:,}.")
    return values


def _switch(**keys: Any) -> Any:
    """A table of options, for which true stands for the defaults."""
    return Annotated[Any, by_shape(bool, Flag, table(keys))]


_Grid = Annotated[Some[Value], AfterValidator(_distinct)]
_Size = Annotated[Any, by_shape(Mapping, Named[Number], Number)]
_Levels = Annotated[Any, by_shape(list | tuple, Any, Value)]
QUESTION = {
    "title": Text,
    "doses": _Grid,
    "reference": Value,
    "scale": Annotated[str, one_of("level", *SCALES)],
    "at_time": Value,
    "restricted_mean": Value,
    "cause": Value,
}
_WHO = {
    "treated_at": Annotated[Any, by_shape(Mapping, table(dict.fromkeys(BOUNDS, Value)), _Levels)],
    "given": Named[Annotated[Any, by_shape(list | tuple, _Grid, Value)]],
    "by": Some[Text],
    "population": Any,
}
_KINDS = {
    "debiased": _switch(folds=AtLeast2, repeats=AtLeast1),
    "sensitivity": _switch(penalties=Several[Positive], lengthscales=Several[Positive]),
    "direct_effect": table({"column": Text, "on": Text, "sizes": Some[_Size]}, "column", "sizes"),
    "over": table({"modifier": Text, "values": _Grid, "dose": Value}, "modifier", "dose"),
    "policies": Named[PlainRule],
    "survival": _switch(times=_Grid),
    "ratios": Flag,
}


@dataclass(frozen=True)
class Effect:
    """One more question. Its doses, reference and scale are the report's unless it gives its own."""

    title: str = ""
    doses: Sequence[Any] | None = None
    reference: Any = None
    scale: str | None = None
    who: dict[str, Any] = field(default_factory=dict)
    """Keywords of `Study.dose_response`."""
    kind: str = "curve"
    """curve, debiased, sensitivity, direct_effect, over, policies, survival or ratios."""
    settings: dict[str, Any] = field(default_factory=dict)
    """The kind's own options."""
    at_time: Any = None
    restricted_mean: Any = None
    cause: Any = None

    @classmethod
    def of(cls, found: dict[str, Any]) -> "Effect":
        """From a table whose keys have been checked one by one."""
        kinds = [kind for kind in _KINDS if found.get(kind, False) is not False]
        question, who = ({key: found[key] for key in keys if key in found} for keys in (QUESTION, _WHO))
        if len(kinds) > 1:
            raise Fault(f" has both {kinds[0]} and {kinds[1]}. Give each an effect of its own.")
        if kinds == ["debiased"] and who:
            raise Fault(f" is debiased, which is for the whole sample. Drop {next(iter(who))}.")
        if kinds == ["over"] and "doses" in found:
            raise Fault(" is a curve over a modifier, at over.dose. Leave out doses.")
        if kinds == ["policies"] and "doses" in found:
            raise Fault(" has policies, which give each person a dose of their own. Leave out doses.")
        if kinds == ["survival"] and {"at_time", "restricted_mean"} & set(found):
            raise Fault(" is a curve over time, at survival.times. Leave out at_time and restricted_mean.")
        kind = kinds[0] if kinds else "curve"
        return cls(
            **question, who=who, kind=kind, settings={} if found.get(kind, True) is True else found[kind]
        )

    def check(self, setting: str, roles: Roles, ratios: bool) -> None:
        """Refuse a column that cannot serve this question. The report may be one of `ratios` alone."""
        if ratios or self.kind == "ratios":
            asked = {self.kind, self.scale, *self.who, *when(self)}
            for key in sorted(map(str, asked - {"curve", "ratios", "ratio", None, "by", "given", "cause"})):
                raise DataError(
                    f"{setting} has {key}, which ratios given the confounders cannot take. Leave it out."
                )
        if roles.event is None and (when(self) or self.kind == "survival"):
            raise DataError(
                f"{setting} asks about a time to an event. Add event, which names the event's column."
            )
        named = [*self.who.get("given", ()), *self.who.get("by", ())]
        for name in named + ([self.settings["modifier"]] if self.kind == "over" else []):
            if name not in roles.modifiers:
                remedy = f"Add it to modifiers. {suggestion(name, roles.modifiers)}".strip()
                raise DataError(f"{setting} names {name!r}, which is not a modifier. {remedy}")
        controls = roles.controls
        keys = ("column", "on") if self.kind == "direct_effect" else ()
        for name in (self.settings[key] for key in keys if key in self.settings):
            if name not in controls:
                raise DataError(
                    f"{setting} names {name!r}, which is not a negative control or instrument. "
                    f"{suggestion(name, controls)}"
                )


def when(asked: "Effect | Options") -> dict[str, Any]:
    """The keywords of `Study.at` that are set."""
    return {key: value for key in KEYS if (value := getattr(asked, key)) is not None}


_Contrasts = Annotated[Any, by_shape(bool, Flag, table({"doses": _Grid}, "doses"))] | None
"""A switch, or the doses to contrast with the report's reference."""
_Falsification = Annotated[Any, by_shape(bool, Flag, table({"dose": Value}))] | None
_Calibration = Annotated[Any, by_shape(bool, Flag, table({"controls": Some[Text], "plug_in": Flag}))]
_EFFECT = table(QUESTION | _WHO | _KINDS)
_Effect = Annotated[Effect, PlainValidator(lambda given: Effect.of(validated(_EFFECT, given)))]


@dataclass(frozen=True)
class Options(Settings):
    title: Text = ""
    doses: _Grid | None = None
    reference: Value | None = None
    scale: Annotated[str, one_of(*SCALES)] = "difference"
    notes: Several[Text] = field(default_factory=list)
    names: Named[Text] = field(default_factory=dict)
    """Columns' names in words."""
    confounder: Text = ""
    """What the unmeasured confounder is thought to be."""
    ratios: Flag = False
    """Whether it is about ratios given the confounders. A case-control study's always is."""
    compare: Flag = True
    effects: Several[_Effect] = field(default_factory=list)
    small_cells: Whole = 10
    checks: Flag = True
    robust: _Contrasts = None
    """By default, robust sets are given when the proxies are weak."""
    tipping_points: _Contrasts = None
    """By default they are given when they are the next step after a rejection."""
    falsification: _Falsification = None
    """By default it is given for the controls that the method does not use."""
    calibration: _Calibration = False
    at_time: Value | None = None
    restricted_mean: Value | None = None
    cause: Value | None = None

    @property
    def cells(self) -> SmallCells:
        return SmallCells(self.small_cells)

    def falsifies(self, roles: Roles, method: str) -> bool:
        return bool(roles.aside(method)) if self.falsification is None else self.falsification is not False

    def check(
        self, roles: Roles, method: str, other_columns: Sequence[str] = (), timed: bool = False
    ) -> None:
        """`timed` says that the study is for one time already."""
        checked = roles.nc_outcome if method == "instrumental" else roles.controls
        if self.falsifies(roles, method) and not checked:
            raise DataError("falsification needs a negative control. Add nc_outcome or nc_treatment.")
        if self.calibration is not False and not roles.aside(method):
            raise DataError(
                "calibration needs negative controls that the estimate has not used. Give them with "
                "method = 'conventional'."
            )
        for name in self.calibration.get("controls", ()) if isinstance(self.calibration, dict) else ():
            if name not in checked:
                raise DataError(
                    f"calibration.controls names {name!r}, which is not a negative control. {suggestion(name, checked)}"
                )
        if roles.event is None and when(self):
            raise DataError(
                f"{next(iter(when(self)))} is for a time to an event. Add event, or leave it out."
            )
        ratios = self.ratios or roles.sampled_on_outcome
        for key in ("robust", "tipping_points", "at_time", "restricted_mean") if ratios else ():
            if getattr(self, key) not in (None, False):
                raise DataError(f"{key} does not suit ratios given the confounders. Leave it out.")
        if (
            roles.event is not None
            and not (timed or ratios)
            and (self.at_time is None) == (self.restricted_mean is None)
        ):
            raise DataError(
                "A report on a time to an event needs at_time or restricted_mean. Give one of them, or ratios = true."
            )
        for place, effect in enumerate(self.effects, 1):
            effect.check(f"effects[{place}]", roles, ratios)
        known = [*roles.columns, *other_columns]
        for name in self.names:
            if name not in known:
                raise DataError(f"names has {name!r}, which has no role. {suggestion(name, known)}")
