"""Tables from pandas' DataFrames, and from Parquet files through pyarrow."""

from dataclasses import replace
from decimal import Decimal
from typing import IO

import numpy as np
import pandas as pd

from fiscids_sysid.data.options import ReadOptions, check_bytes, check_shape
from fiscids_sysid.data.readers.column import Column
from fiscids_sysid.data.readers.extras import required
from fiscids_sysid.data.table import Table, distinct_names, shown
from fiscids_sysid.errors import InputError


def from_frame(frame: pd.DataFrame) -> Table:
    """Wrap a DataFrame. An index of times becomes its last column, so that the others keep their numbers."""
    if frame.empty:
        raise InputError("the table has no rows or no columns.")
    numbered = list(frame.columns) == list(range(frame.shape[1]))
    names = [""] * frame.shape[1] if numbered else list(frame.columns)
    columns = [cells.reset_index(drop=True) for _, cells in frame.items()]
    if (frame.index.dtype.kind in "mM" or frame.index.name is not None) and frame.index.name not in names:
        names.append(frame.index.name or "index")
        columns.append(pd.Series(frame.index))
    return Table(
        pd.DataFrame(dict(zip(distinct_names(names), columns, strict=True)), copy=False),
        "the table",
        units=frame.attrs.get("units", {}),
        constants=frame.attrs.get("constants", {}),
    )


def read_parquet(stream: IO[bytes], source: str, options: ReadOptions) -> Table:
    """Read the columns. A struct's fields are named "pose.x", and a stored index of times is the last column."""
    file = required("pyarrow.parquet", source, "a Parquet file").ParquetFile(stream)
    sizes = file.metadata
    check_shape(source, sizes.num_rows, sizes.num_columns)
    check_bytes(source, sum(sizes.row_group(k).total_byte_size for k in range(sizes.num_row_groups)), " when unpacked")
    stored = file.read()
    while (flat := stored.flatten()).column_names != stored.column_names:
        stored = flat
    if (frame := stored.to_pandas(date_as_object=False)).empty:
        raise InputError(f"{source} has no rows of data. Export it again with its rows.")
    if isinstance(frame.index, pd.PeriodIndex):
        frame.index = frame.index.to_timestamp()
    table = from_frame(frame)
    for name, cells in table.frame.items():
        if cells.dtype.kind in "fiub" or isinstance(next(iter(cells.dropna()), None), Decimal | bool):
            table.frame[name] = cells.astype(float)
        elif cells.dtype.kind == "O" and all(isinstance(cell, str) for cell in cells.dropna()):
            column = Column(options)
            column.add(cells.astype(object).fillna("").tolist())
            found = column.finish(f"column {shown(name)} of {source}", np.arange(len(cells)), set(), ",")
            table.frame[name] = found.values
            table = replace(table, doubts={**table.doubts, name: found.doubt}) if found.doubt else table
    return replace(table, source=source)
