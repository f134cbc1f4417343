"""How a raw table is cleaned. A recipe is data and never runs code."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Annotated, Any, ClassVar, Self

from pydantic import PlainValidator, model_validator

from torchnc.core.errors import DataError
from torchnc.core.validation import Fault, Named, Settings, checked, entries, one_of
from torchnc.tables.cleaning.conditions import Condition, OneValue, Values, value_of
from torchnc.tables.labels import Pairs
from torchnc.tables.reading.options import Reading


def _pairs(given: Any) -> Pairs:
    given = {} if given is None else given
    entries(given)
    return tuple((value_of(old), value_of(new)) for old, new in given.items())


@dataclass(frozen=True)
class Derived(Settings):
    """A new column: a flag that is 1 `when` all conditions hold, or the first of `levels` whose do."""

    when: Named[Condition] = field(default_factory=dict)
    levels: Named[Named[Condition]] = field(default_factory=dict)
    otherwise: OneValue | None = None

    @classmethod
    def of(cls, setting: str, given: object) -> "Derived":
        return checked(cls, given, setting)

    @model_validator(mode="after")
    def _check(self) -> Self:
        flag = self.when and not self.levels and self.otherwise is None
        if not (flag or (self.levels and all(self.levels.values()) and not self.when)):
            raise Fault(
                " is neither a flag nor a group. Give `when` with conditions, "
                "or `levels` with conditions for each level and perhaps `otherwise`."
            )
        return self

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for tests in (self.when, *self.levels.values()) for name in tests))


@dataclass(frozen=True)
class Recipe(Settings):
    """Cleaning steps by column, applied in the order of these fields. Build it with `Recipe.of`."""

    reading: Reading = field(default=Reading())
    missing_codes: Named[Values] = field(default_factory=dict)
    allowed: Named[Condition] = field(default_factory=dict)
    recodes: Named[Annotated[Pairs, PlainValidator(_pairs)]] = field(default_factory=dict)
    labels: Named[Annotated[Pairs, PlainValidator(_pairs)]] = field(default_factory=dict)
    derived: Named[Derived] = field(default_factory=dict)
    filters: Named[Condition] = field(default_factory=dict)
    missing_covariates: Annotated[str, one_of("drop", "keep")] = "drop"

    KEYS: ClassVar[tuple[str, ...]]

    @classmethod
    def of(cls, mapping: Mapping[str, Any] | None) -> "Recipe":
        """A recipe from plain data, as TOML gives it. A key whose value is None is left at its default."""
        recipe = checked(cls, {} if mapping is None else mapping)
        for place, (name, rule) in enumerate(recipe.derived.items()):
            for later in set(rule.inputs).intersection(list(recipe.derived)[place:]):
                raise DataError(
                    f"derived.{name} uses {later!r} before it is made. Give each derived column a new "
                    "name, and list it after those it uses."
                )
        return recipe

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


Recipe.KEYS = tuple(item.name for item in fields(Recipe))
NO_RECIPE = Recipe()
