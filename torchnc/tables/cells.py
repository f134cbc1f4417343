"""A column's cells in one of two forms, numbers or codes, whatever type they came in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
from pandas.api import types

from torchnc.core.columns import Label
from torchnc.core.errors import DataError
from torchnc.tables.labels import plain, quantity_in, spelt_number

Kind = Literal["number", "flag", "time", "untyped", "text", "category", "ordered"]
"""The first three hold numbers. "untyped" is text whose source does not say whether it spells numbers."""

_NUMERIC = ("number", "flag", "time")
_PRECEDENCE: tuple[Kind, ...] = ("ordered", "category", "text", "untyped", "time", "number", "flag")


@dataclass(frozen=True)
class Cells:
    """`data` holds numbers, with NaN for missing, or places in `labels`, with -1 for missing.

    It may be a view of the caller's DataFrame, so nothing writes to it.
    """

    data: np.ndarray
    kind: Kind = "number"
    labels: tuple[Label, ...] = ()

    @property
    def coded(self) -> bool:
        return self.kind not in _NUMERIC

    def take(self, rows: np.ndarray | slice | None) -> "Cells":
        return self if rows is None else replace(self, data=self.data[rows])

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
        return Cells(self.spread([quantity_in(label) for label in self.labels], np.nan, float))

    def as_codes(self) -> "Cells":
        if self.coded:
            return self
        codes, found = pd.factorize(self.data, sort=True)
        if self.kind == "time":
            labels = [str(moment).removesuffix(" 00:00:00") for moment in pd.to_datetime(found, unit="s")]
            return coded(codes, labels, "untyped")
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
    labels = [plain(value) for value in found]
    return Cells(codes, kind).relabel([None if label == "" else label for label in labels])


def holds_numbers(series: pd.Series) -> bool:
    return series.dtype.kind in "biufmM"


def cells_of(series: pd.Series, name: str) -> Cells:
    """A pandas column as `Cells`. Dates become seconds from 1970, and durations become seconds."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        kind: Kind = "ordered" if dtype.ordered else "category"
        return coded(series.cat.codes.to_numpy(), dtype.categories.tolist(), kind)
    if isinstance(dtype, pd.PeriodDtype):
        return cells_of(series.dt.to_timestamp(), name)
    if dtype.kind == "M":
        moments = pd.to_datetime(series, utc=True).dt.tz_localize(None).to_numpy("datetime64[us]")
        return Cells((moments - np.datetime64(0, "us")) / np.timedelta64(1, "s"), "time")
    if dtype.kind == "m":
        return Cells(series.dt.total_seconds().to_numpy(float, na_value=np.nan))
    if dtype.kind in "biuf":
        if isinstance(dtype, np.dtype) and dtype != np.float16:
            data = series.to_numpy()
        elif dtype.kind in "iu" and not series.hasnans:
            data = series.to_numpy(f"{dtype.kind}8")
        else:
            data = series.to_numpy(float, na_value=np.nan)
        return Cells(
            data.view(np.int8) if data.dtype == bool else data, "flag" if dtype.kind == "b" else "number"
        )
    return _from_objects(series, name)


def _from_objects(series: pd.Series, name: str) -> Cells:
    content = types.infer_dtype(series, skipna=True)
    if content in ("floating", "mixed-integer-float", "decimal", "boolean", "empty"):
        numbers = series.astype(object).where(series.notna(), np.nan).to_numpy(float)
        return Cells(numbers, "flag" if content == "boolean" else "number")
    if content in ("date", "datetime", "datetime64"):
        return cells_of(pd.to_datetime(series, utc=True), name)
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


def common_kind(kinds: Sequence[Kind]) -> Kind:
    return min(kinds, key=_PRECEDENCE.index)


def stack(pieces: Sequence[Cells]) -> Cells:
    """The pieces end to end. If any has labels, the result has."""
    if len(pieces) == 1:
        return pieces[0]
    kind = common_kind([piece.kind for piece in pieces])
    if kind in _NUMERIC:
        return Cells(np.concatenate([piece.data for piece in pieces]), kind)
    if kind == "untyped" and not all(piece.coded for piece in pieces):
        # One block of a text file read "007" as 7, so the others must.
        pieces = [x.relabel([spelt_number(label) for label in x.labels]) if x.coded else x for x in pieces]
    pieces = [piece.as_codes() for piece in pieces]
    labels = dict.fromkeys(label for piece in pieces for label in piece.labels)
    places = {label: place for place, label in enumerate(labels)}
    dtype = code_type(len(places))
    codes = [piece.spread([places[label] for label in piece.labels], -1, dtype) for piece in pieces]
    return Cells(np.concatenate(codes), kind, tuple(places))
