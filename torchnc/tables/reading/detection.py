"""A file's format, from its first bytes or else its name, inside any packing."""

import io
import re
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

_EXPORT = "Export the table as CSV or Parquet."
_FORMATS: list[tuple[bytes, str, Callable[[Path, Reading, Collection[str]], Reader] | str]] = [
    (rb"<stata_dta>|[n-s][\x01\x02]\x01\0", "dta", Stata),
    (rb"\0{12}\xc2\xea\x81\x60", "sas7bdat", Sas),
    (rb"HEADER RECORD\*{7}LIB", "xpt", SasTransport),
    (rb"\$FL[23]@", "z?sav", Spss),
    (rb"PAR1[\0-\x1f]", "parquet|pq", Parquet),
    (rb"ARROW1\0", "feather|arrow", Feather),
    (rb"PK\x03\x04|\xd0\xcf\x11\xe0", "xls[xmb]|ods", Workbook),
    (rb"[XB]\n\0\0\0|RD[XAB]\d\n", "rds|rda|rdata", "an R data file. In R, export it with write.csv."),
    (rb"(?s).{0,480}SPSSPORT", "por", "an SPSS portable file. Save it from SPSS or PSPP as .sav."),
    (
        rb"\*\*COMPRESSED\*\*",
        "cport",
        "a SAS CPORT file. Unpack it with PROC CIMPORT, and give the .sas7bdat.",
    ),
    (rb"SQLite format 3\0", "sqlite3?", f"an SQLite database. {_EXPORT}"),
    (rb"\0\x01\0\0Standard (Jet|ACE)", "mdb|accdb", f"an Access database. {_EXPORT}"),
    (rb"\x89HDF", "h5|hdf5?", f"an HDF5 file. {_EXPORT}"),
    (rb"MATLAB \d\.\d MAT", "matlab", f"a MATLAB file. {_EXPORT}"),
    (rb"\x93NUMPY", "npy", "a NumPy array. Load it, and give a dict of its columns."),
    (rb"\x80[\x02-\x05]", "pkl|pickle", "a Python pickle. Load it yourself, and give the DataFrame."),
    (rb"FEA1\0", "fst|dbf", f"a Feather 1, fst or dBase file. {_EXPORT}"),
    (rb"\s*\[\s*\{\s*\"", "jsonl?|ndjson", f"a JSON file. {_EXPORT}"),
    (rb"%PDF-", "pdf", f"a PDF document. {_EXPORT}"),
    (
        rb"(?s)7z\xbc\xaf|Rar!\x1a|\(\xb5/\xfd|.{257}ustar {0,2}\0",
        "7z|rar|zst|tar",
        "a 7z, RAR, zstd or tar archive. Unpack it.",
    ),
]
"""Each format's first bytes, its suffixes, and its reader or else what it is and how to export it."""


def open_reader(path: Path, reading: Reading, names: Collection[str]) -> Reader:
    """`names`, the columns sought, help to find a header and a sheet."""
    with unpacked(path) as (stream, name):
        start, suffix = stream.read(512), Path(name).suffix.lower()
        marked = [reader for magic, _, reader in _FORMATS if re.match(magic, start)]
        named = [reader for _, suffixes, reader in _FORMATS if re.fullmatch(rf"\.({suffixes})", suffix)]
        if not (found := marked + named):
            return (FixedWidth if reading.columns else Delimited)(path, reading, names)
        if isinstance(found[0], str):
            raise DataError(f"Cannot read {str(path)!r}, which is {found[0]}")
        if isinstance(stream, io.BufferedReader):
            return found[0](path, reading, names)
        # These libraries need a file. The folder is private, and goes when the reader does.
        folder = tempfile.mkdtemp(prefix="torchnc-")
        try:
            with (copy := Path(folder, Path(name).name)).open("wb") as file:
                file.write(start)
                shutil.copyfileobj(stream, file)
            reader = found[0](copy, reading, names)
        except BaseException:
            shutil.rmtree(folder)
            raise
    weakref.finalize(reader, shutil.rmtree, folder, ignore_errors=True)
    return reader
