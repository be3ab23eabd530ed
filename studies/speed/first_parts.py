"""What a new user waits for: the first command, and a fit with no compiler. Each is timed beside release 0.1.0.

`release` is a folder with that release's source. It compiles with g++, so it alone is left its PATH.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

from fiscids_sysid.data.benchmarks import Benchmark
from studies.peers.tables import duration, missed, note, ratio
from studies.speed.fit_parts import head, ours
from studies.speed.solver_parts import solved_by_both

ROOT = Path(__file__).parents[2]
# The program of `solved_by_both`, in the release's names.
RELEASED_IPOPT = """
from speed_solver import *
settings = Settings(Objective(ridge=1e-2), Integrator(4, 2), iterations=1000, tolerance=1e-9, integration=None)
task = problem(2000, 2)
with threadpool_limits(1):
    task = task.with_family(replace(task.family, start=solve(task, replace(settings, iterations=8)).parameters))
    begun = time.perf_counter()
    cost = solve_ipopt(task, settings).cost
print([time.perf_counter() - begun, float(cost)])
"""


def _environment(source: Path, cache: str) -> dict[str, str]:
    return {"PYTHONPATH": str(source), "FISCIDS_CACHE": cache} | ({"PATH": ""} if source == ROOT else {})


def _command_seconds(source: Path, command: str, quick: bool) -> list[float]:
    """Return the time of the whole process, from an empty cache and then from a filled one."""
    line = [sys.executable, "-m", "fiscids_sysid.cli", command, ROOT / "datasets" / "duffing.csv"]
    line += ["--input", "u", "--output", "y", "--save", "model.json", "--report", "report.html"]
    line += ["--states", "1", "--y-lags", "1", "--u-lags", "1"] * quick
    with tempfile.TemporaryDirectory() as folder:
        environment, ticks = os.environ | _environment(source, folder), [time.perf_counter()]
        for _ in range(2 - quick):
            subprocess.run(line, cwd=folder, env=environment, check=True, capture_output=True)
            ticks.append(time.perf_counter())
    return [after - before for before, after in pairwise(ticks)]


def first_part(release: Path | None, quick: bool) -> dict:
    """The first command on 2,000 rows, with its search, model file and report."""
    before, rows = _command_seconds(release, "fit", quick) if release else None, []
    for command in ("fit", "identify")[: 2 - quick]:
        for k, seconds in enumerate(_command_seconds(ROOT, command, quick)):
            what = f"`fiscids {command}`, {('empty', 'filled')[k]} cache"
            rows.append(ratio(f"{what} ÷ the release's `fit`", seconds, before[k]) if before else note(what, seconds))
    return {"rows": rows}


def compiler_part(silverbox: Benchmark, release: Path | None, quick: bool) -> dict:
    """An output-error fit with N = 2 and given lags, with nothing on the PATH."""
    whole, runs, rows = head(silverbox, len(silverbox.train.y)), [], []
    for source in filter(None, (ROOT, release)):
        with tempfile.TemporaryDirectory() as cache:
            runs.append([ours(whole, quick, _environment(source, cache)) for _ in range(2 - quick)])
    for state, own, *other in zip(("an empty", "a filled"), *runs, strict=False):
        what = f"With {state} cache"
        if other and other[0]["backend"] != "compiled":
            rows.append(missed(what, f"{duration(own['seconds'])}; the release found no compiler"))
        elif other:
            rows.append(ratio(f"{what} ÷ the release with g++", own["seconds"], other[0]["seconds"]))
        else:
            rows.append(note(what, own["seconds"]))
    return {"rows": rows}


def ipopt_part(release: Path | None, quick: bool) -> dict:
    """The two solvers on one program from one start, on one thread. IPOPT is stopped after 40 s."""
    count, rows = 100 if quick else 2000, []
    for n_states in (1,) if quick else (1, 2):
        (fast, least), (slow, cost) = solved_by_both(count, n_states)
        what = f"N = {n_states}, {count:,} samples"
        rows.append(ratio(f"{what}: IPOPT ÷ Gauss-Newton; {_agreement(cost, least)}", slow, fast))
    if release and not quick:
        line, environment = [sys.executable, "-c", RELEASED_IPOPT], os.environ | {"PYTHONPATH": str(release)}
        done = subprocess.run(line, cwd=release / "studies", env=environment, check=True, capture_output=True)
        seconds, released = json.loads(done.stdout)
        rows.append(ratio(f"{what}: the release's IPOPT ÷ IPOPT; {_agreement(released, cost)}", seconds, slow))
    return {"rows": rows}


def _agreement(first: float, second: float) -> str:
    gap = first / second - 1
    return (
        "the same cost" if abs(gap) < 1e-6 else f"the first's cost is {abs(gap):.1e} {'higher' if gap > 0 else 'lower'}"
    )
