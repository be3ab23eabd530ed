"""A file's columns, with what is needed to speak of the file in messages."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Table:
    """The columns of one file."""

    frame: pd.DataFrame
    source: str
    #: The line of the file (or row of the sheet) of each row, from 1. None for stored arrays.
    lines: np.ndarray | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    #: Why a column cannot be read without a further option. It is an error only to use such a column.
    doubts: Mapping[str, str] = field(default_factory=dict)
    #: The lengths of stored vectors that were padded to fill the frame.
    lengths: Mapping[str, int] = field(default_factory=dict)
    #: The columns that each stored matrix became, by its name.
    matrices: Mapping[str, Sequence[str]] = field(default_factory=dict)
    #: Single numbers stored beside the signals.
    constants: Mapping[str, float] = field(default_factory=dict)
    #: The lines above the data that were not taken as its header, by line number.
    preamble: Mapping[int, Sequence[str]] = field(default_factory=dict)
    #: The code page, where it had to be guessed.
    guessed_encoding: str | None = None

    def place(self, row: int) -> str:
        """Return where a row is in the file, as in "line 14"."""
        return f"row {row}" if self.lines is None else f"line {self.lines[row]}"


def distinct_names(names: Iterable[object]) -> list[str]:
    """Return trimmed names: a column with none gets its number from 1, and equal ones their numbers as well."""
    trimmed = [" ".join(str(name).split()) or str(number) for number, name in enumerate(names, 1)]
    counts = Counter(trimmed)
    return [name if counts[name] == 1 else f"{name} (column {number})" for number, name in enumerate(trimmed, 1)]


def shown(text: object, width: int = 60) -> str:
    """Quote a user's text for a message: short, and with control characters escaped."""
    whole = str(text)
    return repr(whole if len(whole) <= width else whole[: width - 1] + "…")


def listed(names: Iterable[object], most: int = 20) -> str:
    """Join the first of many names for a message."""
    texts = [shown(name)[1:-1] for name in names]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def counted(count: int, noun: str) -> str:
    """Return "1 row" or "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
