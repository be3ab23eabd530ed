"""Gathering one column's cells as numbers, and settling what its points and commas mean."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fiscids_sysid.data.dates import parse_times
from fiscids_sysid.data.options import ReadOptions
from fiscids_sysid.data.readers.cells import OTHER_MARK, SWITCHES, is_marker, markers_with, read_number, trim
from fiscids_sysid.data.table import shown

# A point that cannot be setting off thousands: not three digits after it, or not one to three before.
_DECIMAL_POINT = re.compile(r"\.(?:(?!\d{3}(?![\deE]))|(?<!\d\.)|(?<=(?<!\d)0\.)|(?<=\d{4}\.))")
_MARK_NAMES = {".": "point", ",": "comma"}


@dataclass(frozen=True, eq=False)
class Cells:
    """A finished column, with what had to be assumed or could not be."""

    values: np.ndarray | pd.Series
    note: str = ""
    doubt: str = ""


class Column:
    """Turns blocks of cells into floats as they come, and keeps only the text that is no number."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._markers = markers_with(options.missing)
        self._blocks: list[np.ndarray] = []
        self._texts: list[pd.Series] = []
        self._size = 0
        #: The decimal marks that some cell proves.
        self.marks: set[str] = set()
        #: For each mark, the rows at which it could as well set off thousands.
        self._either: dict[str, list[np.ndarray]] = {".": [], ",": []}
        self._grouped = ""

    @property
    def is_whole(self) -> bool:
        """Whether there have been cells, and none with a mark or with text."""
        return bool(self._size) and not (self.marks or self._texts or any(self._either.values()))

    def add_floats(self, values: np.ndarray) -> None:
        self._blocks.append(values)
        self._size += len(values)

    def add(self, cells: Sequence[str]) -> None:
        values = self._at_once(cells)
        if values is None and ":" not in cells[0]:
            values = self._at_once(["nan" if cell.strip().lower() in self._markers else cell for cell in cells])
        self.add_floats(self._one_by_one(cells) if values is None else values)

    def _at_once(self, cells: Sequence[str]) -> np.ndarray | None:
        """Convert a block of plain numbers that have one kind of mark; return None for any other."""
        joined = "\n".join(cells)
        mark = "," if "," in joined else "."
        if OTHER_MARK[mark] in joined or "_" in joined or ",\n" in joined:
            return None
        if mark == "," or "D" in joined:
            joined = joined.replace(",", ".").replace("D", "E")
            cells, count = joined.split("\n"), len(cells)
            if len(cells) != count:
                return None
        try:
            values = np.fromiter(map(float, cells), float, len(cells))
        except ValueError:
            return None
        if mark not in self.marks and "." in joined:
            if _DECIMAL_POINT.search(joined):
                self.marks.add(mark)
            else:
                self._either[mark].append(self._size + np.flatnonzero(["." in cell for cell in cells]))
        return values

    def _one_by_one(self, cells: Sequence[str]) -> np.ndarray:
        values = np.full(len(cells), np.nan)
        texts: dict[int, str] = {}
        either: dict[str, list[int]] = {".": [], ",": []}
        for row, cell in enumerate(map(trim, cells)):
            if ":" in cell and not self._options.missing:
                texts[self._size + row] = cell
            elif number := read_number(cell):
                values[row] = number.value
                if number.either:
                    either[number.mark].append(self._size + row)
                elif number.mark:
                    self.marks.add(number.mark)
                if number.grouped:
                    self._grouped = self._grouped or cell
            elif not is_marker(cell, self._markers):
                texts[self._size + row] = cell
        for mark, rows in either.items():
            if rows:
                self._either[mark].append(np.array(rows))
        if texts:
            self._texts.append(pd.Series(list(texts.values()), index=np.fromiter(texts, int), dtype=object))
        return values

    def finish(self, subject: str, lines: np.ndarray, file_marks: set[str], delimiter: str | None) -> Cells:
        """Return the column. `file_marks` are the decimal marks that the whole file proves."""
        values = np.concatenate(self._blocks)
        self._blocks.clear()
        note = f"Numbers such as {shown(self._grouped)} in {subject} are read as digit groups." if self._grouped else ""
        if len(self.marks) > 1:
            note = f"Both points and commas are read as decimal marks in {subject}."
        for mark, blocks in self._either.items():
            if not blocks or mark in self.marks:
                continue
            rows = np.concatenate(blocks)
            cell = f"{values[rows[0]]:.3f}".replace(".", mark)
            decimal = self._decimal_mark(mark, np.delete(values, rows), file_marks, delimiter)
            if decimal is None:
                doubt = (
                    f"{shown(cell)} at line {lines[rows[0]]} in {subject} is ambiguous: its {_MARK_NAMES[mark]} may be "
                    f"a decimal mark or set off thousands. Pass --decimal '{mark}' for {values[rows[0]]:g}, "
                    f"or --decimal '{OTHER_MARK[mark]}' for {1000 * values[rows[0]]:.0f}."
                )
                return Cells(values, doubt=doubt)
            if decimal != mark:
                values[rows] = np.round(1000 * values[rows])
            if not self._options.decimal and (decimal != mark or (mark == "," and mark not in file_marks)):
                note = f"{shown(cell)} in {subject} is read as {values[rows[0]]:g}. If that is wrong, pass --decimal."
        blank_out(values, self._options)
        return self._with_text(values, subject, note) if self._texts else Cells(values, note)

    def _decimal_mark(self, mark: str, others: np.ndarray, file_marks: set[str], delimiter: str | None) -> str | None:
        """Return the decimal mark of a column with cells such as 1,234, or None if nothing settles it."""
        if self._options.decimal:
            return self._options.decimal
        other = OTHER_MARK[mark]
        if self.marks:
            return other if self._grouped else None
        # 998, 999, 1,000 count on; 998, 999, 1.000 would be a leap.
        hundreds = bool((np.abs(others) >= 100).any())
        if file_marks == {other}:
            return other if hundreds or (delimiter == mark == ",") else None
        if file_marks == {mark} or (delimiter == "," and mark == "." and not file_marks):
            return mark
        customary = mark in file_marks or mark == ("," if delimiter == ";" else ".")
        return mark if customary and not hundreds else None

    def _with_text(self, values: np.ndarray, subject: str, note: str) -> Cells:
        texts = pd.concat(self._texts)
        self._texts.clear()
        if len(texts) >= np.count_nonzero(~np.isnan(values)):
            if texts.iloc[0].lower() in SWITCHES and (states := texts.str.lower().map(SWITCHES)).notna().all():
                values[texts.index] = states
                return Cells(values)
            if times := parse_times(texts, self._options.date_format, subject):
                column = times.values.reindex(pd.RangeIndex(len(values)))
                strays = texts[times.values.isna()]
                numbers = pd.Series(values).dropna().map("{:g}".format)
                if len(strays) or len(numbers):
                    column = column.astype(object)
                    column[strays.index], column[numbers.index] = strays, numbers
                return Cells(column, times.note, times.doubt)
        mixed = values.astype(object)
        mixed[texts.index] = texts
        return Cells(pd.Series(mixed, dtype=object), note)


def blank_out(values: np.ndarray, options: ReadOptions) -> None:
    """Put NaN for the numbers that the user named as marks of a missing cell."""
    for marker in options.missing:
        if number := read_number(marker):
            with np.errstate(over="ignore"):
                in_single_precision = float(np.float32(number.value))
            values[(values == number.value) | (values == in_single_precision)] = np.nan
