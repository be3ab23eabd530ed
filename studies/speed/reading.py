"""How quick and lean is `read_table` on a long CSV, beside pandas told the file's form in advance?"""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from fiscids_sysid import read_table


def write_files(folder: Path, rows: int) -> dict[str, tuple[Path, dict]]:
    """Return each form's file, and the options with which pandas reads it."""
    signals = np.random.default_rng(0).normal(size=(rows, 2))
    cells = [f"{u:.6f},{y:.6f}\n" for u, y in signals.tolist()]
    lines = [f"{row / 1000:.3f},{pair}" for row, pair in enumerate(cells)]
    dates = np.datetime_as_string(np.datetime64("2024-03-01T00:00:00") + np.arange(rows))
    clean = "time,u,y\n" + "".join(lines)
    lines[::1000] = [line.rpartition(",")[0] + ",Bad\n" for line in lines[::1000]]
    forms = {
        "clean": (clean, {}),
        "semicolons, decimal commas": (clean.replace(",", ";").replace(".", ","), {"sep": ";", "decimal": ","}),
        "`Bad` in one row of 1,000": ("time,u,y\n" + "".join(lines), {"na_values": ["Bad"]}),
        "ISO dates": ("time,u,y\n" + "".join(map("{},{}".format, dates, cells)), {"parse_dates": ["time"]}),
    }
    files = {}
    for number, (form, (text, options)) in enumerate(forms.items()):
        files[form] = folder / f"{number}.csv", options
        files[form][0].write_text(text)
    return files


def seconds(read: Callable[[], pd.DataFrame]) -> float:
    start = time.perf_counter()
    read()
    return time.perf_counter() - start


def peak_over_table(read: Callable[[], pd.DataFrame]) -> float:
    """Return the most memory that Python and NumPy held while reading, over the size of the result."""
    tracemalloc.start()
    size = read().memory_usage().sum()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / size


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    arguments = parser.parse_args()
    rows, repeats = (2_000, 1) if arguments.quick else (1_000_000, 3)
    table = [
        f"{rows:,} rows of 3 columns, the best of {repeats}. Made by `python -m studies.speed.reading`.",
        "",
        "| File | `read_table`, s | `pandas.read_csv`, s | Ratio | Peak memory over the table's size |",
        "|---|---|---|---|---|",
    ]
    with tempfile.TemporaryDirectory() as folder:
        for form, (path, options) in write_files(Path(folder), rows).items():
            readers = partial(read_table, path), partial(pd.read_csv, path, **options)
            np.testing.assert_allclose(*(read()[["u", "y"]] for read in readers), rtol=1e-12)
            ours, theirs = (min(seconds(read) for _ in range(repeats)) for read in readers)
            peak = peak_over_table(readers[0])
            table.append(f"| {form} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.1f} | {peak:.1f} |")
    arguments.out.mkdir(parents=True, exist_ok=True)
    (arguments.out / "reading.md").write_text("\n".join(table) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
