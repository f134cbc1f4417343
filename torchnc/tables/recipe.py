"""How a raw table is cleaned. A recipe is data and never runs code."""

import codecs
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, TypeVar

from torchnc.core.columns import Label
from torchnc.core.errors import DataError, require_choice
from torchnc.tables.conditions import Condition, value_of, values_of
from torchnc.tables.labels import shown

T = TypeVar("T")
Pairs = tuple[tuple[Label, Label], ...]


@dataclass(frozen=True)
class Reading:
    """How to read a text file. What is None is worked out from the file."""

    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    """The line that holds the columns' names, counted from 1."""

    @classmethod
    def of(cls, given: object) -> "Reading":
        options = _table("reading", given, [item.name for item in fields(cls)])
        reading = cls(**options)
        for key in ("delimiter", "decimal", "thousands"):
            mark = options.get(key)
            if mark is not None and not (isinstance(mark, str) and len(mark) == 1 and mark not in '\r\n"'):
                raise DataError(f"reading.{key} is {mark!r}. Give one character, such as ',' or '\\t'.")
        if reading.decimal is not None:
            require_choice("reading.decimal", reading.decimal, (".", ","))
            if reading.decimal == reading.thousands:
                raise DataError("reading.decimal and reading.thousands are the same mark. Change one.")
        line = reading.header_line
        if line is not None and (type(line) is not int or line < 1):
            raise DataError(f"reading.header_line is {shown(line)}. Give a line number, counted from 1.")
        if reading.encoding is not None:
            try:
                "".encode(codecs.lookup(reading.encoding).name)
            except (LookupError, TypeError):
                raise DataError(
                    f"Unknown reading.encoding {shown(reading.encoding)}. Give one such as 'cp1252'."
                ) from None
        return reading


@dataclass(frozen=True)
class Derived:
    """A new column: a flag that is 1 `when` all conditions hold, or the first of `levels` whose do."""

    when: dict[str, Condition] = field(default_factory=dict)
    levels: dict[str, dict[str, Condition]] = field(default_factory=dict)
    otherwise: Label | None = None

    @classmethod
    def of(cls, setting: str, given: object) -> "Derived":
        parts = _table(setting, given, ("when", "levels", "otherwise"))
        when = _conditions(f"{setting}.when", parts.get("when"))
        levels = _each(f"{setting}.levels", parts.get("levels"), _conditions)
        if bool(when) == bool(levels) or (when and "otherwise" in parts) or not all(levels.values()):
            raise DataError(
                f"{setting} is neither a flag nor a group. Give `when` with conditions, "
                "or `levels` with conditions for each level and perhaps `otherwise`."
            )
        otherwise = parts.get("otherwise")
        return cls(when, levels, None if otherwise is None else value_of(f"{setting}.otherwise", otherwise))

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for tests in (self.when, *self.levels.values()) for name in tests))


@dataclass(frozen=True)
class Recipe:
    """Cleaning steps by column, applied in the order of these fields. Build it with `Recipe.of`."""

    reading: Reading = Reading()
    missing_codes: dict[str, tuple[Label, ...]] = field(default_factory=dict)
    allowed: dict[str, Condition] = field(default_factory=dict)
    recodes: dict[str, Pairs] = field(default_factory=dict)
    labels: dict[str, Pairs] = field(default_factory=dict)
    derived: dict[str, Derived] = field(default_factory=dict)
    filters: dict[str, Condition] = field(default_factory=dict)
    missing_covariates: str = "drop"

    KEYS: ClassVar[tuple[str, ...]] = (
        "reading",
        "missing_codes",
        "allowed",
        "recodes",
        "labels",
        "derived",
        "filters",
        "missing_covariates",
    )

    @classmethod
    def of(cls, mapping: Mapping[str, Any] | None) -> "Recipe":
        """A recipe from plain data, as TOML gives it. A key whose value is None is left at its default."""
        given = _table("the recipe", mapping, cls.KEYS)
        policy = "drop" if given.get("missing_covariates") is None else given["missing_covariates"]
        require_choice("missing_covariates", policy, ("drop", "keep"))
        derived = _each("derived", given.get("derived"), Derived.of)
        for place, (name, rule) in enumerate(derived.items()):
            for later in set(rule.inputs).intersection(list(derived)[place:]):
                raise DataError(
                    f"derived.{name} uses {later!r} before it is made. Give each derived column a new "
                    "name, and list it after those it uses."
                )
        return cls(
            Reading.of(given.get("reading")),
            _each("missing_codes", given.get("missing_codes"), values_of),
            _conditions("allowed", given.get("allowed")),
            _each("recodes", given.get("recodes"), _pairs),
            _each("labels", given.get("labels"), _pairs),
            derived,
            _conditions("filters", given.get("filters")),
            policy,
        )

    @property
    def mentioned(self) -> tuple[str, ...]:
        """Every column of the source that some step names."""
        steps = (self.missing_codes, self.allowed, self.recodes, self.labels, self.derived, self.filters)
        return self.sources(name for step in steps for name in step)

    def sources(self, names: Iterable[str]) -> tuple[str, ...]:
        """The source's columns that `names` are, or are derived from."""
        found: list[str] = []
        for name in names:
            found += self.sources(self.derived[name].inputs) if name in self.derived else [name]
        return tuple(dict.fromkeys(found))


def _table(setting: str, given: object, keys: Iterable[str] | None = None) -> dict[Any, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise DataError(f"{setting} is {shown(given)}. Give a table of keys and values, such as a dict.")
    for key in given if keys is not None else ():
        require_choice(f"key in {setting}:", key, keys or ())
    return dict(given)


def _each(setting: str, given: object, parse: Callable[[str, object], T]) -> dict[str, T]:
    return {
        str(key): parse(f"{setting}.{key if str(key).isprintable() else repr(key)}", value)
        for key, value in _table(setting, given).items()
    }


def _conditions(setting: str, given: object) -> dict[str, Condition]:
    return _each(setting, given, Condition.of)


def _pairs(setting: str, given: object) -> Pairs:
    return tuple(
        (value_of(setting, old), value_of(setting, new)) for old, new in _table(setting, given).items()
    )


NO_RECIPE = Recipe()
