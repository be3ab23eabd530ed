"""How accurate is a default fit on eight measured records, beside linear ARX and three other toolboxes?

Each result is stored by method and record, so `--methods` and `--records` rerun a part and rebuild the whole table.
Our own column is that of `studies.accuracy.defaults`. docs/benchmarks.md gives the method.
"""

import argparse
import json
import math
import os
import statistics
from pathlib import Path

from fiscids_sysid.data.benchmarks import BENCHMARKS, Benchmark, load_benchmark
from fiscids_sysid.errors import InputError
from fiscids_sysid.files import write_atomically
from studies.peers import launch
from studies.peers.tables import figure, markdown

METHODS = {**launch.TITLES, "fastcan-fixed": "fastcan, fixed"}
OTHERS = [method for method in METHODS if method != "fiscids"]
# CPU seconds of search on a short and on a long record. A toolbox whose candidates cost more gets more.
BUDGETS = {"arx": (2, 10), "sysidentpy": (10, 40), "fastcan": (30, 70), "jax-sysid": (50, 110)}
# Champneys, Beintema, Tóth, Schoukens and Rogers, arXiv:2405.10779: Silverbox's three tests, then one a record.
PUBLISHED_RECORDS = ("Silverbox multisine", "arrow", "no extrapolation", "Wiener-Hammerstein", "EMPS", "Cascaded Tanks")
PUBLISHED = {
    "Linear ARX": (6.95, 14.2, 6.59, 43.4, 12.6, 0.685),
    "Linear state space": (6.96, 14.4, 6.58, 43.4, 5.53, 0.588),
    "Polynomial NARX": (0.640, 2.25, 0.571, 27.3, 5.17, 0.413),
    "GP NARX": (0.301, 0.60, 0.259, 23.1, 1690, 0.622),
    "MLP NARX": (2.80, 5.18, 2.40, 310, 133, 2.04),
    "GRU": (1.49, 2.80, 0.947, 3.97, 220, 0.396),
    "Best earlier result that it lists": (0.36, 0.26, 0.32, 0.241, 2.64, "0.306 (grey box: 0.191)"),
}


def measure(method: str, benchmark: Benchmark, quick: bool) -> list[dict]:
    if method == "fastcan-fixed":
        return [launch.run("fastcan", benchmark, launch.FASTCAN_FIXED, one_core=True)]
    budget = 0 if quick else BUDGETS[method][len(benchmark.train.y) >= 5_000]
    return [launch.run(method, benchmark, budget=budget, one_core=True)]


def scores(runs: list[dict], test: str) -> list[float]:
    return [math.inf if run["rmse"][test] is None else run["rmse"][test] for run in runs]


def score_table(results: dict[str, dict]) -> str:
    """One row a test. A record counts as won by the geometric mean, over its tests, of the ratio to the best peer."""
    methods = [method for method in METHODS if any(method in found["runs"] for found in results.values())]
    rows, ratios = [], []
    for found in results.values():
        record_ratios = []
        for test in found["tests"]:
            every = {method: scores(runs, test) for method, runs in found["runs"].items()}
            median = {method: statistics.median(values) for method, values in every.items()}
            cells = {method: figure(value) for method, value in median.items()}
            cells |= {method: f"**{cells[method]}**" for method in median if median[method] == min(median.values())}
            ratio = ""
            if "fiscids" in every:
                cells["fiscids"] += f" ({figure(max(every['fiscids']))})"
                if others := [value for method, value in median.items() if method != "fiscids"]:
                    record_ratios.append(median["fiscids"] / min(others))
                    ratio = figure(record_ratios[-1])
            name = found["title"] + ("" if len(found["tests"]) == 1 else f", {test}")
            rows.append([name, found["unit"], *(cells.get(method, "") for method in methods), ratio])
        if record_ratios:
            ratios.append(math.prod(record_ratios) ** (1 / len(record_ratios)))
    table = markdown(["Test", "Unit", *(METHODS[method] for method in methods), "fiscids ÷ best other"], rows)
    if not ratios:
        return table
    wins = sum(ratio <= 1.05 for ratio in ratios)
    return f"{table}\n\nfiscids is the best, or within 5% of the best, on {wins} of {len(ratios)} records."


def peer_table(results: dict[str, dict]) -> str:
    rows = [
        [
            found["title"],
            f"{METHODS[method]} ({run['version']})",
            run.get("budget", ""),
            run.get("candidates", 1),
            figure(run["cpu_seconds"]),
            "finite" if run["finite_doubled"] else "ran away",
            ", ".join(f"{name} {value}" for name, value in run["settings"].items()),
        ]
        for found in results.values()
        for method in OTHERS
        for run in found["runs"].get(method, [])
    ]
    return markdown(["Record", "Method", "Budget, s", "Tried", "CPU seconds", "Input doubled", "Chosen settings"], rows)


def page(results: dict[str, dict]) -> str:
    published = markdown(["Method", *PUBLISHED_RECORDS], [[name, *row] for name, row in PUBLISHED.items()])
    return f"""# Accuracy

Written by `python -m studies.accuracy.measured`. [The manual](../../../docs/benchmarks.md) gives the method.

## Free-run RMSE on the test rows

For fiscids, which is `QAuto()`: the median of the seeds, and the worst in brackets. The best of a row is bold.

{score_table(results)}

## Published, in the same units

From Champneys, Beintema, Tóth, Schoukens and Rogers, "Baseline results for selected nonlinear system identification
benchmarks", arXiv:2405.10779 (2024).

{published}

## The other methods' searches

CPU seconds cover the search and the final fit, on one core of a machine that was running other work.

{peer_table(results)}
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default=os.environ.get("FISCIDS_DATA"), help="the folder of the measured records")
    parser.add_argument("--methods", nargs="*", choices=OTHERS, help="default: all; none only rebuilds the table")
    parser.add_argument("--records", nargs="+", choices=BENCHMARKS, default=BENCHMARKS)
    parser.add_argument("--quick", action="store_true", help="linear ARX on a simulated record")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    options = parser.parse_args()
    methods = options.methods if options.methods is not None else ["arx"] if options.quick else OTHERS
    if methods and not options.quick and not options.data:
        parser.error("name the folder of the measured records with --data or FISCIDS_DATA; see datasets/README.md")
    store = options.out / ("measured-quick" if options.quick else "measured")
    store.mkdir(parents=True, exist_ok=True)

    for name in (["simulated"] if options.quick else options.records) if methods else []:
        try:
            benchmark = launch.simulated(150) if options.quick else load_benchmark(name, options.data)
        except InputError as error:
            parser.error(str(error))
        for method in methods:
            runs = measure(method, benchmark, options.quick)
            path = store / f"{name}.json"
            found = json.loads(path.read_text()) if path.exists() else {"runs": {}}
            found |= {"title": benchmark.title, "unit": benchmark.unit, "tests": list(benchmark.tests)}
            found["runs"][method] = runs
            write_atomically(path, json.dumps(found, indent=1) + "\n")
            print(name, method, [run["rmse"] for run in runs], f"{runs[0]['seconds']:.0f} s")

    paths = [store / f"{name}.json" for name in (*BENCHMARKS, "simulated")]
    results = {path.stem: json.loads(path.read_text()) for path in paths if path.exists()}
    for name, found in results.items():
        if (ours := store.with_name(store.name.replace("measured", "defaults")) / f"{name}.json").exists():
            found["runs"]["fiscids"] = list(json.loads(ours.read_text())["QAuto"].values())
    write_atomically(store.with_suffix(".md"), page(results))


if __name__ == "__main__":
    main()
