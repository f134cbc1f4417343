"""Which of the user's columns plays which part."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

from torchnc.core.columns import Label
from torchnc.core.errors import DataError, require_choice
from torchnc.core.validation import Several, Value, checked
from torchnc.core.values import listed
from torchnc.tables.labels import plain
from torchnc.tables.limits import MAX_COLUMNS

_LISTS = ("nc_treatment", "nc_outcome", "covariates", "modifiers", "categorical")
_DESIGN = ("frequency_weights", "sampling_weights", "event", "person_time", "within", "cluster")


@dataclass(frozen=True)
class Roles:
    """Column names by role, as the user gave them. Build it with `Roles.of`, which checks them."""

    outcome: str
    treatment: str
    nc_treatment: tuple[str, ...] = ()
    nc_outcome: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    """Every covariate, the modifiers among them."""
    modifiers: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    frequency_weights: str | None = None
    sampling_weights: str | None = None
    cluster: str | None = None
    event: str | None = None
    person_time: str | None = None
    within: str | None = None
    censored: tuple[Label, ...] | None = None
    """The values of `event` that mean censored. None leaves that to a plain 0/1 column."""

    @classmethod
    def of(cls, **keywords: Any) -> "Roles":
        """Roles from `fit`'s keywords. A role that takes a list also takes one name, or None."""
        for key in keywords:
            require_choice("role", key, [item.name for item in fields(cls)])
        given: dict[str, Any] = {role: names_of(role, keywords.get(role)) for role in _LISTS}
        given["covariates"] = tuple(dict.fromkeys(given["covariates"] + given["modifiers"]))
        for role in ("outcome", "treatment"):
            given[role] = name_of(role, keywords.get(role))
        for role in _DESIGN:
            given[role] = None if keywords.get(role) is None else name_of(role, keywords[role])
        if keywords.get("censored") is not None:
            values = checked(Several[Value], listed(keywords["censored"]), "censored")
            given["censored"] = tuple(map(plain, values))
        roles = cls(**given)
        roles._check()
        return roles

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that enter the model."""
        return (self.outcome, self.treatment, *self.nc_treatment, *self.nc_outcome, *self.covariates)

    @property
    def controls(self) -> tuple[str, ...]:
        return (*self.nc_treatment, *self.nc_outcome)

    def aside(self, method: str) -> tuple[str, ...]:
        """The negative controls that `method` leaves out of its model."""
        return {"conventional": self.controls, "instrumental": self.nc_outcome}.get(method, ())

    @property
    def weights(self) -> tuple[str, ...]:
        return tuple(name for name in (self.frequency_weights, self.sampling_weights) if name is not None)

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that a fit reads."""
        others = (self.cluster, self.event, self.person_time, self.within)
        return tuple(dict.fromkeys((*self.variables, *self.weights, *(x for x in others if x is not None))))

    @property
    def subject(self) -> str:
        """The column that a reader takes for the outcome."""
        return self.event or self.outcome

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The outcome, and any column that goes with it."""
        return tuple(name for name in (self.outcome, self.event, self.person_time) if name is not None)

    @property
    def compared(self) -> tuple[str, ...]:
        """The columns whose values a question may name."""
        time = () if self.event is None else (self.outcome,)
        return (*time, self.treatment, *self.modifiers)

    def _check(self) -> None:
        if len(self.variables) > MAX_COLUMNS:
            raise DataError(
                f"The roles name {len(self.variables):,} columns, and the limit is {MAX_COLUMNS:,}. "
                "Leave out some covariates."
            )
        seen: dict[str, str] = {}
        for role in ("outcome", "treatment", "nc_treatment", "nc_outcome", "covariates", *_DESIGN):
            for name in names_of(role, getattr(self, role)):
                # Clustering on a covariate, such as county, or on the level that was treated, is ordinary.
                if name in seen and not (
                    role == "cluster" and seen[name] in ("covariates", "treatment", "within")
                ):
                    raise DataError(
                        f"Column {name!r} is in two roles, {seen[name]} and {role}. Keep it in one of them."
                    )
                seen[name] = role
        if self.event is not None and self.person_time is not None:
            raise DataError(
                "With event the outcome is a time, and with person_time it is a count. Give one of the two."
            )
        if self.censored is not None and self.event is None:
            raise DataError(
                "censored lists values of the event column, and there is none. Name it with event."
            )
        for name in (self.outcome, *self.weights, *filter(None, [self.person_time])):
            if name in self.categorical:
                raise DataError(
                    f"Column {name!r} is the {seen[name]} column, which must hold numbers. "
                    "Take it out of categorical."
                )


def name_of(role: str, value: object) -> str:
    """One column's name. A DataFrame's numbered columns are named by their numbers."""
    if isinstance(value, str | Integral) and not isinstance(value, bool):
        return str(value)
    kind = "nothing" if value is None else f"a value of type {type(value).__name__}"
    raise DataError(f"{role} needs a column's name, and got {kind}. Give the name as text, such as 'age'.")


def names_of(role: str, value: object) -> tuple[str, ...]:
    """Names from None, one name or a sequence of names, without repeats."""
    if value is None:
        return ()
    if isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable):
        return (name_of(role, value),)
    names = [name_of(role, item) for item in value]
    return tuple(sorted(names) if isinstance(value, set | frozenset) else dict.fromkeys(names))
