"""Tables that are already in memory, as pandas DataFrames."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchnc.core.errors import DataError
from torchnc.tables.names import with_aliases
from torchnc.tables.reading.formats import arrow_series
from torchnc.tables.reading.reader import optional


def in_memory(data: object) -> bool:
    named = isinstance(data, np.ndarray) and data.dtype.names is not None
    return named or isinstance(data, pd.DataFrame | Mapping) or hasattr(data, "__arrow_c_stream__")


def columns_of(
    data: Any, names: Collection[str], aliases: Mapping[str, Any] | None = None
) -> tuple[tuple[str, ...], dict[int, pd.Series], pd.Index]:
    """The table's header, those of its columns that are in `names` by their places, and its rows' labels."""
    index = None
    if isinstance(data, pd.DataFrame):
        keys = data.columns
        index = data.index
    elif isinstance(data, Mapping | np.ndarray):
        keys = list(data.dtype.names or () if isinstance(data, np.ndarray) else data)
    else:
        data = _arrow_table(data)
        keys = data.column_names

    def column(place: int) -> pd.Series:
        if isinstance(data, pd.DataFrame):
            return data.iloc[:, place]
        if isinstance(data, Mapping | np.ndarray):
            return _series(keys[place], data[keys[place]])
        return arrow_series(data.column(place))

    header = with_aliases(list(map(str, keys)), aliases)
    found = {place: column(place) for place, name in enumerate(header) if name in names}
    lengths = {len(series): header[place] for place, series in found.items()}
    if len(lengths) > 1:
        (short, one), *_, (long, other) = sorted(lengths.items())
        raise DataError(f"Column {one!r} has {short:,} values and {other!r} has {long:,}. Make them equal.")
    labelled = [found[x] for x in found if isinstance(data, Mapping) and isinstance(data[keys[x]], pd.Series)]
    if not all(series.index.equals(labelled[0].index) for series in labelled):
        raise DataError(
            "The dict's Series differ in their index. Align their rows with pandas.DataFrame(data)."
        )
    return header, found, pd.RangeIndex(max(lengths, default=0)) if index is None else index


def _series(name: object, values: Any) -> pd.Series:
    if isinstance(values, torch.Tensor):
        values = (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)
    if isinstance(values, np.ndarray) and values.shape[1:] == (1,):
        values = values[:, 0]
    if (
        isinstance(values, str | Mapping | set)
        or not hasattr(values, "__len__")
        or getattr(values, "ndim", 1) != 1
    ):
        raise DataError(f"Column {str(name)!r} is not one value for each row. Give a list or a 1-D array.")
    return pd.Series(values)


def _arrow_table(data: object) -> Any:
    pyarrow = optional("pyarrow", "a polars or Arrow table")
    try:
        return pyarrow.RecordBatchReader.from_stream(data).read_all()
    except pyarrow.ArrowException as error:
        cause = " ".join(str(error).split())[:160]
        raise DataError(
            f"This {type(data).__name__} is not a table ({cause}). Give one with named columns."
        ) from error
