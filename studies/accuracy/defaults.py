"""How accurate are the default fits on 30 records, how much does the seed matter, and do their intervals hold?

Each fit is stored by record, estimator and seed, so `--records` and `--estimators` rerun a part and rebuild the whole
table. docs/benchmarks.md gives the method.
"""

import argparse
import json
import os
import time
import warnings
from itertools import product
from pathlib import Path
from statistics import geometric_mean, median

import joblib
import numpy as np

from fiscids_sysid import QNARX, QAuto, QStateSpace
from fiscids_sysid.data.benchmarks import BENCHMARKS, load_benchmark
from fiscids_sysid.files import write_atomically
from studies.peers import launch
from studies.peers.tables import figure, markdown

ESTIMATORS = ("QAuto", "QStateSpace", "QNARX", "compact")
ORDERS = {"silverbox": 3, "wiener_hammerstein": 6, "emps": 2, "boucwen": 3, "ced": 3}
# The tests on which others have published scores for these plants: (title, test, warm-up, factor).
OWN_UNITS = {"boucwen": [("multisine, µm", 0, 20, 1e6)], "ced": [(f"test {k}, ticks/s", k, 10, 1.0) for k in (0, 1)]}
PUBLISHED = {
    "silverbox": "0.301 / 0.26 / 0.259",
    "wiener_hammerstein": "0.241",
    "emps": "2.64",
    "boucwen": "7.53 on other training data (Iacob et al.); 45.2 on these (Forgione and Piga)",
    "ced": "0.115 / 0.074 (continuous-time SUBNET); 0.102 / 0.090 (GP NARX)",
}


def catalogue(data: str | None) -> dict[str, dict]:
    path = Path(data or "", "plants", "catalogue.json")
    return {entry["name"]: entry for entry in json.loads(path.read_text("utf-8"))} if data and path.exists() else {}


def record(name: str, data: str) -> tuple[list, list, dict[str, tuple]]:
    """Return the training experiments, and each test as (u, y, warm-up, the factor on its errors)."""
    if name not in (plants := catalogue(data)):
        found = launch.simulated(150) if name == "simulated" else load_benchmark(name, data)
        tests = {title: (test.u, test.y, found.warm_up, found.scale) for title, test in found.tests.items()}
        return [found.train.u], [found.train.y], tests
    with np.load(Path(data, "plants", f"{name}.npz")) as file:
        arrays = {key: value.reshape(len(value), -1).astype(float) for key, value in file.items()}
    us, ys = ([arrays[key] for key in sorted(arrays) if key.startswith(f"{side}_train")] for side in "uy")
    wanted = [("ratio", 0, 20, 1 / (np.vstack(ys).std(axis=0) * plants[name]["arx_error"])), *OWN_UNITS.get(name, [])]
    return us, ys, {title: (arrays[f"u_test{k}"], arrays[f"y_test{k}"], *others) for title, k, *others in wanted}


def measure(name: str, estimator: str, seed: int, data: str) -> tuple[str, str, int, dict]:
    warnings.simplefilter("ignore")
    (us, ys, tests), began = record(name, data), time.process_time()
    kind, given = {
        "QAuto": (QAuto, {}),
        "compact": (QAuto, {"compact": True}),
        "QStateSpace": (QStateSpace, {"order": ORDERS.get(name)}),
        "QNARX": (QNARX, {}),
    }[estimator]
    fitted = kind(**given, random_state=seed, n_jobs=1).fit(us, ys)
    seconds, model = time.process_time() - began, fitted.predictor_

    def error(u: np.ndarray, y: np.ndarray, warm_up: int, factor: float) -> float:
        return float(np.sqrt(np.mean((factor * (model.simulate(u, y[:warm_up]) - y)[warm_up:]) ** 2)))

    u, y, warm_up, _ = next(iter(tests.values()))
    low, high = fitted.simulate_interval(u, y[:warm_up])
    chosen = fitted.candidates_.table.query("chosen")
    return (name, estimator, seed, {
        "rmse": {title: error(*test) for title, test in tests.items()},
        "coverage": float(np.mean(((low <= y) & (y <= high))[warm_up:])),
        "families": " + ".join(sorted(set(chosen["family"]))),
        "cpu_seconds": seconds,
    })  # fmt: skip


def first_scores(runs: dict[str, dict]) -> list[float]:
    return [next(iter(run["rmse"].values())) for run in runs.values()]


