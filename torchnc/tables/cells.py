"""A column's cells in one of two forms, numbers or codes, whatever type they came in."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
import pandas as pd
from pandas.api import types

from torchnc.core.columns import DATE, SECONDS, YEAR, Label
from torchnc.core.errors import DataError
from torchnc.tables.labels import plain
from torchnc.tables.quantities import FALSE_ZERO, converted, described, measure, number_in

Kind = Literal[
    "ordered", "category", "text", "untyped", "time", "duration", "number", "year", "digits", "flag"
]
"""The first four hold labels, and the rest numbers. Where kinds meet, the earlier one wins.

"untyped" is text whose source does not say whether it spells numbers. "digits" are a text file's whole
numbers, each written in the plain way.
"""

_PRECEDENCE: tuple[Kind, ...] = get_args(Kind)
_NUMERIC = _PRECEDENCE[4:]
_UNITS = {"time": DATE, "duration": SECONDS, "year": YEAR}


@dataclass(frozen=True)
class Cells:
    """`data` holds numbers, with NaN for missing, or places in `labels`, with -1 for missing.

    Numbers keep the precision that they were stored in, and the text that they were read from, since only
    a column's role says whether 042 is 42. `data` may be a view of the caller's table, so nothing writes to it.
    """

    data: np.ndarray
    kind: Kind = "number"
    labels: tuple[Label, ...] = ()
    text: np.ndarray | None = None
    """Each number as its file wrote it, in bytes. None if there was no text, or the numbers tell it."""

    @property
    def coded(self) -> bool:
        return self.kind not in _NUMERIC

    def take(self, rows: np.ndarray | slice | None) -> "Cells":
        if rows is None:
            return self
        return replace(self, data=self.data[rows], text=None if self.text is None else self.text[rows])

    def missing(self) -> np.ndarray:
        if self.coded:
            return self.data < 0
        return np.isnan(self.data) if self.data.dtype.kind == "f" else np.zeros(len(self.data), bool)

    def spread(self, by_label: Sequence[object] | np.ndarray, missing: object, dtype: type) -> np.ndarray:
        """Each row's entry in `by_label`, which has one for each label."""
        return np.array([*by_label, missing], dtype=dtype)[self.data]

    def counts(self) -> np.ndarray:
        """The number of rows that hold each label."""
        return np.bincount(self.data[self.data >= 0], minlength=len(self.labels))

    def as_numbers(self) -> "Cells":
        """The numbers that the labels spell. Any other label becomes missing."""
        if not self.coded:
            return self
        return Cells(self.spread([measure(label)[0] for label in self.labels], np.nan, float))

    def units(self) -> dict[str, int]:
        """Each unit that the column's amounts have, with the first row that has it. A bare 0 suits any but dates."""
        if not self.coded:
            return (
                {}
                if (missing := self.missing()).all()
                else {_UNITS.get(self.kind, ""): int(missing.argmin())}
            )
        measures = [measure(label) for label in self.labels]
        neutral = None if any(unit == DATE for _, unit in measures) else (0, "")
        own = [None if np.isnan(amount) or (amount, unit) == neutral else unit for amount, unit in measures]
        units = self.relabel(own)
        return {str(units.labels[u]): int((units.data == u).argmax()) for u in np.flatnonzero(units.counts())}

    def literal(self) -> "Cells":
        """The cells as their file wrote them: as labels, if the numbers alone do not tell that."""
        if self.text is None:
            return self
        found, codes = np.unique(np.where(self.missing(), b"", self.text), return_inverse=True)
        return coded(codes, found.tolist(), "untyped")

    def as_codes(self) -> "Cells":
        if self.coded:
            return self
        codes, found = pd.factorize(self.data, sort=True)
        if self.kind == "time":
            labels = [str(moment).removesuffix(" 00:00:00") for moment in pd.to_datetime(found, unit="s")]
            return coded(codes, labels, "untyped")
        if self.kind == "duration":
            return coded(codes, pd.to_timedelta(found, unit="s").tolist(), "untyped")
        return coded(codes, found.astype(bool).tolist() if self.kind == "flag" else found.tolist(), "untyped")

    def compact(self) -> "Cells":
        """The same cells in less memory: without unused labels, or in a narrower type that loses nothing."""
        if self.coded:
            wanted = self.counts() > 0 if self.kind != "ordered" else np.ones(len(self.labels), bool)
            return self.relabel([x if used else None for x, used in zip(self.labels, wanted, strict=True)])
        known = self.data[~self.missing()].astype(float)
        largest = np.abs(known).max(initial=0)
        if self.data.dtype == np.float32 or largest >= 2**24 or (known != np.rint(known)).any():
            return self
        whole = len(known) == len(self.data)
        return replace(self, data=self.data.astype(code_type(int(largest)) if whole else np.float32))

    def relabel(self, labels: Sequence[Label | None], kind: Kind | None = None) -> "Cells":
        """Give each label a new one. None makes its rows missing, and equal labels merge."""
        places = {
            label: place for place, label in enumerate(dict.fromkeys(x for x in labels if x is not None))
        }
        codes = [-1 if label is None else places[label] for label in labels]
        return Cells(self.spread(codes, -1, code_type(len(places))), kind or self.kind, tuple(places))


