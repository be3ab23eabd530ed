"""Linear ARX by least squares, with an intercept."""

import harness
import numpy as np

LAGS = [1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20]
GRID = {"y_lags": LAGS, "u_lags": LAGS, "feedthrough": [False, True]}
STARTS = [{"y_lags": lags, "u_lags": lags, "feedthrough": True} for lags in LAGS]


class Arx:
    def __init__(self, u: np.ndarray, y: np.ndarray, settings: dict, earlier: object) -> None:
        self.u_lags = range(0 if settings["feedthrough"] else 1, settings["u_lags"] + 1)
        self.order = settings["y_lags"]
        first = max(self.order, settings["u_lags"])
        past = [y[first - lag : len(y) - lag] for lag in range(self.order, 0, -1)]
        theta = np.linalg.lstsq(np.hstack([*past, self.forcing(u, first)]), y[first:])[0]
        self.feedback, self.gain = np.split(theta, [self.order * y.shape[1]])

    def forcing(self, u: np.ndarray, first: int) -> np.ndarray:
        return np.hstack([*(u[first - lag : len(u) - lag] for lag in self.u_lags), np.ones((len(u) - first, 1))])

    def simulate(self, u: np.ndarray, y_init: np.ndarray) -> np.ndarray:
        y = np.vstack([y_init, self.forcing(u, len(y_init)) @ self.gain])
        for row in range(len(y_init), len(y)):
            y[row] += y[row - self.order : row].ravel() @ self.feedback
        return y


if __name__ == "__main__":
    harness.serve(harness.standardised(Arx), f"NumPy {np.__version__}", harness.Space(GRID, STARTS))
