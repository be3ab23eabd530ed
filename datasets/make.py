"""Write the simulated records of this folder: python datasets/make.py [FOLDER]."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from fiscids_sysid.data.plants import PLANTS
from fiscids_sysid.files import write_atomically


def valve(rows: int = 400, seed: int = 0) -> pd.DataFrame:
    """Return steady flows through an equal-percentage valve, with 1% noise."""
    rng = np.random.default_rng(seed)
    opening, pressure_drop = rng.uniform(0.1, 1.0, rows), rng.uniform(0.5, 4.0, rows)
    flow = 10 * 25 ** (opening - 1) * np.sqrt(pressure_drop)
    flow += 0.01 * flow.std() * rng.standard_normal(rows)
    return pd.DataFrame({"opening": opening, "pressure_drop": pressure_drop, "flow": flow})


def main(folder: Path) -> None:
    lengths = {"duffing": 2000, "reactor": 1500, "four_tanks": 1500}
    tables = {name: PLANTS[name].record(rows, noise=0.01, seed=0).to_frame() for name, rows in lengths.items()}
    for name, table in {**tables, "valve": valve()}.items():
        write_atomically(folder / f"{name}.csv", table.to_csv(index=False, float_format="%.6g", lineterminator="\n"))


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
