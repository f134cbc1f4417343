"""The types of settings, checked by pydantic, and its errors as sentences with a remedy."""

import datetime
from collections.abc import Callable, Collection, Mapping
from dataclasses import MISSING, fields
from functools import cache
from typing import Annotated, Any, TypeVar

import pydantic
from pydantic import BeforeValidator, Field, PlainValidator, StrictBool, StrictInt, StrictStr, WrapValidator
from torch import Tensor
from typing_extensions import TypedDict

from torchnc.core.errors import DataError, suggestion
from torchnc.core.values import scalar

T = TypeVar("T")
_adapter = cache(pydantic.TypeAdapter)


class Fault(ValueError):
    """Raised by a validator, which does not know its setting's name. The name goes between the two texts."""

    def __init__(self, after: str, before: str = "") -> None:
        self.before = before
        self.after = after


def wrong(value: object, wanted: str) -> Fault:
    found = repr(value)
    return Fault(f" is {found if len(found) <= 60 else found[:57] + '...'}. Give {wanted}.")


def checked(kind: Any, value: object, setting: str = "") -> Any:
    """`value` as the type `kind`, or a `DataError` that names the first fault, as in `effects[2].doses`."""
    try:
        return validated(kind, value)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
    steps = [f"[{key + 1}]" if isinstance(key, int) else f".{key}" for key in first["loc"]]
    name = (setting + "".join(s if s.isprintable() else repr(s) for s in steps)).removeprefix(".")
    fault = first.get("ctx", {}).get("error", Fault(f": {first['msg']}."))
    if not isinstance(fault, Fault):
        raise DataError(str(fault))
    raise DataError((fault.before if name else fault.before.removesuffix(" in ")) + name + fault.after)


class Checked:
    """The base of a dataclass that checks its fields against their annotations when it is made."""

    def __post_init__(self: Any) -> None:
        for field in fields(self):
            value = checked(field.type, getattr(self, field.name), f"{type(self).__name__}'s {field.name}")
            object.__setattr__(self, field.name, value)


def validated(kind: Any, value: object) -> Any:
    """`checked` for use inside a validator, where pydantic's own error keeps track of the setting's name."""
    return _adapter(kind).validate_python(value)


def give(wanted: str) -> WrapValidator:
    """Word any failure of the type that this annotates as a request for `wanted`."""

    def check(value: object, handler: Callable[[object], Any]) -> Any:
        try:
            return handler(scalar(value.squeeze() if isinstance(value, Tensor) else value))
        except pydantic.ValidationError:
            raise wrong(value, wanted) from None

    return WrapValidator(check)


def one_of(*choices: str) -> PlainValidator:
    def check(value: object) -> object:
        if value not in choices:
            raise Fault(f" {value!r}. {suggestion(value, choices)}", "Unknown ")
        return value

    return PlainValidator(check)


def by_shape(shape: Any, kind: Any, otherwise: Any) -> PlainValidator:
    """The type `kind` for an instance of `shape`, and the type `otherwise` for any other value."""
    return PlainValidator(lambda x: validated(kind if isinstance(x, shape) else otherwise, x))


def entries(value: object, keys: Collection[str] | None = None, required: Collection[str] = ()) -> dict:
    """A table's entries by name. If its `keys` are known, no other is allowed and None counts as left out."""
    if not isinstance(value, Mapping):
        raise wrong(value, "a table of keys and values, such as {name = value} or a dict")
    if keys is None:
        return {str(key): item for key, item in value.items()}
    for key in value:
        if key not in keys:
            raise Fault(f". {suggestion(key, keys)}", f"Unknown key {key!r} in ")
    for key in required:
        if value.get(key) is None:
            raise Fault(". Add it.", f"The key {key!r} is missing in ")
    return {key: item for key, item in value.items() if item is not None}


def table(keys: Mapping[str, Any], *required: str) -> Any:
    """The type of a dictionary with known keys, each of its own type."""
    typed = TypedDict("table", dict(keys), total=False)  # type: ignore[misc]  # noqa: UP013
    return Annotated[typed, BeforeValidator(lambda value: entries(value, keys, required))]


class Settings:
    """The base of a dataclass that `checked` builds from a table of its fields."""

    @pydantic.model_validator(mode="before")
    @classmethod
    def _from_table(cls: Any, value: object) -> object:
        required = [f.name for f in fields(cls) if f.default is f.default_factory is MISSING]
        return entries(value, [field.name for field in fields(cls)], required)


def _as_list(value: Any) -> object:
    value = value.tolist() if hasattr(value, "tolist") else value
    return value if isinstance(value, list | tuple | range) else [value]


_Finite = Annotated[float, Field(strict=True, allow_inf_nan=False)]
_ISO = BeforeValidator(lambda value: value.isoformat() if isinstance(value, datetime.date) else value)

Text = Annotated[StrictStr, give("text in quotes")]
Flag = Annotated[StrictBool, give("true or false, without quotes")]
Number = Annotated[StrictInt | _Finite, give("a finite number")]
Positive = Annotated[_Finite, Field(gt=0), give("a finite number above 0")]
NonNegative = Annotated[_Finite, Field(ge=0), give("a finite number of at least 0")]
Share = Annotated[_Finite, Field(gt=0, lt=1), give("a number between 0 and 1")]
Whole = Annotated[StrictInt, Field(ge=0), give("a whole number of at least 0")]
AtLeast1 = Annotated[StrictInt, Field(ge=1), give("a whole number of at least 1")]
AtLeast2 = Annotated[StrictInt, Field(ge=2), give("a whole number of at least 2")]
Value = Annotated[StrictBool | StrictInt | _Finite | StrictStr, _ISO, give("a number or a level")]
"""A dose or a level. A date stands for its ISO text."""
Named = Annotated[dict[str, T], BeforeValidator(lambda value: entries(value))]
"""A table whose keys are the user's own."""
Several = Annotated[list[T], BeforeValidator(_as_list)]
"""A list, for which a single item may stand."""


def _filled(values: list) -> list:
    if not values:
        raise wrong(values, "at least one value, or leave it out")
    return values


Some = Annotated[list[T], BeforeValidator(_as_list), pydantic.AfterValidator(_filled)]
"""`Several`, but not none."""
