"""From a table to the checked signals of one record."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from fiscids_sysid.data.choosing import Columns, choose_columns, choose_rows, numbers_in, unit_in
from fiscids_sysid.data.options import ReadOptions
from fiscids_sysid.data.readers.column import blank_out
from fiscids_sysid.data.readers.opening import Source, load_table, python_spelling
from fiscids_sysid.data.records.sampling import Sampling, resample, split_at_gaps
from fiscids_sysid.data.records.timing import Clock, find_clock, stated_sample_time, unnamed_time_note
from fiscids_sysid.data.table import Table, counted, distinct_names, listed, shown
from fiscids_sysid.errors import InputError

# What loggers and SCPI instruments write for "no reading".
_SENTINELS = (-999.0, -999.25, -9999.0, -99999.0, 9999.0, 99999.0, -32768.0, 9.9e37, -9.9e37, 9.91e37)


@dataclass(frozen=True, eq=False)
class Record:
    """Inputs `u` and outputs `y` on even steps, each (rows, channels).

    A missing cell is NaN, and a row of NaN stands at each gap in time. The estimators split the record at both.
    """

    u: np.ndarray
    y: np.ndarray
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    source: str
    #: The file's data row, from 0, of each row (the nearest, after resampling); -1 at a gap in time.
    rows: np.ndarray
    #: The same as lines of the file, from 1. None for stored arrays.
    lines: np.ndarray | None = None
    #: Seconds between rows, where known.
    sample_time: float | None = None
    #: Each row's time in seconds, where there is a time column. Dates count from the first.
    time: np.ndarray | None = None
    #: The same as the file had it: dates, or numbers in its unit.
    stamps: pd.Series | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    #: What was assumed, skipped or found missing, in sentences for the user.
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        shapes = (len(self), len(self.input_names)), (len(self), len(self.output_names))
        if (self.u.shape, self.y.shape) != shapes:
            raise InputError(
                f"u and y have shapes {self.u.shape} and {self.y.shape}; the rows and names need {shapes}."
            )

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        signals = f"{listed(self.input_names)} → {listed(self.output_names)}"
        return f"<Record of {self.source}: {signals}, {counted(len(self), 'row')}>"

    def stretches(self) -> list[slice]:
        """Return the runs of rows with no gap and no missing cell."""
        whole = np.isfinite(self.u).all(axis=1) & np.isfinite(self.y).all(axis=1)
        edges = np.flatnonzero(np.diff(whole, prepend=False, append=False))
        return [slice(int(start), int(stop)) for start, stop in edges.reshape(-1, 2)]

    def place(self, row: int) -> str:
        """Return where a row of the record is in its file, as in "line 14 of plant.csv"."""
        row += int(self.rows[row] < 0)
        return f"{f'row {self.rows[row]}' if self.lines is None else f'line {self.lines[row]}'} of {self.source}"

    def tabulate(self, columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
        """Return columns as long as the record beside its times (or row numbers), without the rows put in at gaps."""
        first = pd.Series(self.rows, name="row") if self.stamps is None else self.stamps
        frame = pd.DataFrame(dict(enumerate([first, *map(np.asarray, columns.values())])))
        return frame.set_axis(distinct_names([first.name, *columns]), axis=1)[self.rows >= 0].reset_index(drop=True)


def read_record(
    source: Source | Table | pd.DataFrame,
    inputs: Columns,
    outputs: Columns,
    *,
    rows: str | slice | None = None,
    options: ReadOptions | None = None,
) -> Record:
    """Return the chosen columns and rows of a file or table, checked and on even steps.

    Columns are given by name or by number from 1. `rows` is a Python slice over the data rows, or its text "A:B".
    """
    options = options or ReadOptions()
    table = source if isinstance(source, Table) else load_table(source, options)
    with python_spelling():
        input_names, output_names = choose_columns(table, inputs), choose_columns(table, outputs)
        names = input_names + output_names
        chosen, row_notes = choose_rows(_unpadded(table, names), rows)
        values, cell_notes = _signals(table, names, chosen, options)
        clock = find_clock(table, chosen, names, options)
        sampling, time_notes = _sample(table, names, chosen, values, clock, options)
    file_rows = np.where(sampling.rows < 0, -1, sampling.rows + chosen.start)
    stamps = None
    if clock is not None:
        stamps = clock.stamps_at(sampling.seconds) if options.resample else clock.stamps_of(sampling.rows)
    return Record(
        u=np.ascontiguousarray(sampling.values[:, : len(input_names)]),
        y=np.ascontiguousarray(sampling.values[:, len(input_names) :]),
        input_names=tuple(input_names),
        output_names=tuple(output_names),
        source=table.source,
        rows=file_rows,
        lines=None if table.lines is None else np.where(file_rows < 0, -1, table.lines[file_rows]),
        sample_time=sampling.sample_time,
        time=None if clock is None else sampling.seconds,
        stamps=stamps,
        units={name: unit for name in names if (unit := table.units.get(name) or unit_in(name))},
        notes=(*table.notes, *_numbering_notes(table, names), *row_notes, *cell_notes, *time_notes, *sampling.notes),
    )


def _unpadded(table: Table, names: list[str]) -> Table:
    """Check that the chosen columns belong together, and return the table cut to their length."""
    if not names:
        raise InputError(f"no column of {table.source} was chosen. Its columns are: {listed(table.frame)}.")
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"column {shown(twice[0])} is chosen twice. Give each column once, as an input or an output.")
    lengths = {name: table.lengths.get(name, len(table.frame)) for name in names}
    if len(set(lengths.values())) > 1:
        sizes = ", ".join(f"{shown(name)} has {length:,}" for name, length in lengths.items())
        raise InputError(
            f"the signals in {table.source} differ in length, so their samples cannot be paired: {sizes}. "
            "Choose signals of one experiment, or save them with one length."
        )
    return Table(table.frame.iloc[: lengths[names[0]]], table.source)


def _numbering_notes(table: Table, names: list[str]) -> list[str]:
    positions = {name: list(table.frame).index(name) + 1 for name in names if name.isdecimal()}
    return [
        f"{shown(name)} is taken as the name of column {position}, not as a column's number."
        for name, position in positions.items()
        if name != str(position) and len(name) < 6 and 0 < int(name) <= table.frame.shape[1]
    ]


def _signals(table: Table, names: list[str], rows: range, options: ReadOptions) -> tuple[np.ndarray, list[str]]:
    values = np.empty((len(rows), len(names)))
    notes = []
    for name, signal in zip(names, values.T, strict=True):
        signal[:] = numbers_in(table, name, rows)
        blank_out(signal, options)
        absent = ~np.isfinite(signal)
        if absent.all():
            raise InputError(
                f"column {shown(name)} of {table.source} has no number from {table.place(rows[0])} to "
                f"{table.place(rows[-1])}: every cell is empty or marked as missing. Choose other rows or columns."
            )
        if absent.any():
            kind = "missing or infinite" if np.isinf(signal).any() else "missing"
            signal[absent] = np.nan
            first = table.place(rows[int(np.argmax(absent))])
            notes.append(f"Column {shown(name)} has {counted(absent.sum(), f'{kind} cell')}, the first at {first}.")
        for extreme in {np.nanmin(signal), np.nanmax(signal)}.intersection(_SENTINELS):
            others = signal[~absent & (signal != extreme)]
            if others.size and np.abs(others - extreme).min() > np.ptp(others):
                notes.append(
                    f"Column {shown(name)} has {extreme:g} at {table.place(rows[int(np.argmax(signal == extreme))])}, "
                    f"far from its other values. If that marks a missing cell, pass --missing={extreme:g}."
                )
    return values, notes


def _sample(
    table: Table, names: list[str], rows: range, values: np.ndarray, clock: Clock | None, options: ReadOptions
) -> tuple[Sampling, list[str]]:
    if clock is None:
        return _sample_without_clock(table, names, values, options)
    subject = f"time column {shown(clock.name)} of {table.source}"
    if options.resample is not None:
        step = None if options.resample == "auto" else float(options.resample)
        return resample(clock.seconds, values, step, subject), list(clock.notes)
    if len(rows) > 1 and np.isfinite(clock.seconds).sum() < 2:
        raise InputError(f"{subject} has fewer than two times in these rows. Name another with --time, or --time none.")
    sampling = split_at_gaps(clock.seconds, values, subject, lambda row: table.place(rows[row]))
    given, found = options.sample_time, sampling.sample_time
    if given and found and abs(given / found - 1) > 0.01:
        raise InputError(
            f"--sample-time is {given:g} s, but {subject} has steps of {found:.6g} s. Pass --resample {given:g} to "
            "change the step, --time-unit if the column is in another unit, or --time none to ignore it."
        )
    if found == 1 == clock.unit and (stated := stated_sample_time(table, names)) and abs(stated[0] - 1) > 0.01:
        advice = f"If it only counts the rows, pass --time none to take the sample time from {shown(stated[1])}."
        return sampling, [*clock.notes, f"Column {shown(clock.name)} is taken as seconds. {advice}"]
    return sampling, list(clock.notes)


def _sample_without_clock(
    table: Table, names: list[str], values: np.ndarray, options: ReadOptions
) -> tuple[Sampling, list[str]]:
    sample_time, notes = options.sample_time, [] if options.time else unnamed_time_note(table, names)
    if sample_time is None and (stated := stated_sample_time(table, names)):
        sample_time, notes = stated[0], [f"The sample time, {stated[0]:.6g} s, is taken from {shown(stated[1])}."]
    index = np.arange(len(values))
    if options.resample is None:
        return Sampling(values, index, index, sample_time), notes
    if sample_time is None:
        raise InputError(f"--resample needs the times of {table.source}. Name their --time column, or --sample-time.")
    step = sample_time if options.resample == "auto" else float(options.resample)
    return resample(index * sample_time, values, step, table.source), notes
