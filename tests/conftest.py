import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from scipy.integrate import solve_ivp

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(os.environ.get("FISCIDS_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the measured records are not part of the project; set FISCIDS_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def dop853():
    """Return what integrates a model's own F, h and z0 with SciPy, as (rows, m)."""

    def outputs(model, X):
        left, right = np.triu_indices(model.n_states + 1)

        def rate(_, z, field):
            w = np.append(1, z)
            return field @ (w[left] * w[right])

        fields = np.tensordot((np.asarray(X) - model.centre) @ model.scaling.T, model.coefficients, 1)
        runs = [solve_ivp(rate, (0, 1), model.z0, "DOP853", args=(field,), rtol=1e-13, atol=1e-14) for field in fields]
        return model.offset + np.array([run.y[:, -1] for run in runs]) @ model.readout.T

    return outputs
