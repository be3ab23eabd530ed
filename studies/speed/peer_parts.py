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
# A peer may stop at an error this much above its best. We must reach the best itself.
LENIENCY = 1.02


def _run(entry: dict, silverbox: Benchmark, rows: int, quick: bool) -> dict:
    part, method, settings = head(silverbox, rows), entry["method"], entry["settings"]
    run = ours(part, quick, **settings) if method == "fiscids" else launch.run(method, part, settings)
    error = next(iter(run["rmse"].values())) or float("inf")
    return entry | {"rows": rows, "rmse": error, "seconds": run["seconds"], "step_seconds": run["step_seconds"]}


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
    own = [({"method": "fiscids", "title": f"fiscids, N = {N}", "settings": {"n_states": N}}, None) for N in (2, 3)]
    for entry, known in own[: 2 - quick] + _peers(quick):
        runs = [_run(entry, silverbox, count // share, quick) for share in (() if quick else SHARES)]
        runs += [_run(entry, silverbox, count, quick) if known is None else entry | {"rows": count, "rmse": known}]
        table.append({"Toolbox": entry["title"]} | {f"{run['rows']:,} rows": figure(run["rmse"]) for run in runs})
        found += [entry | {"rows": run["rows"], "rmse": run["rmse"]} for run in runs]
    return {"rows": table, "errors": found}


def peers_part(silverbox: Benchmark, errors: list[dict], quick: bool) -> dict:
    """The time to a peer's best test error on the same cores, and the time of a free-run step."""
    rows, steps, points = [], [], {}

    def timed(entry: dict) -> dict:
        if (key := (entry["title"], entry["rows"])) not in points:
            points[key] = _run(entry, silverbox, entry["rows"], quick)
        return points[key]

    def fewest_rows(title: str, goal: float) -> list[dict]:
        return [timed(each) for each in [e for e in errors if e["title"] == title and e["rmse"] <= goal][:1]]

    titles = {each["title"]: each["method"] == "fiscids" for each in errors}
    for title in (title for title, own in titles.items() if not own):
        best = min(each["rmse"] for each in errors if each["title"] == title)
        (peer,), what = fewest_rows(title, LENIENCY * best), f"To the {best:.3g} {silverbox.unit} of {title}"
        reached = [run for name, own in titles.items() if own for run in fewest_rows(name, best) if run["rmse"] <= best]
        if not reached:
            rows.append(missed(what, f"not reached; it took {duration(peer['seconds'])}"))
            continue
        quickest = min(reached, key=lambda each: each["seconds"])
        what += f", on {peer['rows']:,} rows ÷ {quickest['title']}, on {quickest['rows']:,}"
        rows.append(ratio(what, peer["seconds"], quickest["seconds"]))
        steps.append(ratio(f"A free-run step: {title} ÷ fiscids", peer["step_seconds"], quickest["step_seconds"]))
    return {"rows": rows + steps, "points": list(points.values()), "unit": silverbox.unit, "title": silverbox.title}
