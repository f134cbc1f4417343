"""What a report is asked to hold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torchnc.core.errors import DataError, suggestion
from torchnc.output import schema
from torchnc.output.disclosure import SmallCells
from torchnc.study.questions import MAX_GRID
from torchnc.tables import Roles


def _grid(setting: str, value: Any) -> list[Any]:
    values = list(dict.fromkeys(schema.several(schema.label, empty=False)(setting, value)))
    if len(values) > MAX_GRID:
        raise DataError(f"{setting} has {len(values):,} values. Give at most the limit of {MAX_GRID:,}.")
    return values


def _given(setting: str, value: Any) -> Any:
    return (_grid if isinstance(value, list | tuple) else schema.label)(setting, value)


def _size(setting: str, value: Any) -> Any:
    return (schema.by_name(schema.number) if isinstance(value, Mapping) else schema.number)(setting, value)


QUESTION: dict[str, schema.Check] = {
    "title": schema.text,
    "doses": _grid,
    "reference": schema.label,
    "scale": schema.choice("level", "difference", "ratio"),
}
_WHO = ("treated_at", "given", "by", "population")
_KINDS = ("debiased", "sensitivity", "direct_effect", "over")
_FACTORS = schema.several(schema.positive)
_EFFECT = QUESTION | {
    "treated_at": schema.label,
    "given": schema.by_name(_given),
    "by": schema.several(schema.text, empty=False),
    "population": schema.anything,
    "debiased": schema.switch({"folds": schema.whole(2)}),
    "sensitivity": schema.switch({"penalties": _FACTORS, "lengthscales": _FACTORS}),
    "direct_effect": schema.table(
        {"column": schema.text, "sizes": schema.several(_size, empty=False)}, "column", "sizes"
    ),
    "over": schema.table(
        {"modifier": schema.text, "values": _grid, "dose": schema.label}, "modifier", "dose"
    ),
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
    """curve, debiased, sensitivity, direct_effect or over."""
    settings: dict[str, Any] = field(default_factory=dict)
    """The kind's own options."""

    @classmethod
    def of(cls, setting: str, given: Any) -> "Effect":
        found = schema.table(_EFFECT)(setting, given)
        kinds = [kind for kind in _KINDS if found.get(kind) is not None]
        who = {key: found[key] for key in _WHO if key in found}
        if len(kinds) > 1:
            raise DataError(f"{setting} has both {kinds[0]} and {kinds[1]}. Give each an effect of its own.")
        if kinds == ["debiased"] and who:
            raise DataError(f"{setting} is debiased, which is for the whole sample. Drop {next(iter(who))}.")
        if kinds == ["over"] and "doses" in found:
            raise DataError(f"{setting} is a curve over a modifier, at over.dose. Leave out doses.")
        kind = kinds[0] if kinds else "curve"
        question = {key: found[key] for key in QUESTION if key in found}
        return cls(**question, who=who, kind=kind, settings=found.get(kind, {}))

    def check(self, setting: str, roles: Roles) -> None:
        """Refuse a column that cannot serve this question."""
        named = [*self.who.get("given", ()), *self.who.get("by", ())]
        for name in named + ([self.settings["modifier"]] if self.kind == "over" else []):
            if name not in roles.modifiers:
                remedy = f"Add it to modifiers. {suggestion(name, roles.modifiers)}".strip()
                raise DataError(f"{setting} names {name!r}, which is not a modifier. {remedy}")
        if self.kind == "direct_effect" and (name := self.settings["column"]) not in roles.nc_treatment:
            raise DataError(
                f"{setting} names {name!r}, which is not a negative-control treatment or instrument. "
                f"{suggestion(name, roles.nc_treatment)}"
            )


KEYS = QUESTION | {
    "scale": schema.choice("difference", "ratio"),
    "notes": schema.several(schema.text),
    "names": schema.by_name(schema.text),
    "confounder": schema.text,
    "compare": schema.flag,
    "effects": schema.several(Effect.of),
    "small_cells": schema.whole(0),
}


@dataclass(frozen=True)
class Options:
    title: str = ""
    doses: Sequence[Any] | None = None
    reference: Any = None
    scale: str = "difference"
    notes: Sequence[str] = ()
    names: dict[str, str] = field(default_factory=dict)
    """Columns' names in words."""
    confounder: str = ""
    """What the unmeasured confounder is thought to be."""
    compare: bool = True
    effects: Sequence[Effect] = ()
    small_cells: int = 10

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        return cls(**schema.table(KEYS)("", given))

    @property
    def cells(self) -> SmallCells:
        return SmallCells(self.small_cells)

    def check(self, roles: Roles, other_columns: Sequence[str] = ()) -> None:
        for place, effect in enumerate(self.effects, 1):
            effect.check(f"effects[{place}]", roles)
        known = [*roles.columns, *other_columns]
        for name in self.names:
            if name not in known:
                raise DataError(f"names has {name!r}, which has no role. {suggestion(name, known)}")
