"""Run one method on one benchmark, in a process of its own.

As a command, `python studies/peers/launch.py` makes an environment for each peer from its requirement file, in
.venv-peers/ or in the folder that FISCIDS_PEERS names.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from fiscids_sysid.data.benchmarks import Benchmark, Split
from fiscids_sysid.data.plants import PLANTS

HERE = Path(__file__).resolve().parent
ENVIRONMENTS = Path(os.environ.get("FISCIDS_PEERS", HERE.parents[1] / ".venv-peers"))
PEERS = ("sysidentpy", "fastcan", "jax-sysid")
TITLES = {
    "fiscids": "fiscids",
    "arx": "Linear ARX",
    "sysidentpy": "SysIdentPy",
    "fastcan": "fastcan",
    "jax-sysid": "jax-sysid",
}
FASTCAN_FIXED = {"lags": 3, "terms": 25, "degree": 3, "standardise": False, "multi_step": True, "evaluations": 200}


def simulated(rows: int, test_rows: int = 400) -> Benchmark:
    """Return a record of any length: a Duffing oscillator with little noise."""
    train, test = (PLANTS["duffing"].record(n, 0.002, seed, amplitude=0.5) for seed, n in enumerate((rows, test_rows)))
    return Benchmark("Simulated Duffing", Split(train.u, train.y), {"test": Split(test.u, test.y)}, warm_up=20)


def interpreter(method: str) -> Path:
    if method not in PEERS:
        return Path(sys.executable)
    path = ENVIRONMENTS / method / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not path.exists():
        raise SystemExit(f"error: {method} has no environment in {ENVIRONMENTS}. Run: python studies/peers/launch.py")
    return path


def supervise(command: list, *, one_core: bool = False, environment: dict[str, str] | None = None) -> float:
    """Run a command to its end. Returns the peak, in MB, of the resident memory of it and its children together."""
    threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} if one_core else {}
    peak = 0
    with psutil.Popen(command, env={**os.environ, **threads, **(environment or {})}, stdout=sys.stderr) as process:
        if one_core and hasattr(process, "cpu_affinity"):
            process.cpu_affinity(process.cpu_affinity()[-1:])
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children(recursive=True))))
                # Each look takes CPU from the fit. The worker reports its own exact peak as well.
                process.wait(1.0)
    if process.returncode:
        raise SystemExit(f"error: {Path(command[1]).name} ended with status {process.returncode}.")
    return peak / 1e6


def run(
    method: str,
    benchmark: Benchmark,
    settings: dict | None = None,
    *,
    budget: float = 0.0,
    one_core: bool = False,
    environment: dict[str, str] | None = None,
) -> dict[str, Any]:
    """Fit with `settings`, or search for `budget` CPU seconds. Returns scores (None for a runaway), times and memory.

    Each test is also simulated with its input doubled, to see whether the model stays finite.
    """
    tests = [(gain * test.u, test.y[: benchmark.warm_up]) for gain in (1, 2) for test in benchmark.tests.values()]
    arrays = {"u": benchmark.train.u, "y": benchmark.train.y}
    for index, (u, y_init) in enumerate(tests):
        arrays |= {f"u{index}": u, f"y{index}": y_init}
    job = {"settings": settings, "budget": budget, "warm_up": benchmark.warm_up, "tests": len(tests)}
    worker = HERE / f"with_{method.replace('-', '_')}.py"
    with tempfile.TemporaryDirectory() as folder:
        question, answer = Path(folder, "job.npz"), Path(folder, "answer.npz")
        np.savez(question, job=json.dumps(job), **arrays)
        peak = supervise([interpreter(method), worker, question, answer], one_core=one_core, environment=environment)
        with np.load(answer) as saved:
            facts = json.loads(str(saved["facts"]))
            runs = [saved[f"arr_{index}"] for index in range(len(tests))]
    scores = {test: benchmark.rmse(test, run) for test, run in zip(benchmark.tests, runs, strict=False)}
    return facts | {
        "rmse": {test: score if np.isfinite(score) else None for test, score in scores.items()},
        "finite_doubled": all(bool(np.isfinite(run).all()) for run in runs[len(scores) :]),
        "megabytes": max(peak, facts["megabytes"]),
    }


if __name__ == "__main__":
    for peer in PEERS:
        if not (ENVIRONMENTS / peer / "pyvenv.cfg").exists():
            venv.create(ENVIRONMENTS / peer, with_pip=True)
        requirements = HERE / f"requirements-{peer}.txt"
        subprocess.run([interpreter(peer), "-m", "pip", "install", "--quiet", "-r", requirements], check=True)
