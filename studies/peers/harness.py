"""What every method's worker shares: the job's format, the validated search and the clocks.

A worker runs in its own environment as `python WORKER JOB ANSWER`, so this file needs NumPy alone. A job holds the
training rows and, of each test, the input and the warm-up outputs: no worker can see what it is scored on.

A worker supplies `fit(u, y, settings, earlier)`, which returns a model with `simulate(u, y_init)`. `earlier` is None,
or the model that the search fitted with the same settings on fewer rows.
"""

import itertools
import json
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

Settings = dict[str, Any]
Fit = Callable[[np.ndarray, np.ndarray, Settings, Any], Any]

FAILURES = (ValueError, ArithmeticError, RuntimeError)
SHORT = 5_000
SEARCH_ROWS = 12_000


class Standardised:
    """A model fitted on signals of zero mean and unit variance, unless the setting `standardise` is false."""

    def __init__(self, fit: Fit, u: np.ndarray, y: np.ndarray, settings: Settings, earlier: Any = None) -> None:
        wanted = settings.get("standardise", True)
        own = (u.mean(axis=0), u.std(axis=0), y.mean(axis=0), y.std(axis=0)) if wanted else (0, 1, 0, 1)
        self.scaling = u0, su, y0, sy = earlier.scaling if earlier else own
        self.model = fit((u - u0) / su, (y - y0) / sy, settings, earlier and earlier.model)

    def simulate(self, u: np.ndarray, y_init: np.ndarray) -> np.ndarray:
        u0, su, y0, sy = self.scaling
        y = np.asarray(self.model.simulate((u - u0) / su, (y_init - y0) / sy))
        # Some toolboxes stop or clip a runaway at a huge finite value.
        return y0 + sy * np.where(np.abs(y) < 1e9, y, np.nan)


def free_run_error(model: Any, u: np.ndarray, y: np.ndarray, warm_up: int) -> float:
    error = float(np.sqrt(np.mean((model.simulate(u, y[:warm_up]) - y)[warm_up:] ** 2)))
    return error if math.isfinite(error) else math.inf


def folds(rows: int) -> list[tuple[slice, slice]]:
    """Return (fitted, held out) rows: the last quarter is held out and, on a short record, the first one too."""
    quarter = rows // 4
    if rows < SHORT:
        return [(slice(quarter, rows), slice(quarter)), (slice(rows - quarter), slice(rows - quarter, rows))]
    return [(slice(min(rows - quarter, SEARCH_ROWS)), slice(rows - min(quarter, SEARCH_ROWS), rows))]


@dataclass(frozen=True)
class Space:
    """A method's settings: each one's values in order, where to start, and those that cost too much to try on all."""

    grid: dict[str, list]
    starts: list[Settings]
    costly: Settings = field(default_factory=dict)

    def proposals(self, tried: list, late: bool) -> Iterator[Settings]:
        """Yield the starts; then, best first, neighbours on the grid or, if `late`, the costly form of each."""
        yield from self.starts
        if late:
            # Equal errors mean one model, as when more terms are asked for than exist.
            yield from (known | self.costly for known in {error: known for error, known, _ in tried}.values())
        for (_, known, _), shift, (name, values) in itertools.product(tried, (1, -1), self.grid.items()):
            if 0 <= (index := values.index(known[name]) + shift) < len(values):
                yield known | {name: values[index]} | {key: False for key in self.costly if not late}


def search(fit: Fit, space: Space, job: dict, u: np.ndarray, y: np.ndarray) -> list:
    """Try the space's proposals until the CPU budget ends. Its last two thirds are for the costly settings.

    Returns (held-out free-run error, settings, model), best first.
    """
    tried: list[tuple[float, Settings, Any]] = []
    begun = time.process_time()
    while (spent := time.process_time() - begun) < job["budget"] or len(tried) < len(space.starts):
        seen = [settings for _, settings, _ in tried]
        proposals = space.proposals(tried, late=spent > job["budget"] / 3)
        if (settings := next((near for near in proposals if near not in seen), None)) is None:
            break
        errors, model = [], None
        try:
            for fitted, held in folds(len(y)):
                model = fit(u[fitted], y[fitted], settings, None)
                errors.append(free_run_error(model, u[held], y[held], job["warm_up"]))
                if math.isinf(errors[-1]):
                    break
        except FAILURES as error:
            print(f"{settings}: {error}", file=sys.stderr)
            errors.append(math.inf)
        tried.append((math.hypot(*errors) / len(errors) ** 0.5, settings, model))
        print(f"{tried[-1][0]:.4g} {settings} at {time.process_time():.0f} s", file=sys.stderr)
        tried.sort(key=lambda entry: entry[0])
    return tried


def refit(fit: Fit, settings: Settings, earlier: Any, u: np.ndarray, y: np.ndarray, warm_up: int) -> Any:
    """Fit the winner on all training rows, unless the search's own model simulates them better."""
    try:
        model = fit(u, y, settings, earlier)
    except FAILURES:
        return earlier
    return min((model, earlier), key=lambda candidate: free_run_error(candidate, u, y, warm_up))


def standardised(fit: Fit) -> Fit:
    return lambda u, y, settings, earlier: Standardised(fit, u, y, settings, earlier)


def peak_megabytes() -> float:
    """Return this process's peak resident memory. Linux's `getrusage` would count the parent's too."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) * 1024 / 1e6 for line in lines if line.startswith("VmHWM")), 0.0)


def serve(fit: Fit, version: str, space: Space | None = None) -> None:
    """Answer the job on the command line: fit with its settings, or search if it has none, and simulate its tests."""
    warnings.simplefilter("ignore")
    arrays = dict(np.load(sys.argv[1]))
    job, u, y = json.loads(str(arrays["job"])), arrays["u"], arrays["y"]
    facts: Settings = {"version": version, "settings": job["settings"]}
    wall, cpu = time.perf_counter(), time.process_time()
    if job["settings"] is None:
        tried = search(fit, space, job, u, y)
        _, settings, earlier = tried[0]
        model = refit(fit, settings, earlier, u, y, job["warm_up"])
        facts |= {"settings": settings, "candidates": len(tried), "budget": job["budget"]}
    else:
        model = fit(u, y, job["settings"], None)
    facts |= {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}
    facts |= {"megabytes": peak_megabytes(), **getattr(model, "facts", {})}

    simulations, steps = [], []
    for index in range(job["tests"]):
        wall = time.perf_counter()
        simulations.append(model.simulate(arrays[f"u{index}"], arrays[f"y{index}"]))
        steps.append((time.perf_counter() - wall) / len(simulations[-1]))
    facts["step_seconds"] = min(steps)
    np.savez(sys.argv[2], *simulations, facts=json.dumps(facts))
