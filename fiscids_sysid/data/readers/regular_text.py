"""The quick route for a block of text whose every line is a full row of data: pandas' compiled parser."""

import io
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from fiscids_sysid.data.options import WHITESPACE
from fiscids_sysid.data.readers.cells import MARKERS
from fiscids_sysid.data.readers.grid import Grid

_SPELLINGS = sorted({"NaN", *MARKERS, *map(str.upper, MARKERS), *map(str.title, MARKERS)})
_COMMENT = re.compile(r'\n[ \t"]*(?:[#%]|//)')
# Before 3.1, pandas' default conversion can be off in the last digits.
_IS_EXACT = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2])) >= (3, 1)
_PRECISION = {} if _IS_EXACT else {"float_precision": "round_trip"}


def add_regular(grid: Grid, block: str, start: int, delimiter: str) -> bool:
    """Add the lines of `block`, the first being line `start`, unless one needs a closer look. Tell whether it did."""
    if "\0" in block or (any(sign in block for sign in "#%/") and _COMMENT.search("\n" + block)):
        return False
    count, fields, width = block.count("\n"), grid.layout.fields, len(grid.columns)
    if delimiter != WHITESPACE and '"' not in block and block.count(delimiter) != count * (fields - 1):
        return False
    frame = _as_numbers(grid, block, delimiter)
    if frame is None:
        frame = _parse(block, delimiter, object, ".")
    if frame is None or frame.shape != (count, fields):
        return False
    absent = frame.isna().to_numpy()
    if absent.all(axis=1).any() or not absent[:, width:].all():
        return False
    # pandas pads a short row, and that must not pass for missing cells.
    if absent[:, -1].any() and _count_cells(block, delimiter) != count * fields:
        return False
    columns: list[np.ndarray | Sequence[str]] = [
        cells.to_numpy(na_value="").tolist() if cells.dtype.kind == "O" else cells.to_numpy(float)
        for _, cells in frame.iloc[:, :width].items()
    ]
    if isinstance(columns[0], list) and not (grid.suspects - {""}).isdisjoint(map(str.strip, columns[0])):
        return False
    grid.add_columns(start + np.arange(count), columns + [np.full(count, np.nan) for _ in range(width - fields)])
    return True


def _count_cells(block: str, delimiter: str) -> int:
    bare = re.sub(r'"[^"\n]*"', "q", block)
    return len(bare.split()) if delimiter == WHITESPACE else bare.count(delimiter) + bare.count("\n")


def _as_numbers(grid: Grid, block: str, delimiter: str) -> pd.DataFrame | None:
    """Parse as numbers the columns whose earlier cells have shown how to, and the others as text."""
    mark = "." if delimiter == "," or not any("," in column.marks for column in grid.columns) else ","
    columns = grid.columns[: grid.layout.fields]
    whole = [at for at, column in enumerate(columns) if column.is_whole]
    # Asked for integers, pandas would take 1.000 as 1. Left to itself, it shows whether they are.
    types = {at: float if mark in column.marks else object for at, column in enumerate(columns) if not column.is_whole}
    frame = _parse(block, delimiter, types, mark)
    if frame is None or frame.shape[1] != grid.layout.fields:
        return None
    kinds = [dtype.kind for dtype in frame.dtypes]
    return frame if all(kinds[at] == "i" or frame[at].isna().all() for at in whole) else None


def _parse(block: str, delimiter: str, types: type | Mapping[int, type], mark: str) -> pd.DataFrame | None:
    try:
        return pd.read_csv(
            io.BytesIO(block.encode()),
            sep=r"\s+" if delimiter == WHITESPACE else delimiter,
            header=None,
            dtype=types,
            decimal=mark,
            na_values=_SPELLINGS,
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            engine="c",
            **_PRECISION,
        )
    except (ValueError, OverflowError):
        return None
