"""Readers of typed files: Stata through pandas, SAS and SPSS through pyreadstat, the rest through pyarrow."""

import codecs
import mmap
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchnc.core.errors import DataError
from torchnc.tables.cells import Cells, cells_of
from torchnc.tables.labels import Pairs, in_order, plain
from torchnc.tables.reading.options import Reading
from torchnc.tables.reading.reader import Chunk, Reader, optional
from torchnc.tables.reading.streams import WINDOWS, encoding_of

CHUNK_CELLS = 2**22
"""Cells read at a time, 32 MB as numbers."""
_XPORT_HEADER = b"HEADER RECORD*******"


class Stata(Reader):
    _PERIODS = (
        ("%td", "D", 1),
        ("%d", "D", 1),
        ("%tc", "ms", 1),
        ("%tm", "M", 1),
        ("%tq", "M", 3),
        ("%th", "M", 6),
    )
    """Stata's dates count periods from 1960. Each format's period, as a number of NumPy's units."""

    def __init__(self, path: Path, reading: Reading, names: Collection[str]) -> None:
        self.path = path
        self.encoding = reading.encoding
        with path.open("rb") as file, pd.read_stata(file, iterator=True) as reader:
            self.header = tuple(reader.variable_labels())
            sets = reader.value_labels()
            # pandas has no public way to ask for a variable's set of labels or format, or the file's version.
            self._labels = [sets.get(name, {}) for name in reader._lbllist]
            self._formats = [spec.replace("%-", "%").replace("%tC", "%tc") for spec in reader._fmtlist]
            self._unicode = reader._format_version >= 118

    def chunks(self, places: Collection[int]) -> Iterator[Chunk]:
        names = self._names(places)
        size = CHUNK_CELLS // len(self.header) + 1
        options = {"columns": list(names), "convert_categoricals": False, "convert_dates": False}
        with self.path.open("rb") as file, pd.read_stata(file, chunksize=size, **options) as reader:
            for frame in reader:
                yield Chunk(pd.DataFrame({x: self._dated(frame[name], x) for name, x in names.items()}))

    def _dated(self, series: pd.Series, place: int) -> Any:
        def moments(counts: pd.Series, unit: str) -> np.ndarray:
            return np.datetime64("1960", unit) + np.floor(counts.to_numpy(float)).astype(f"m8[{unit}]")  # type: ignore[call-overload]

        if self._formats[place].startswith("%tw"):
            days = np.floor(series % 52 * 7).to_numpy(float).astype("m8[D]")
            return pd.Series(moments(series // 52, "Y") + days, series.index)
        for start, unit, length in self._PERIODS:
            if self._formats[place].startswith(start):
                return pd.Series(moments(series.astype(float) * length, unit), series.index)
        return series

    def cells(self, series: pd.Series, place: int, name: str) -> Cells:
        if self._formats[place].startswith("%ty"):
            return Cells(series.to_numpy(), "year")
        if series.dtype.kind == "O" and not self._unicode:
            series = series.map(self._decoded(series.unique()))
        return cells_of(series, name)

    def value_labels(self, place: int) -> Pairs:
        labels = self._labels[place]
        if not self._unicode:
            texts = self._decoded(labels.values())
            labels = {code: texts[label] for code, label in labels.items()}
        return _pairs(labels)

    def _decoded(self, texts: Iterable[str]) -> dict[str, str]:
        """Before Stata 14 a file does not name its encoding, and pandas takes it for Latin-1."""
        raw = {text: text.encode("latin-1") for text in texts}
        encoding = self.encoding or encoding_of(raw.values())
        if encoding == WINDOWS and not self.encoding:
            self.guessed = True
        return {text: found.decode(encoding) for text, found in raw.items()}


class ReadStat(Reader):
    """pyreadstat can only skip rows by reading them, so the columns needed are read in one go."""

    function: str
    pieces = 1

    def __init__(self, path: Path, reading: Reading, names: Collection[str]) -> None:
        self.path = path
        self._library = optional("pyreadstat", "a SAS or SPSS file")
        self._given = reading.encoding
        self._encoding = ""
        _, self._metadata = self._read(metadataonly=True)
        self.header = tuple(self._metadata.column_names)

    def _read(self, **options: Any) -> Any:
        """In the encoding that the file names, or UTF-8. Failing that, in the user's, or Windows-1252."""
        try:
            return getattr(self._library, self.function)(
                str(self.path), encoding=self._encoding or None, **options
            )
        except (UnicodeDecodeError, self._library.ReadstatError) as error:
            if not (isinstance(error, UnicodeError) or "byte sequence" in str(error)):
                raise
            if self._encoding:
                raise UnicodeError(self._encoding) from error
        # iconv, which pyreadstat calls, knows fewer spellings of an encoding than Python does.
        self._encoding = codecs.lookup(self._given or WINDOWS).name.replace("iso8859", "iso-8859")
        return self._read(**options)

    def chunks(self, places: Collection[int]) -> Iterator[Chunk]:
        names = self._names(places)
        rows = self._metadata.number_rows or 0
        size = max(CHUNK_CELLS // len(names), rows // self.pieces) + 1 if self.pieces > 1 else 0
        for start in count(0, size):
            frame, _ = self._read(usecols=list(names), row_offset=start, row_limit=size)
            if len(frame):
                yield Chunk(frame.rename(columns=names))
            if not 0 < size <= len(frame):
                return

    def cells(self, series: pd.Series, place: int, name: str) -> Cells:
        cells = cells_of(series, name)
        self._notice(cells.labels)
        return cells

    def value_labels(self, place: int) -> Pairs:
        named = self._metadata.variable_value_labels.get(self.header[place], {})
        self._notice(named.values())
        return _pairs(named)

    def _notice(self, labels: Collection[object]) -> None:
        """A guess matters only where it touches text that the study uses."""
        self.guessed |= bool(self._encoding and not self._given) and not all(
            str(label).isascii() for label in labels
        )


class Spss(ReadStat):
    function = "read_sav"


class Sas(ReadStat):
    # These files are the largest, and skipping their rows is quick. A fixed number of pieces keeps time linear.
    function = "read_sas7bdat"
    pieces = 8

    def cells(self, series: pd.Series, place: int, name: str) -> Cells:
        length = self._metadata.variable_storage_width[self.header[place]]
        if series.dtype.kind == "f" and 0 < length < 8:
            numbers = series.to_numpy()
            series = pd.Series(_before_truncation(numbers, self._steps(numbers, length)))
        return super().cells(series, place, name)

    def _steps(self, numbers: np.ndarray, length: int) -> np.ndarray:
        """The gap to the next number that `length` bytes can hold."""
        return np.spacing(np.abs(numbers)) * 256.0 ** (8 - length)


class SasTransport(Sas):
    function = "read_xport"
    pieces = 1

    def __init__(self, path: Path, reading: Reading, names: Collection[str]) -> None:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            if content[:20] != _XPORT_HEADER:
                raise DataError(
                    f"{path.name!r} is not a SAS transport file. If PROC CPORT wrote it, unpack it with PROC "
                    "CIMPORT, and give the .sas7bdat."
                )
            if len(content) % 80:
                raise EOFError("its last record is cut short")
            # pyreadstat would take the bytes of a second data set for more rows of the first.
            if content.find(_XPORT_HEADER + b"MEMB") != content.rfind(_XPORT_HEADER + b"MEMB"):
                raise DataError(f"{path.name!r} holds several data sets. Export the one that you need alone.")
        super().__init__(path, reading, names)

    def _steps(self, numbers: np.ndarray, length: int) -> np.ndarray:
        """This format has one byte for a power of 16, and the rest for a fraction."""
        return 16.0 ** np.ceil(np.frexp(numbers)[1] / 4) / 256.0 ** (length - 1)


def _before_truncation(numbers: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """SAS shortens a number by dropping its last bytes. This is the shortest decimal that would be cut to each."""
    sizes = np.abs(numbers)
    restored = sizes
    for decimals in range(15, -1, -1):
        rounded = np.ceil(sizes * 10.0**decimals) / 10.0**decimals
        restored = np.where((sizes <= rounded) & (rounded < sizes + steps), rounded, restored)
    return np.copysign(restored, numbers)


class Parquet(Reader):
    def __init__(self, path: Path, reading: Reading, names: Collection[str]) -> None:
        self.path = path
        self._open = optional("pyarrow.parquet", "a Parquet file").ParquetFile
        with path.open("rb") as file:
            self.header = tuple(self._open(file).schema_arrow.names)

    def chunks(self, places: Collection[int]) -> Iterator[Chunk]:
        names = self._names(places)
        with self.path.open("rb") as file:
            for batch in self._open(file).iter_batches(CHUNK_CELLS // len(names) + 1, columns=list(names)):
                yield Chunk(pd.DataFrame({x: arrow_series(batch.column(name)) for name, x in names.items()}))


class Feather(Reader):
    def __init__(self, path: Path, reading: Reading, names: Collection[str]) -> None:
        self.path = path
        self._ipc = optional("pyarrow.ipc", "a Feather file")
        with path.open("rb") as file:
            self.header = tuple(self._ipc.open_file(file).schema.names)

    def chunks(self, places: Collection[int]) -> Iterator[Chunk]:
        names = self._names(places)
        with self.path.open("rb") as file:
            source = self._ipc.open_file(
                file, options=self._ipc.IpcReadOptions(included_fields=[*names.values()])
            )
            for batch in map(source.get_batch, range(source.num_record_batches)):
                yield Chunk(pd.DataFrame({x: arrow_series(batch.column(name)) for name, x in names.items()}))


def arrow_series(column: Any) -> pd.Series:
    whole = {"int64": pd.Int64Dtype(), "uint64": pd.UInt64Dtype()} if column.null_count else {}
    return column.to_pandas(date_as_object=False, types_mapper=lambda kind: whole.get(str(kind)))


def _pairs(labels: Mapping[Any, str]) -> Pairs:
    named = {plain(code): plain(label) for code, label in labels.items() if label.strip()}
    # Two codes that share a name are still two levels.
    uses = pd.Series(list(named.values()), dtype=object).value_counts()
    return tuple((x, named[x] if uses[named[x]] == 1 else f"{named[x]} ({x})") for x in in_order(named))
