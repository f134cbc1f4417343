"""A file's format, from the suffix of its name, inside any packing."""

import io
import shutil
import tempfile
import weakref
from collections.abc import Callable, Collection
from pathlib import Path

from torchnc.core.errors import DataError
from torchnc.tables.reading.delimited import Delimited, FixedWidth
from torchnc.tables.reading.formats import Feather, Parquet, Sas, SasTransport, Spss, Stata
from torchnc.tables.reading.options import Reading
from torchnc.tables.reading.reader import Reader
from torchnc.tables.reading.streams import unpacked
from torchnc.tables.reading.workbook import Workbook

_READERS: dict[str, Callable[[Path, Reading, Collection[str]], Reader]] = {
    ".dta": Stata,
    ".sas7bdat": Sas,
    **dict.fromkeys((".xpt", ".xport"), SasTransport),
    **dict.fromkeys((".sav", ".zsav"), Spss),
    **dict.fromkeys((".parquet", ".pq"), Parquet),
    **dict.fromkeys((".feather", ".arrow", ".ipc"), Feather),
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), Workbook),
}

_EXPORT = "Export the table as CSV or Parquet."
_NOT_READ = {
    (".rds", ".rda", ".rdata"): "an R data file. In R, export it with write.csv.",
    (".por",): "an SPSS portable file. Save it from SPSS or PSPP as .sav.",
    (".cport",): "a SAS CPORT file. Unpack it with PROC CIMPORT, and give the .sas7bdat.",
    (".sqlite", ".sqlite3"): f"an SQLite database. {_EXPORT}",
    (".mdb", ".accdb"): f"an Access database. {_EXPORT}",
    (".h5", ".hdf", ".hdf5"): f"an HDF5 file. {_EXPORT}",
    (".mat",): f"a MATLAB file. {_EXPORT}",
    (".npy",): "a NumPy array. Load it, and give a dict of its columns.",
    (".pkl", ".pickle"): "a Python pickle. Load it yourself, and give the DataFrame.",
    (".fst", ".dbf"): f"an fst or dBase file. {_EXPORT}",
    (".json", ".jsonl", ".ndjson"): f"a JSON file. {_EXPORT}",
    (".pdf",): f"a PDF document. {_EXPORT}",
    (".7z", ".rar", ".zst", ".tar", ".tgz"): "a 7z, RAR, zstd or tar archive. Unpack it.",
}
"""What each is, and how to export it."""


def open_reader(path: Path, reading: Reading, names: Collection[str]) -> Reader:
    """`names`, the columns sought, help to find a header and a sheet. An unknown suffix means text."""
    with unpacked(path) as (stream, name):
        suffix = Path(name).suffix.lower()
        for suffixes, description in _NOT_READ.items():
            if suffix in suffixes:
                raise DataError(f"Cannot read {str(path)!r}, which is {description}")
        if suffix not in _READERS:
            return (FixedWidth if reading.columns else Delimited)(path, reading, names)
        if isinstance(stream, io.BufferedReader):
            return _READERS[suffix](path, reading, names)
        # These libraries need a file. The folder is private, and goes when the reader does.
        folder = tempfile.mkdtemp(prefix="torchnc-")
        try:
            with (copy := Path(folder, Path(name).name)).open("wb") as file:
                shutil.copyfileobj(stream, file)
            reader = _READERS[suffix](copy, reading, names)
        except BaseException:
            shutil.rmtree(folder)
            raise
    weakref.finalize(reader, shutil.rmtree, folder, ignore_errors=True)
    return reader