def code_type(levels: int) -> type:
    """The narrowest integer type that holds this many codes and -1."""
    return np.min_scalar_type(-levels - 1).type


def coded(codes: np.ndarray, found: Sequence[object], kind: Kind) -> Cells:
    """Cells from codes and the values they stand for. Blank text is missing."""
    labels = [0 if isinstance(value, float) and not number_in(value) else plain(value) for value in found]
    return Cells(codes, kind).relabel([None if label == "" else label for label in labels])


def widened(numbers: np.ndarray) -> np.ndarray:
    """A copy in float64. A shorter float becomes the decimal that it stands for: 24.9, and not 24.899999618."""
    if numbers.dtype.kind != "f" or numbers.dtype == np.float64:
        return numbers.astype(float)
    found, places = np.unique(numbers, return_inverse=True)
    return np.where(found == np.rint(found), found, found.astype(str).astype(float))[places]


def with_true_zeros(numbers: np.ndarray) -> np.ndarray:
    """`numbers`, copied only if some are a zero that pandas misread from a SAS transport file."""
    if numbers.dtype != np.float64:
        return numbers
    misread = (numbers >= FALSE_ZERO[0]) & (numbers <= FALSE_ZERO[1])
    return np.where(misread, 0.0, numbers) if misread.any() else numbers


def holds_numbers(series: pd.Series) -> bool:
    return series.dtype.kind in "biufmM"