def headline(auto: dict[str, dict], others: dict[str, dict], plants: dict[str, dict]) -> str:
    scores = {name: first_scores(runs) for name, runs in auto.items()}
    coverages = [median(run["coverage"] for run in runs.values()) for runs in auto.values()]
    rows = []
    for title, found in ({"`QAuto()`": auto} | others).items():
        if ratios := [ratio for name in found if name in plants for ratio in first_scores(found[name])]:
            what = f"{title} ÷ linear ARX on {len(found.keys() & plants)} plants, {len(ratios)} fits"
            rows.append([what, f"mean {figure(geometric_mean(ratios))}, worst {figure(max(ratios))}"])
    steady = sum(max(own) <= 1.25 * min(own) for own in scores.values())
    rows += [
        ["Records whose worst seed is within 1.25 times the best", f"{steady} of {len(auto)}"],
        ["Records whose 95% interval covers 90 to 99%", f"{sum(0.9 <= c <= 0.99 for c in coverages)} of {len(auto)}"],
        ["Records whose 95% interval covers less than 90%", f"{sum(c < 0.9 for c in coverages)} of {len(auto)}"],
    ]
    return markdown(["Measure", "Result"], rows)


def page(results: dict[str, dict], plants: dict[str, dict]) -> str:
    auto, hidden, narx, compact = (
        {name: found[each] for name, found in results.items() if each in found} for each in ESTIMATORS
    )
    every = [
        [
            name,
            " / ".join(map(figure, first_scores(runs))),
            " / ".join(map(figure, first_scores(compact.get(name, {})))),
            " / ".join(map(figure, first_scores(narx.get(name, {})))),
            f"{median(run['coverage'] for run in runs.values()):.1%}",
            next(iter(runs.values()))["families"],
            round(median(run["cpu_seconds"] for run in runs.values())),
        ]
        for name, runs in auto.items()
    ]
    states = [
        [name, ORDERS.get(name), title, " / ".join(figure(run["rmse"][title]) for run in runs.values())]
        for name, runs in hidden.items()
        for title in next(iter(runs.values()))["rmse"]
        if title != "ratio"
    ]
    published = "\n".join(f"- {name}: {text}" for name, text in PUBLISHED.items())
    return f"""# The default fits on 30 records

Written by `python -m studies.accuracy.defaults`. [The manual](../../../docs/benchmarks.md) gives the method.

{headline(auto, {"`QAuto(compact=True)`": compact, "`QNARX()`": narx}, plants) if auto else "Not run."}

## Each record

The free-run error on its first test, for each seed: over linear ARX's for the 22 plants, and in the units of
[the comparison with other toolboxes](measured.md) for the other eight. The other columns are medians over the seeds,
but for the families, which are the first seed's.

{markdown(["Record", "`QAuto()`", "Compact", "`QNARX()`", "Coverage", "Families chosen", "CPU seconds"], every)}

## `QStateSpace`, with only the order given

{markdown(["Record", "Order", "Test", "RMSE for each seed"], states)}

The best published scores, from Champneys et al., arXiv:2405.10779, unless another source is named:

{published}
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default=os.environ.get("FISCIDS_DATA"), help="the folder of the measured records")
    parser.add_argument("--estimators", nargs="*", choices=ESTIMATORS, help="default: all; none rebuilds the table")
    parser.add_argument("--records", nargs="+")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--jobs", type=int, default=-1, help="fits at a time, each on one core")
    parser.add_argument("--quick", action="store_true", help="one fit of a short simulated record")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    options = parser.parse_args()
    if not (plants := catalogue(options.data)) and not options.quick:
        parser.error("name the folder of the measured records with --data or FISCIDS_DATA; see datasets/README.md")
    names = ["simulated"] if options.quick else [*plants, *BENCHMARKS]
    suited = {"QAuto": names, "QStateSpace": ORDERS, "QNARX": plants, "compact": plants}
    estimators = ESTIMATORS if options.estimators is None else options.estimators
    wanted = product(options.seeds[: 1 if options.quick else None], estimators, options.records or names)
    store = options.out / ("defaults-quick" if options.quick else "defaults")
    store.mkdir(parents=True, exist_ok=True)

    def stored(name: str) -> dict:
        return json.loads(path.read_text()) if (path := store / f"{name}.json").exists() else {}

    fits = [
        joblib.delayed(measure)(name, each, seed, options.data) for seed, each, name in wanted if name in suited[each]
    ]
    for name, estimator, seed, run in joblib.Parallel(1 if options.quick else options.jobs, return_as="generator")(
        fits
    ):
        found = stored(name)
        found[estimator] = dict(sorted((found.get(estimator, {}) | {str(seed): run}).items()))
        write_atomically(store / f"{name}.json", json.dumps(found, indent=1) + "\n")
        print(name, estimator, seed, run, flush=True)
    write_atomically(store.with_suffix(".md"), page({name: stored(name) for name in names}, plants))


if __name__ == "__main__":
    main()
