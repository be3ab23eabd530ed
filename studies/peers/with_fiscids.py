"""This toolbox. Settings are arguments of `QNARX`, which does its own search and scaling."""

from importlib.metadata import version

import harness
import numpy as np

from fiscids_sysid import QNARX
from fiscids_sysid.errors import EscapeError


class Fiscids:
    def __init__(self, u: np.ndarray, y: np.ndarray, settings: dict, earlier: object) -> None:
        self.narx = narx = QNARX(**settings).fit(u, y)
        self.facts = {"states": narx.model_.n_states, "y_lags": narx.lags_.y, "u_lags": narx.lags_.u}
        self.facts |= {"backend": narx.result_.backend, "status": narx.result_.status}

    def simulate(self, u: np.ndarray, y_init: np.ndarray) -> np.ndarray:
        try:
            return self.narx.simulate(u, y_init)
        except EscapeError:
            return np.full((len(u), y_init.shape[1]), np.nan)


if __name__ == "__main__":
    harness.serve(Fiscids, version("fiscids-sysid"))
