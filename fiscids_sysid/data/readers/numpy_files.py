"""Tables from stored arrays, and NumPy's files of them."""

import math
import zipfile
from collections.abc import Iterable, Mapping
from typing import IO

import numpy as np
import pandas as pd
from numpy.lib import format as npy

from fiscids_sysid.data.options import MAX_CELLS, ReadOptions, check_bytes, check_shape
from fiscids_sysid.data.readers.column import blank_out
from fiscids_sysid.data.table import Table, distinct_names, listed, shown
from fiscids_sysid.errors import InputError

# A matrix with this many times more columns than rows has its samples along its columns.
_CLEARLY_WIDE = 5


def is_wanted(name: str, options: ReadOptions) -> bool:
    """Tell whether a variable is the one that the options name, lies within it, or holds it."""
    if options.variable is None or name == options.variable:
        return True
    shorter, longer = sorted((name, options.variable), key=len)
    return longer.startswith(shorter) and longer[len(shorter)] in ".({"


def check_wanted(names: Iterable[str], source: str, options: ReadOptions) -> None:
    """Refuse a variable that is none of `names`."""
    names = list(names)
    if options.variable is not None and not any(is_wanted(name, options) for name in names):
        raise InputError(f"variable {shown(options.variable)} is not in {source}. It has: {listed(names)}.")


def check_count(source: str, count: int) -> None:
    """Refuse arrays that hold more than MAX_CELLS numbers in all."""
    if count > MAX_CELLS:
        raise InputError(
            f"{source} holds {count:,} numbers, and the limit is {MAX_CELLS:,}. "
            "Choose one array with --variable, or save only what you need."
        )


def read_npy(stream: IO[bytes], source: str, options: ReadOptions) -> Table:
    """Read one array. Nothing is unpickled."""
    count, has_objects = _peek(stream, source)
    if has_objects:
        raise InputError(_pickle_message(source))
    check_count(source, count)
    stream.seek(0)
    return table_from_arrays({"": npy.read_array(stream, allow_pickle=False)}, [], source, options)


def read_npz(archive: zipfile.ZipFile, source: str, options: ReadOptions) -> Table:
    """Read named arrays. Those that would have to be unpickled are left out."""
    members = {name.removesuffix(".npy"): name for name in archive.namelist() if name.endswith(".npy")}
    check_wanted(members, source, options)
    sizes, pickled = {}, []
    for name in (name for name in members if is_wanted(name, options)):
        with archive.open(members[name]) as stream:
            count, has_objects = _peek(stream, source)
        if has_objects:
            pickled.append(name)
        else:
            sizes[name] = count
    if not sizes:
        raise InputError(_pickle_message(source))
    check_count(source, sum(sizes.values()))
    check_bytes(source, sum(archive.getinfo(members[name]).file_size for name in sizes), " when unpacked")
    arrays = {}
    for name in sizes:
        with archive.open(members[name]) as stream:
            arrays[name] = npy.read_array(stream, allow_pickle=False)
    return table_from_arrays(arrays, [f"{name} (pickled objects)" for name in pickled], source, options)


def _peek(stream: IO[bytes], source: str) -> tuple[int, bool]:
    """Return the number of values that an array declares, and whether they are Python objects."""
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    count = math.prod(shape) * len(dtype.names or [""])
    if count <= MAX_CELLS:
        check_bytes(source, math.prod(shape) * dtype.itemsize, " when unpacked")
    return count, dtype.hasobject


def _pickle_message(source: str) -> str:
    return (
        f"{source} holds pickled Python objects, which are not read because loading them can run code. "
        "Save arrays of numbers, as with numpy.savez(file, u=u, y=y)."
    )


