"""Joining the signals of several files by time, as the topics of a flight log or a ROS bag need."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath

import numpy as np
import pandas as pd

from fiscids_sysid.data.choosing import matches
from fiscids_sysid.data.options import ReadOptions, check_shape
from fiscids_sysid.data.readers.column import blank_out
from fiscids_sysid.data.records.sampling import at_times
from fiscids_sysid.data.records.timing import Clock, find_clock
from fiscids_sysid.data.table import Table, counted, distinct_names, listed, shown
from fiscids_sysid.errors import InputError


def joined(tables: Sequence[Table], options: ReadOptions) -> Table:
    """Return the first table, with the others' columns of numbers at its times.

    A name that several files have gets its file's before it, as "attitude.x".
    """
    first, clocks = tables[0], [_clock(table, options) for table in tables]
    own = [[name for name in table.frame if name != clock.name] for table, clock in zip(tables, clocks, strict=True)]
    counts = Counter([clocks[0].name, *(name for names in own for name in names)])
    check_shape(first.source, len(first.frame), counts.total())

    def named(table: Table, name: str) -> str:
        shared = counts[name] > 1 and not (table is first and name == clocks[0].name)
        return f"{PurePath(table.source).stem}.{name}" if shared else name

    columns = [(first, name, cells) for name, cells in first.frame.items()]
    notes = list(first.notes)
    for table, clock, names in list(zip(tables, clocks, own, strict=True))[1:]:
        seconds, unread, held = clock.seconds + _lead(clock, clocks[0], table, first), [], []
        covered = (clocks[0].seconds >= np.nanmin(seconds)) & (clocks[0].seconds <= np.nanmax(seconds))
        if not covered.any():
            raise InputError(
                f"{table.source} and {first.source} share no time: they start at {clock.cells.dropna().iloc[0]} and "
                f"{clocks[0].cells.dropna().iloc[0]}. Join files of one run, with one clock."
            )
        for name in names:
            if table.frame[name].dtype.kind not in "fiub" or name in table.doubts:
                unread.append(name)
                continue
            values = table.frame[name].to_numpy(float, copy=True)
            blank_out(values, options)
            values, is_held = at_times(seconds, values, clocks[0].seconds)
            held += [name] * is_held
            columns.append((table, name, pd.Series(values)))
        note = f"{table.source} is put on the times of {first.source} by {shown(clock.name)}"
        note += f", and covers {counted(covered.sum(), 'row')} of {len(covered):,}." if not covered.all() else "."
        note += f" Held from row to row, and not interpolated: {listed(held)}." * bool(held)
        notes += [*table.notes, *clock.notes, note + f" Left out, as not all numbers: {listed(unread)}." * bool(unread)]
    new = distinct_names(named(table, name) for table, name, _ in columns)
    renamed = dict(zip(first.frame, new, strict=False))
    return replace(
        first,
        frame=pd.DataFrame({name: cells for name, (_, _, cells) in zip(new, columns, strict=True)}),
        source="+".join(table.source for table in tables),
        units={
            name: table.units[old] for name, (table, old, _) in zip(new, columns, strict=True) if old in table.units
        },
        notes=tuple(notes),
        doubts={renamed[name]: doubt for name, doubt in first.doubts.items()},
        lengths={renamed[name]: length for name, length in first.lengths.items()},
        matrices={name: [renamed[each] for each in names] for name, names in first.matrices.items()},
    )


def _clock(table: Table, options: ReadOptions) -> Clock:
    """Return the file's times. `--time` names the column of the files that have it."""
    named = (
        options.time if options.time and (options.time.isdecimal() or matches(options.time, [*table.frame])) else None
    )
    clock = find_clock(table, range(len(table.frame)), (), replace(options, time=named))
    if clock is None or not np.isfinite(clock.seconds).any():
        raise InputError(
            f"{table.source} has no time column to be joined by. Its columns are: {listed(table.frame)}. "
            "Name the column with --time."
        )
    return clock


def _lead(clock: Clock, base: Clock, table: Table, first: Table) -> float:
    """Return what puts a clock's seconds on the first file's. Dates with a zone compare with Unix times."""
    origins = [each.origin for each in (clock, base)]
    if len({origin is not None and origin.tz is None for origin in origins}) > 1:
        raise InputError(
            f"of {table.source} and {first.source}, only one has dates with no time zone, so their times cannot be "
            "compared. Save both with the same kind of time."
        )
    later, earlier = (pd.Timestamp(0, tz="UTC") if origin is None else origin for origin in origins)
    return float((later - earlier).total_seconds())
