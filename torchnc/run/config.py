"""Reading a config, and checking all that can be checked without the data. A config never runs code."""

import inspect
import os
import tomllib
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, StrictBool, StrictStr

from torchnc.core.errors import DataError, naming, suggestion
from torchnc.core.machine import Machine
from torchnc.core.sentences import Name, joined, say
from torchnc.core.validation import (
    Flag,
    Named,
    Positive,
    Settings,
    Several,
    Share,
    Some,
    Text,
    Value,
    Whole,
    checked,
    give,
    table,
)
from torchnc.core.values import listed
from torchnc.models.registry import model_of
from torchnc.output.options import QUESTION, Effect, Options
from torchnc.solvers.registry import solver_of
from torchnc.study import settings
from torchnc.study.fit import fit
from torchnc.study.screen import Screening, require_screenable
from torchnc.tables import Recipe, Roles
from torchnc.tables.names import flag_name
from torchnc.tables.reading.streams import encoding_of, paths_of

_LARGEST = 2**22
"""Bytes. A larger file is surely a table given by mistake."""
_Paths = Some[Annotated[StrictStr, give("a file's path, in quotes")]]
_Name = Annotated[StrictStr, Field(min_length=1), give("a column's name, in quotes")]
_LISTS = ("nc_treatment", "nc_outcome", "covariates", "modifiers", "instruments")
_ROLES = {"nc_treatment": "negative-control treatments", "nc_outcome": "negative-control outcomes"}
_ELSEWHERE = ("data", "outcome_data", "distributed", "imputed", "screening", "cleaning", *Recipe.KEYS)
_REPORT = [item.name for item in fields(Options)]


@dataclass(frozen=True)
class Subgroups(Settings):
    column: Text
    levels: Some[Value] = field(default_factory=list)
    """Empty for all of them."""
    expected_rows: Named[Whole] = field(default_factory=dict)


_FIT = {
    **{key: Any for key in inspect.signature(fit).parameters if key not in _ELSEWHERE},
    **dict.fromkeys(("outcome", "treatment", "frequency_weights", "sampling_weights"), _Name),
    **dict.fromkeys(("event", "person_time", "time", "entry"), _Name),
    **dict.fromkeys(("cluster", "within"), Some[_Name]),
    **dict.fromkeys((*_LISTS, "categorical"), Several[_Name]),
    "censored": Several[Value],
    "lengthscales": Named[Positive],
    "split": Annotated[StrictBool | Share, give("true, false or a share between 0 and 1")],
    "device": Text,
    **dict.fromkeys(("compile", "centre", "case_control"), Flag),
    **dict.fromkeys(("seed", "lags"), Whole),
}
_ALTERNATIVE = table(QUESTION | {"without": Some[Text]} | _FIT)
_TOP = {
    **dict.fromkeys(("data", "outcome_data"), _Paths),
    **_FIT,
    **dict.fromkeys((*Recipe.KEYS, *_REPORT), Any),
    **dict.fromkeys(("distributed", "save"), Flag),
    "imputed": settings.Imputed,
    "candidates": Several[_Name],
    "subgroups": Annotated[Subgroups, BeforeValidator(lambda x: {"column": x} if isinstance(x, str) else x)],
    "alternatives": Several[_ALTERNATIVE],  # type: ignore[valid-type]
}


@dataclass(frozen=True)
class Alternative:
    question: Effect
    keywords: dict[str, Any]
    change: str
    """How it differs from the main analysis, in words."""


@dataclass(frozen=True)
class Config:
    text: str
    recipe: Recipe
    keywords: dict[str, Any]
    """Those of `fit`, but for the data and the recipe."""
    options: Options
    subgroups: Subgroups | None
    changes: list[dict[str, Any]]
    """The alternatives, as they were given."""
    save: bool
    distributed: bool | None
    imputed: bool | str = False
    """As in `fit`: each of several files is an imputed table, or a column numbers those that are stacked."""
    screening: dict[str, Any] | None = None
    """With candidates, the keywords of `screen_controls`. Until it has run, `keywords` give each any role."""
    data: list[Path] = field(default_factory=list)
    outcome_data: list[Path] = field(default_factory=list)

    @cached_property
    def alternatives(self) -> list[Alternative]:
        return [_alternative(place, given, self.keywords) for place, given in enumerate(self.changes, 1)]

    def screened(self, found: Screening) -> "Config":
        assert self.screening is not None
        asked = {key: value for key, value in self.screening.items() if key != "candidates"}
        config = replace(self, keywords=replace(found, keywords=asked).roles)
        config._check()
        return config

    def _check(self) -> None:
        _check_fit(self.keywords)
        others = [name for x in self.alternatives for name in roles_of(x.keywords).columns]
        others += self.screening["candidates"] if self.screening else []
        self.options.check(*settings.design_of(self.keywords), others)

    @classmethod
    def read(cls, path: Path, data: list[str] | None = None) -> "Config":
        """`data` replaces the config's own. Paths in the config are relative to it."""
        text = _text(path)
        try:
            given = tomllib.loads(text)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            hint = " Write a path with / or in 'single quotes'." if "\\" in text else ""
            raise DataError(f"{str(path)!r} is not valid TOML: {error}.{hint}") from error
        found = checked(table(_TOP, "outcome", "treatment"), given)

        def located(paths: list[str]) -> list[Path]:
            return paths_of([p if "://" in p else path.parent / os.path.expanduser(p) for p in paths])

        keywords = {key: value for key, value in found.items() if key in _FIT}
        recipe = Recipe.of({key: found.get(key) for key in Recipe.KEYS})
        asked = checked(Options, {key: found.get(key) for key in _REPORT})
        screening = None
        if candidates := found.get("candidates"):
            screening = keywords | {"candidates": candidates}
            names = require_screenable(screening | {"outcome_data": found.get("outcome_data")})
            keywords |= _any_roles(names, keywords)
        subgroups = found.get("subgroups")
        if subgroups and "outcome_data" in found:
            raise DataError("subgroups need one table. With outcome_data, run each subgroup with filters.")
        if found.get("imputed") and "outcome_data" in found:
            raise DataError("imputed needs each file to be a whole table. Leave out outcome_data.")
        effects = []
        for place, effect in enumerate(asked.effects, 1):
            if "population" in effect.who:
                population = checked(_Paths, effect.who["population"], f"effects[{place}].population")
                effect = replace(effect, who=effect.who | {"population": located(population)})
            effects.append(effect)
        config = cls(
            text,
            recipe,
            keywords,
            replace(asked, effects=effects),
            subgroups,
            found.get("alternatives", []),
            found.get("save", False),
            found.get("distributed"),
            found.get("imputed", False),
            screening,
        )
        config._check()
        if not data and "data" not in found:
            raise DataError('The config names no data. Add data = "FILE" to it, or pass --data FILE.')
        return replace(
            config,
            data=paths_of(data) if data else located(found["data"]),
            outcome_data=located(found["outcome_data"]) if "outcome_data" in found else [],
        )