def table_from_arrays(arrays: Mapping[str, np.ndarray], unread: list[str], source: str, options: ReadOptions) -> Table:
    """Make each vector a column, and each matrix several. `unread` describes the variables that were left out."""
    if "" not in arrays:
        check_wanted([*arrays, *(entry.rpartition(" (")[0] for entry in unread)], source, options)
    signals, constants, unread = {}, {}, list(unread)
    for name, array in _fields(arrays).items():
        array = np.squeeze(array)
        if not array.size or not (name == "" or is_wanted(name, options)):
            continue
        if array.dtype.kind not in "fiubcmM" or array.ndim > 2:
            unread.append(f"{name or 'its array'} ({f'{array.ndim} dimensions' if array.ndim > 2 else 'text'})")
        elif array.ndim:
            signals[name] = array
        elif array.dtype.kind in "fiub":
            constants[name] = float(array)
    if not signals:
        held = listed([*unread, *(f"{name or 'its array'} (one number)" for name in constants)]) or "nothing"
        raise InputError(
            f"{source} has no vector or matrix of numbers. It holds: {held}. Save the signals as plain arrays; "
            "from a MATLAB table, timeseries or iddata object, take them out first or write them as CSV."
        )
    notes = [f"Not read from {source}: {listed(unread)}."] if unread else []
    columns, matrices = _columns(signals, source, options, notes)
    length = max(map(len, columns.values()))
    check_shape(source, length, len(columns))
    lengths = {name: len(column) for name, column in columns.items() if len(column) < length}
    frame = pd.DataFrame({name: pd.Series(_as_column(column, options)) for name, column in columns.items()}, copy=False)
    return Table(frame, source, notes=tuple(notes), lengths=lengths, matrices=matrices, constants=constants)


def _fields(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the arrays with each record array split into its fields."""
    result: dict[str, np.ndarray] = {}
    for name, array in arrays.items():
        if array.dtype.names:
            result |= _fields({f"{name}.{field}" if name else field: array[field] for field in array.dtype.names})
        else:
            result[name] = array
    return result


def _columns(
    signals: dict[str, np.ndarray], source: str, options: ReadOptions, notes: list[str]
) -> tuple[dict[str, np.ndarray], dict[str, list[str]]]:
    """Return the columns by name, and the names of each matrix's. Those of a lone matrix are numbered."""
    longest = max(max(array.shape) for array in signals.values())
    vectors = {len(array) for array in signals.values() if array.ndim == 1}
    names: list[str] = []
    columns, spans = [], {}
    for name, array in signals.items():
        subject = f"{f'matrix {shown(name)} of ' if name else ''}{source}"
        if array.ndim == 2 and _is_sideways(array.shape, vectors, longest, subject, options):
            array = array.T
            notes += (
                [] if options.time_axis else [f"Each of the {array.shape[1]} rows of {subject} is read as a signal."]
            )
        check_shape(source, len(array), len(names) + (array.shape[1] if array.ndim == 2 else 1))
        if array.ndim == 1:
            names.append(name)
            columns.append(array)
        else:
            spans[name] = slice(len(names), len(names) + array.shape[1])
            names += [f"{name}_{k}" if len(signals) > 1 else "" for k in range(1, array.shape[1] + 1)]
            columns += list(array.T)
    names = distinct_names(names)
    return dict(zip(names, columns, strict=True)), {name: names[span] for name, span in spans.items() if name}


def _is_sideways(shape: tuple[int, ...], vectors: set[int], longest: int, subject: str, options: ReadOptions) -> bool:
    """Tell whether a matrix has a sample in each column."""
    rows, columns = shape
    if options.time_axis:
        return options.time_axis == "columns"
    # A small matrix beside longer signals is a parameter, and either way will do.
    if rows >= columns or columns < longest:
        return columns >= _CLEARLY_WIDE * rows
    if (rows in vectors) != (columns in vectors) and rows >= 20:
        return columns in vectors
    if columns >= _CLEARLY_WIDE * rows or columns in vectors:
        return True
    raise InputError(
        f"{subject} has {rows:,} rows and {columns:,} columns, and either could be its samples. "
        "Pass --time-axis rows or --time-axis columns."
    )


def _as_column(values: np.ndarray, options: ReadOptions) -> np.ndarray:
    if values.dtype.kind in "fiub":
        values = values.astype(float)
        blank_out(values, options)
    return values.astype(values.dtype.newbyteorder("="), copy=False)
