"""Checking the keys and types of plain data, such as a TOML file gives."""

import datetime
import math
import os
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

from torchnc.core.errors import DataError, require_choice, suggestion

Check = Callable[[str, Any], Any]
"""Takes a setting's name and value. Returns the value, or raises `DataError`."""


def wrong(setting: str, value: object, wanted: str) -> DataError:
    found = repr(value)
    return DataError(f"{setting} is {found if len(found) <= 60 else found[:57] + '...'}. Give {wanted}.")


def kind(wanted: str, test: Callable[[Any], bool]) -> Check:
    def check(setting: str, value: Any) -> Any:
        if not test(value):
            raise wrong(setting, value, wanted)
        return value

    return check


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


text = kind("text in quotes", lambda value: isinstance(value, str))
flag = kind("true or false, without quotes", lambda value: isinstance(value, bool))
number = kind("a number", _is_number)
positive = kind("a number above 0", lambda value: _is_number(value) and value > 0)
path = kind("a file's path, in quotes", lambda value: isinstance(value, str | os.PathLike))


def label(setting: str, value: Any) -> Any:
    """A dose or a level. A date stands for its ISO text."""
    if isinstance(value, datetime.date):
        return value.isoformat()
    return kind("a number or a level", lambda x: _is_number(x) or isinstance(x, str | bool))(setting, value)


def anything(setting: str, value: Any) -> Any:
    return value


def whole(least: int) -> Check:
    return kind(f"a whole number of at least {least}", lambda value: type(value) is int and value >= least)


def choice(*choices: str) -> Check:
    def check(setting: str, value: Any) -> Any:
        require_choice(setting, value, choices)
        return value

    return check


def several(item: Check, empty: bool = True) -> Check:
    """A list, for which a single item may stand."""

    def check(setting: str, value: Any) -> list[Any]:
        value = value.tolist() if hasattr(value, "tolist") else value
        if not isinstance(value, list | tuple | range):
            return [item(setting, value)]
        if not (value or empty):
            raise wrong(setting, value, "at least one value, or leave it out")
        return [item(f"{setting}[{place}]", found) for place, found in enumerate(value, 1)]

    return check


def by_name(item: Check) -> Check:
    """A table whose keys are the user's own."""

    def check(setting: str, value: Any) -> dict[str, Any]:
        if not isinstance(value, Mapping):
            raise wrong(setting, value, "a table, such as {name = value}")
        return {str(key): item(f"{setting}.{key}", found) for key, found in value.items()}

    return check


def table(keys: Mapping[str, Check], *required: str) -> Check:
    """A table with known keys. A key whose value is None is left out."""

    def check(setting: str, value: Any) -> dict[str, Any]:
        if not isinstance(value, Mapping):
            raise wrong(setting, value, f"a table with keys such as {', '.join(list(keys)[:3])}")
        where, prefix = (f" in {setting}", f"{setting}.") if setting else ("", "")
        for key in value:
            if key not in keys:
                raise DataError(f"Unknown key {key!r}{where}. {suggestion(key, keys)}")
        for key in required:
            if value.get(key) is None:
                raise DataError(f"The key {key!r} is missing{where}. Add it.")
        return {key: keys[key](prefix + key, found) for key, found in value.items() if found is not None}

    return check


def switch(keys: Mapping[str, Check]) -> Check:
    """A table of options, for which true stands for the defaults and false for None."""

    def check(setting: str, value: Any) -> dict[str, Any] | None:
        return ({} if value else None) if isinstance(value, bool) else table(keys)(setting, value)

    return check
