"""The parts of speed.py that time whole fits. Each fit runs in a new process, with its kernels already in the cache."""

import json
import tempfile
from dataclasses import replace
from pathlib import Path

from fiscids_sysid import QNARX
from fiscids_sysid.data.benchmarks import Benchmark, Split
from studies.peers import launch
from studies.peers.tables import duration, footprint, missed, note, ratio

GIVEN = {"n_states": 2, "y_lags": 2, "u_lags": [0, 1, 2], "random_state": 0}
HASTY = {"n_starts": 1, "max_iterations": 5, "n_jobs": 1}
OBJECTIVES = ("one-step", "simulation")
SEARCHED = Path(__file__).parents[1] / "accuracy" / "results" / "measured" / "silverbox.json"


def head(benchmark: Benchmark, rows: int) -> Benchmark:
    """Return the benchmark with its first training rows and its first test only."""
    train = Split(benchmark.train.u[:rows], benchmark.train.y[:rows])
    return replace(benchmark, train=train, tests=dict([next(iter(benchmark.tests.items()))]))


def ours(benchmark: Benchmark, quick: bool, environment: dict[str, str] | None = None, **changes: object) -> dict:
    settings = GIVEN | changes | (HASTY if quick else {})
    if environment is None and not quick:
        QNARX(**settings | {"max_iterations": 1}).fit(benchmark.train.u[:1000], benchmark.train.y[:1000])
    return launch.run("fiscids", benchmark, settings, environment=environment)


def point(method: str, label: str, benchmark: Benchmark, run: dict) -> dict:
    error = next(iter(run["rmse"].values()))
    facts = {"seconds": run["seconds"], "step_seconds": run["step_seconds"], "rmse": error}
    return {"method": method, "label": label, "rows": len(benchmark.train.y), **facts}


def peers_part(silverbox: Benchmark, quick: bool) -> dict:
    """Time to a peer's test error on the same cores, and the time of a free-run step. Ratios use all training rows."""
    count = len(silverbox.train.y)
    whole, eighth = head(silverbox, count), head(silverbox, count // 8)
    if quick:
        peers = [("arx", {"y_lags": 2, "u_lags": 2, "feedthrough": True}, [whole])]
    else:
        searched = {method: runs[0]["settings"] for method, runs in json.loads(SEARCHED.read_text())["runs"].items()}
        peers = [
            ("fastcan", launch.FASTCAN_FIXED, [whole, eighth]),
            # These two workers cap their own work, so fewer rows would hardly shorten their fits.
            ("sysidentpy", searched["sysidentpy"], [whole]),
            ("jax-sysid", searched["jax-sysid"], [whole]),
        ]
    points = [
        point(
            "fiscids", f"N = {n_states}, {objective}", part, ours(part, quick, n_states=n_states, objective=objective)
        )
        for part in ([whole] if quick else [whole, eighth])
        for n_states in ([2] if quick else [2, 3])
        for objective in OBJECTIVES[quick:]
    ]
    own, rows, steps = [each for each in points if each["rows"] == count], [], []
    for method, settings, parts in peers:
        runs = [point(method, "", part, launch.run(method, part, settings)) for part in parts]
        points += runs
        peer, name = runs[0], launch.TITLES[method]
        what = f"To {name}'s {peer['rmse'] or float('inf'):.3g} {silverbox.unit}"
        as_good = [each for each in own if each["rmse"] and each["rmse"] <= (peer["rmse"] or float("inf"))]
        if not as_good:
            rows.append(missed(what, f"not reached; {name} took {duration(peer['seconds'])}"))
            as_good = own
        best = min(as_good, key=lambda each: each["seconds"])
        if as_good is not own:
            what += f": {name} ÷ fiscids ({best['label']}, {best['rmse']:.3g} {silverbox.unit})"
            rows.append(ratio(what, peer["seconds"], best["seconds"]))
        steps.append(ratio(f"A free-run step: {name} ÷ fiscids", peer["step_seconds"], best["step_seconds"]))
    return {"rows": rows + steps, "points": points, "unit": silverbox.unit, "title": silverbox.title}


def compiler_part(silverbox: Benchmark, quick: bool) -> dict:
    """The fit with N = 2 and given lags: memory, and first-use compilation."""
    whole, rows = head(silverbox, len(silverbox.train.y)), []
    for objective in OBJECTIVES[: 2 - quick]:
        with tempfile.TemporaryDirectory() as cache:
            first, again = (ours(whole, quick, {"FISCIDS_CACHE": cache}, objective=objective) for _ in range(2))
        rows += [
            footprint(f"{objective}: time and peak memory", again),
            note(f"{objective}: first-use compilation", first["seconds"] - again["seconds"]),
        ]
    return {"rows": rows}


def scale_part(quick: bool) -> dict:
    """Growth with the number of rows on a simulated Duffing oscillator, for N = 2 and 5 regressors."""
    few, many = (300, 3000) if quick else (100_000, 1_000_000)
    long, rows = launch.simulated(many, test_rows=1000), []
    for objective in OBJECTIVES[: 2 - quick]:
        small, large = (ours(head(long, count), quick, objective=objective) for count in (few, many))
        rows += [
            ratio(f"{objective}: {many:,} rows ÷ {few:,}", large["seconds"], small["seconds"]),
            footprint(f"{objective}: {many:,} rows", large),
        ]
    return {"rows": rows}


def large_part(quick: bool) -> dict:
    """A large full model, fitted on one-step error."""
    count, n_states, lags = (300, 2, 2) if quick else (20_000, 8, 5)
    settings = {"n_states": n_states, "y_lags": lags, "u_lags": lags, "structure": "full", "objective": "one-step"}
    run = ours(launch.simulated(count, test_rows=1000), quick, **settings)
    return {"rows": [footprint(f"N = {run['states']}, {2 * lags} regressors, {count:,} rows ({run['status']})", run)]}