def _any_roles(names: list[str], keywords: dict[str, Any]) -> dict[str, list[str]]:
    named_z, named_w = (keywords.get(role, []) for role in _ROLES)
    free = [name for name in names if name not in named_z + named_w]
    first = 1 if named_z else 0
    return {"nc_treatment": named_z + free[first::2], "nc_outcome": named_w + free[1 - first :: 2]}


def roles_of(keywords: dict[str, Any]) -> Roles:
    return settings.design_of(keywords)[0]


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(_LARGEST + 1)
        if len(raw) <= _LARGEST:
            return raw.decode(encoding_of([raw]))
    except OSError as error:
        raise DataError(f"Cannot read the config {str(path)!r}: {error.strerror}. Check the path.") from error
    except UnicodeError:
        pass
    raise DataError(f"{str(path)!r} is not a config. Give a TOML file, saved as UTF-8.")


def _check_fit(keywords: dict[str, Any]) -> None:
    if "kernels" in keywords:
        raise DataError("kernels are Python objects, and a config is only data. Use lengthscales, or fit().")
    names = roles_of(keywords).variables[1:]
    solver_of(keywords.get("solver", "auto"))
    model = model_of(keywords.get("model", "flexible"), keywords.get("centre"))
    settings.penalties_of(keywords.get("penalties"), model)
    settings.lengthscales_of(keywords.get("lengthscales"), [*names, *map(flag_name, names)])
    Machine.check(
        **{key: keywords[key] for key in ("device", "memory_budget", "precision") if key in keywords}
    )


def _alternative(place: int, given: dict[str, Any], main: dict[str, Any]) -> Alternative:
    changed = {key: value for key, value in given.items() if key in _FIT}
    keywords = main | changed
    without = given.get("without", [])
    with naming(f"alternatives[{place}]"):
        if not changed and not without:
            raise DataError("It changes nothing. Give `without`, or a keyword such as outcome.")
        known = [name for role in _LISTS for name in keywords.get(role, ())]
        for name in without:
            if name not in known:
                raise DataError(
                    f"without names {name!r}, which is no covariate or control. {suggestion(name, known)}"
                )
        keywords |= {
            role: [n for n in keywords[role] if n not in without] for role in _LISTS if role in keywords
        }
        if keywords.get("instruments") == []:
            del keywords["instruments"]
        # The main analysis's settings for columns and stages that are gone would be refused.
        if "lengthscales" in keywords and "lengthscales" not in changed:
            used = roles_of(keywords).variables
            keywords["lengthscales"] = {n: x for n, x in keywords["lengthscales"].items() if n in used}
        if keywords.get("event") != main.get("event") and "censored" not in changed:
            keywords.pop("censored", None)
        if "model" in changed and "penalties" not in changed:
            keywords.pop("penalties", None)
        if "model" in changed and "centre" not in changed and not keywords.get("centre"):
            keywords.pop("centre", None)
        _check_fit(keywords)
    words: list[str] = [say("without ", joined(map(Name, without)))] if without else []
    words += [_change(key, value) for key, value in changed.items()]
    question = Effect(**{key: given[key] for key in QUESTION if key in given})
    return Alternative(question, keywords, say("The main analysis ", joined(words, " and "), "."))


def _change(key: str, value: Any) -> str:
    """A keyword's new value, as a reader of the report would say it."""
    name = _ROLES.get(key, key.replace("_", " "))
    if key in _LISTS or key in ("outcome", "treatment", "cluster", "within"):
        return (
            say("with ", joined(map(Name, listed(value))), f" as the {name}") if value else f"with no {name}"
        )
    if isinstance(value, dict | list):
        return f"with other settings for the {name}"
    shown = value.replace("_", " ") if key in ("method", "solver") else value
    return f"with the {name} set to {shown}"