def cells_of(series: pd.Series, name: str) -> Cells:
    """A pandas column as `Cells`. Dates become seconds from 1970, durations seconds, and years their numbers."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        kind: Kind = "ordered" if dtype.ordered else "category"
        return coded(series.cat.codes.to_numpy(), dtype.categories.tolist(), kind)
    if isinstance(dtype, pd.PeriodDtype):
        if dtype == pd.PeriodDtype("Y"):
            return Cells(np.where(series.isna(), np.nan, series.array.asi8 + 1970.0), "year")
        return cells_of(series.dt.to_timestamp(), name)
    if dtype.kind == "M":
        moments = pd.to_datetime(series, utc=True).dt.tz_localize(None).to_numpy("datetime64[us]")
        return Cells((moments - np.datetime64(0, "us")) / np.timedelta64(1, "s"), "time")
    if dtype.kind == "m":
        return Cells(series.dt.total_seconds().to_numpy(float, na_value=np.nan), "duration")
    if dtype.kind in "biuf":
        if isinstance(dtype, np.dtype):
            data = series.to_numpy(dtype.newbyteorder("="))
            data = widened(data) if data.dtype == np.float16 else data
        elif dtype.kind in "iu" and not series.hasnans:
            data = series.to_numpy(f"{dtype.kind}8")
        elif dtype.kind in "iu" and (series.abs() >= 2**53).any():  # As floats, long codes would merge.
            return _from_objects(series.astype(object), name)
        else:
            single = dtype.kind == "f" and dtype.itemsize == 4
            data = series.to_numpy(np.float32 if single else float, na_value=np.nan)
        data = data.view(np.int8) if data.dtype == bool else with_true_zeros(data)
        return Cells(data, "flag" if dtype.kind == "b" else "number")
    return _from_objects(series, name)


def _from_objects(series: pd.Series, name: str) -> Cells:
    content = types.infer_dtype(series, skipna=True)
    if content in ("floating", "mixed-integer-float", "decimal", "boolean", "empty"):
        numbers = series.astype(object).where(series.notna(), np.nan).to_numpy(float)
        return Cells(with_true_zeros(numbers), "flag" if content == "boolean" else "number")
    if content in ("date", "datetime", "datetime64"):
        return cells_of(pd.to_datetime(series, utc=True), name)
    if content in ("timedelta", "timedelta64"):
        return cells_of(pd.to_timedelta(series), name)
    try:
        if content == "complex":
            raise TypeError(content)
        codes, found = pd.factorize(series)
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"Column {name!r} holds lists, complex numbers or other compound values. "
            "Give it one real number or one label in each row."
        ) from error
    return coded(codes, found.tolist(), "text" if content in ("string", "bytes") else "untyped")


def one_unit(name: str, cells: Cells, place: Callable[[int], str]) -> str | None:
    """The unit of all the column's amounts; None if it has no amount. `place` puts a row into words."""
    units = list(cells.units().items())
    if len(units) > 1:
        found = " and ".join(f"{described(unit)} in {place(row)}" for unit, row in units[:2])
        raise DataError(
            f"Column {name!r} has {found}. Put them in one unit, or add the odd values to missing_codes; if the "
            "column holds levels, list it in categorical."
        )
    return units[0][0] if units else None


def common_kind(kinds: Sequence[Kind]) -> Kind:
    return min(kinds, key=_PRECEDENCE.index)


def stack(pieces: Sequence[Cells]) -> Cells:
    """The pieces end to end. If any has labels, the result has."""
    if len(pieces) == 1:
        return pieces[0]
    if any(x.kind == "year" for x in pieces) and any(DATE in x.units() for x in pieces):
        pieces = [
            Cells(np.array(converted(x.data, YEAR, DATE)), "time") if x.kind == "year" else x for x in pieces
        ]
    filled = [piece for piece in pieces if not piece.missing().all()] or pieces
    kind = common_kind([piece.kind for piece in filled])
    if kind in _NUMERIC and (kind not in ("time", "duration") or all(x.kind == kind for x in filled)):
        numbers = [piece.as_numbers().data for piece in pieces]
        single = any(piece.data.dtype == np.float32 for piece in filled)
        if single and np.result_type(*numbers) != np.float32:
            numbers = [widened(part) for part in numbers]
        spelt = any(piece.text is not None for piece in pieces)
        text = np.concatenate(list(map(_text, pieces, numbers))) if spelt else None
        return Cells(np.concatenate(numbers), kind, text=text)
    kind = "untyped" if kind in _NUMERIC else kind
    pieces = [replace(x, data=widened(x.data)) if x.data.dtype == np.float32 else x for x in pieces]
    pieces = [piece.literal().as_codes() for piece in pieces]
    labels = dict.fromkeys(label for piece in pieces for label in piece.labels)
    places = {label: place for place, label in enumerate(labels)}
    dtype = code_type(len(places))
    codes = [piece.spread([places[label] for label in piece.labels], -1, dtype) for piece in pieces]
    return Cells(np.concatenate(codes), kind, tuple(places))


def _text(piece: Cells, numbers: np.ndarray) -> np.ndarray:
    if piece.text is not None:
        return piece.text
    found, places = np.unique(numbers, return_inverse=True)
    return np.array([str(plain(number)) for number in found.tolist()], "S")[places]
