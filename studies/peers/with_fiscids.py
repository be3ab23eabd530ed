"""This toolbox. Settings are arguments of their `estimator`, by default `QNARX`, which scales and searches."""

from importlib.metadata import version

import harness
import numpy as np

import fiscids_sysid
from fiscids_sysid.errors import EscapeError

# Names are imported on first use, which must not be timed.
ESTIMATORS = {name: getattr(fiscids_sysid, name, None) for name in ("QNARX", "QStateSpace", "QAuto")}


class Fiscids:
    def __init__(self, u: np.ndarray, y: np.ndarray, settings: dict, earlier: object) -> None:
        settings = dict(settings)
        self.fitted = ESTIMATORS[settings.pop("estimator", "QNARX")](**settings).fit(u, y)
        self.facts = {"backend": self.fitted.result_.backend, "status": self.fitted.result_.status}

    def simulate(self, u: np.ndarray, y_init: np.ndarray) -> np.ndarray:
        try:
            return self.fitted.simulate(u, y_init)
        except EscapeError:
            return np.full((len(u), y_init.shape[1]), np.nan)


if __name__ == "__main__":
    harness.serve(Fiscids, version("fiscids-sysid"))
