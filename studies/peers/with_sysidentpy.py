"""SysIdentPy's polynomial NARX by FROLS, with plain or extended least squares. It fits one model an output."""

import math
from importlib.metadata import version

import harness
import numpy as np
from sysidentpy.basis_function import Polynomial
from sysidentpy.model_structure_selection import FROLS
from sysidentpy.parameter_estimation import LeastSquares

GRID = {
    "lags": [1, 2, 3, 4, 5, 6, 8, 10, 12, 16],
    "terms": [3, 5, 8, 12, 18, 25, 35, 50],
    "degree": [1, 2, 3],
    "standardise": [False, True],
    "feedthrough": [False, True],
    "unbiased": [False, True],
}
STARTS = [
    {"lags": lags, "terms": terms, "degree": degree, "standardise": standardise, "feedthrough": True, "unbiased": False}
    for lags, terms, degree, standardise in [(3, 25, 3, False), (2, 8, 1, True), (8, 18, 1, True), (5, 12, 2, True)]
]
# The table of candidate terms is dense, so the fit takes as many rows as keep it to this size.
MOST_CELLS = 40_000_000


class Frols:
    def __init__(self, u: np.ndarray, y: np.ndarray, settings: dict, earlier: object) -> None:
        self.feedthrough, lags, degree = settings["feedthrough"], settings["lags"], settings["degree"]
        u_lags = list(range(1, lags + self.feedthrough + 1))
        pool = math.comb(len(u_lags) * u.shape[1] + lags + degree, degree)
        if pool > 10_000:
            raise ValueError(f"{pool} candidate terms are too many")
        rows = MOST_CELLS // pool
        self.models = [
            FROLS(
                ylag=lags,
                xlag=u_lags if u.shape[1] == 1 else [u_lags] * u.shape[1],
                order_selection=False,
                n_terms=min(settings["terms"], pool),
                basis_function=Polynomial(degree),
                estimator=LeastSquares(unbiased=settings["unbiased"]),
            ).fit(X=self.advanced(u)[:rows], y=column[:rows, None])
            for column in y.T
        ]

    def advanced(self, u: np.ndarray) -> np.ndarray:
        """Its input lags start at 1, so direct feed-through needs the input a sample early."""
        return np.vstack([u[1:], u[-1:]]) if self.feedthrough else u

    def simulate(self, u: np.ndarray, y_init: np.ndarray) -> np.ndarray:
        skipped = len(y_init) - self.models[0].max_lag
        runs = [
            model.predict(X=self.advanced(u)[skipped:], y=column[skipped:, None])
            for model, column in zip(self.models, y_init.T, strict=True)
        ]
        return np.vstack([y_init[:skipped], np.hstack(runs)])


if __name__ == "__main__":
    harness.serve(harness.standardised(Frols), version("sysidentpy"), harness.Space(GRID, STARTS))
