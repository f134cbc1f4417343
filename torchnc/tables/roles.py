"""Which of the user's columns plays which part."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import Any

from torchnc.core.columns import Label
from torchnc.core.errors import DataError, require_choice
from torchnc.core.validation import Flag, Several, Value, Whole, checked
from torchnc.core.values import listed
from torchnc.tables.labels import plain
from torchnc.tables.limits import MAX_COLUMNS

_LISTS = ("nc_treatment", "nc_outcome", "covariates", "modifiers", "categorical")
_DESIGN = ("frequency_weights", "sampling_weights", "event", "person_time", "entry")
_SHARED = {
    "within": (),
    "second_within": ("covariates",),
    "cluster": ("covariates", "treatment", "within"),
    "second_cluster": ("covariates", "treatment", "within"),
    "time": ("covariates",),
}
"""The other roles that each one's column may have. It is ordinary to cluster on a covariate, such as county."""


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
    second_cluster: str | None = None
    second_within: str | None = None
    """It is also among the covariates, as levels."""
    time: str | None = None
    lags: int | None = None
    entry: str | None = None
    case_control: bool = False

    @classmethod
    def of(cls, **keywords: Any) -> "Roles":
        """Roles from `fit`'s keywords. A role that takes a list also takes one name, or None."""
        for key in keywords:
            require_choice("role", key, [item.name for item in fields(cls)])
        given: dict[str, Any] = {role: names_of(role, keywords.get(role)) for role in _LISTS}
        for role in ("cluster", "within"):
            names = names_of(role, keywords.get(role))
            if len(names) > 2:
                raise DataError(f"{role} names {len(names)} columns. Give one, or two.")
            given |= zip((role, f"second_{role}"), names, strict=False)
        levels = (given["second_within"],) if "second_within" in given else ()
        given["covariates"] = tuple(dict.fromkeys(given["covariates"] + given["modifiers"] + levels))
        given["categorical"] = tuple(dict.fromkeys(given["categorical"] + levels))
        given["lags"] = checked(Whole | None, keywords.get("lags"), "lags")
        given["case_control"] = bool(checked(Flag | None, keywords.get("case_control"), "case_control"))
        for role in ("outcome", "treatment"):
            given[role] = name_of(role, keywords.get(role))
        for role in (*_DESIGN, "time"):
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
    def clusters(self) -> tuple[str, ...]:
        """By default, the first of `within`. With `time`, each cluster is a series."""
        return tuple(name for name in (self.cluster or self.within, self.second_cluster) if name is not None)

    @property
    def clustering(self) -> tuple[str | None, ...]:
        """The columns that say which rows go together. No row may lack them, even if they are covariates."""
        return (*self.clusters, self.second_within, self.time)

    @property
    def sampled_on_outcome(self) -> bool:
        """Sampling weights undo a case-control design."""
        return self.case_control and self.sampling_weights is None

    def absorbing_second(self) -> "Roles":
        """With the two columns of `within` in each other's places."""
        first = self.within
        second = self.second_within
        assert first is not None

        def swapped(names: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(first if name == second else name for name in names)

        return replace(
            self,
            within=second,
            second_within=first,
            cluster=self.cluster or first,
            covariates=swapped(self.covariates),
            categorical=swapped(self.categorical),
        )

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that a fit reads."""
        others = (*self.clusters, self.event, self.person_time, self.within, self.time, self.entry)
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
        time = () if self.event is None else (self.outcome, *filter(None, [self.entry]))
        return (*time, self.treatment, *self.modifiers)

    def _check(self) -> None:
        if len(self.variables) > MAX_COLUMNS:
            raise DataError(
                f"The roles name {len(self.variables):,} columns, and the limit is {MAX_COLUMNS:,}. "
                "Leave out some covariates."
            )
        seen: dict[str, str] = {}
        for role in ("outcome", "treatment", "nc_treatment", "nc_outcome", "covariates", *_DESIGN, *_SHARED):
            for name in names_of(role, getattr(self, role)):
                if seen.setdefault(name, role) not in (role, *_SHARED.get(role, ())):
                    raise DataError(
                        f"Column {name!r} is in two roles, {seen[name]} and {role.removeprefix('second_')}. "
                        "Keep it in one of them."
                    )
        if self.lags is not None and self.time is None:
            raise DataError("lags is for a series. Name its column of times with time.")
        if self.entry is not None and self.event is None:
            raise DataError(
                "entry is when follow-up for an event began. Give the time as outcome, and name event."
            )
        if self.event is not None and self.person_time is not None:
            raise DataError(
                "With event the outcome is a time, and with person_time it is a count. Give one of the two."
            )
        if self.censored is not None and self.event is None:
            raise DataError(
                "censored lists values of the event column, and there is none. Name it with event."
            )
        for name in (self.outcome, *self.weights, *filter(None, [self.person_time, self.entry])):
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
