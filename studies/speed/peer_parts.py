"""The time to each peer's best Silverbox error, with each toolbox on the number of rows that suits it.

The part `rows` finds the errors, and needs no idle machine. The part `peers` then times the fits that it points to.
"""

import json
from pathlib import Path

from fiscids_sysid.data.benchmarks import Benchmark
from studies.peers import launch
from studies.peers.tables import duration, figure, missed, ratio
from studies.speed.fit_parts import head, ours

SEARCHED = Path(__file__).parents[1] / "accuracy" / "results" / "measured" / "silverbox.json"
SHARES = (32, 16, 8, 4)
# A peer is also timed on the fewest rows that bring it this near its best.
LENIENCY = 1.02


def _run(entry: dict, silverbox: Benchmark, rows: int, quick: bool) -> dict:
    part, method, settings = head(silverbox, rows), entry["method"], entry["settings"]
    run = ours(part, quick, **settings) if method == "fiscids" else launch.run(method, part, settings)
    error = next(iter(run["rmse"].values())) or float("inf")
    return entry | {"rows": rows, "rmse": error, "seconds": run["seconds"], "step_seconds": run["step_seconds"]}


def _own(N: int) -> dict:
    return {"method": "fiscids", "title": f"fiscids, N = {N}", "settings": {"n_states": N}}


def _peers(quick: bool) -> list[tuple[dict, float | None]]:
    """Return each peer with its settings, and its error on all the rows where the accuracy study has that."""
    if quick:
        settings = {"y_lags": 2, "u_lags": 2, "feedthrough": True}
        return [({"method": "arx", "title": "Linear ARX", "settings": settings}, None)]
    runs = {name: own[0] for name, own in json.loads(SEARCHED.read_bytes())["runs"].items()}
    titles = {name: launch.TITLES[name] for name in launch.PEERS} | {"fastcan-fixed": "fastcan, fixed"}
    entries = [
        {"method": n.removesuffix("-fixed"), "title": t, "settings": runs[n]["settings"]} for n, t in titles.items()
    ]
    return [(entry, runs[name]["rmse"]["multisine"]) for entry, name in zip(entries, titles, strict=True)]


def rows_part(silverbox: Benchmark, quick: bool) -> dict:
    """Free-run RMSE on the multisine test, after a fit to the first so many training rows."""
    count, found, table = len(silverbox.train.y), [], []
    own = [(_own(N), None) for N in (2, 3)]
    for entry, known in own[: 2 - quick] + _peers(quick):
        runs = [_run(entry, silverbox, count // share, quick) for share in (() if quick else SHARES)]
        runs += [_run(entry, silverbox, count, quick) if known is None else entry | {"rows": count, "rmse": known}]
        table.append({"Toolbox": entry["title"]} | {f"{run['rows']:,} rows": figure(run["rmse"]) for run in runs})
        found += [entry | {"rows": run["rows"], "rmse": run["rmse"]} for run in runs]
    return {"rows": table, "errors": found}


def peers_part(silverbox: Benchmark, errors: list[dict], quick: bool) -> dict:
    """The time to a peer's best test error on the same cores, and the time of a free-run step."""
    count, rows, steps, points = len(silverbox.train.y), [], [], []
    # Our fits are short, so their errors are found afresh.
    own = [_run(_own(2), silverbox, count // share, quick) for share in ((1,) if quick else (*SHARES, 2, 1))]
    for title in dict.fromkeys(each["title"] for each in errors if each["method"] != "fiscids"):
        entries = [each for each in errors if each["title"] == title]
        best = min(entries, key=lambda each: each["rmse"])
        near = next(each for each in entries if each["rmse"] <= LENIENCY * best["rmse"])
        for entry, name in [(best, "its best"), (near, "within 2% of that")][: 1 + (near is not best)]:
            points.append(peer := _run(entry, silverbox, entry["rows"], quick))
            goal = min(entry["rmse"], peer["rmse"])
            what = f"To {goal:.4g} {silverbox.unit}, {name}: {title}, on {peer['rows']:,} rows"
            if (run := next((each for each in own if each["rmse"] <= goal), None)) is None:
                rows.append(missed(what, f"not reached; it took {duration(peer['seconds'])}"))
            else:
                rows.append(ratio(f"{what} ÷ fiscids, on {run['rows']:,}", peer["seconds"], run["seconds"]))
        steps.append(ratio(f"A free-run step: {title} ÷ fiscids", peer["step_seconds"], own[-1]["step_seconds"]))
    return {"rows": rows + steps, "points": own + points, "unit": silverbox.unit, "title": silverbox.title}
