"""Opening a data file and handing it to the reader of its format."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from fiscids_sysid.data.options import ReadOptions
from fiscids_sysid.data.table import Table, distinct_names

Source = str | os.PathLike[str]


@contextmanager
def python_spelling() -> Iterator[None]:
    yield


def load_table(source: Source | pd.DataFrame, options: ReadOptions | None = None) -> Table:
    """Return a file's columns with their units, lines and notes."""
    frame = source if isinstance(source, pd.DataFrame) else pd.read_csv(sys.stdin if source == "-" else source)
    frame = frame.set_axis(distinct_names(frame.columns), axis=1)
    return Table(frame, str(source), np.arange(len(frame)) + 2)


def read_table(source: Source, options: ReadOptions | None = None) -> pd.DataFrame:
    """Return a file's columns."""
    return load_table(source, options).frame
