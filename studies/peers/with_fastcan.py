"""fastcan's polynomial NARX: terms by canonical correlation, then its multi-step refinement."""

import math
from importlib.metadata import version

import harness
import numpy as np
from fastcan.narx import make_narx

GRID = {
    "lags": [1, 2, 3, 4, 5, 6, 8, 10, 12, 16],
    "terms": [3, 5, 8, 12, 18, 25, 35, 50],
    "degree": [1, 2, 3],
    "standardise": [False, True],
}
STARTS = [
    {"lags": lags, "terms": terms, "degree": degree, "standardise": standardise, "multi_step": False}
    for lags, terms, degree, standardise in [(3, 25, 3, False), (2, 5, 1, True), (8, 18, 1, True), (3, 12, 2, False)]
]
# The table of candidate terms is dense, so they are selected on as many rows as keep it to this size.
MOST_CELLS = 40_000_000


class Fastcan:
    def __init__(self, u: np.ndarray, y: np.ndarray, settings: dict, earlier: object) -> None:
        lags, degree = settings["lags"], settings["degree"]
        pool = math.comb((lags + 1) * u.shape[1] + lags * y.shape[1] + degree, degree) - 1
        if pool > 10_000:
            raise ValueError(f"{pool} candidate terms are too many")
        rows = MOST_CELLS // pool
        self.narx = make_narx(u[:rows], y[:rows], min(settings["terms"], pool), lags, degree, verbose=0)
        evaluations = settings.get("evaluations", 40) if len(y) < harness.SHORT else 15
        refinement = {"coef_init": "one_step_ahead", "max_nfev": evaluations} if settings["multi_step"] else {}
        self.narx.fit(u, y, **refinement)

    def simulate(self, u: np.ndarray, y_init: np.ndarray) -> np.ndarray:
        skipped = len(y_init) - self.narx.max_delay_
        return np.vstack([y_init[:skipped], self.narx.predict(u[skipped:], y_init[skipped:])])


if __name__ == "__main__":
    harness.serve(harness.standardised(Fastcan), version("fastcan"), harness.Space(GRID, STARTS, {"multi_step": True}))
