"""What the control studies share: the three plants' tasks, the identification, and the writing of a table."""

import argparse
import logging
import warnings
from dataclasses import dataclass
from pathlib import Path

import casadi as ca
import numpy as np

from fiscids_sysid import QNARX, GuardWarning, control
from fiscids_sysid.data.plants import PLANTS
from fiscids_sysid.files import write_atomically

ROWS = 3000
NOISE = 0.01
HORIZON = 20
CHANGES = 6
N_STATES = 3
# Each plant has two states for each measured output.
LAGS = 2
# The set points are drawn from these ranges, which span most of what the input limits can hold.
SET_POINTS = {"reactor": (0.06, 0.115), "pendulum": (-0.9, 0.9), "four_tanks": (6.0, 20.0)}


@dataclass
class Task:
    """Track random set points on one plant. Every controller gets the same cost, limits and noise."""

    name: str

    def __post_init__(self):
        self.plant = plant = PLANTS[self.name]
        self.record = plant.record(ROWS, NOISE)
        self.u_range = np.transpose(plant.input_limits)
        self.y_range = np.array([self.record.y.min(axis=0), self.record.y.max(axis=0)])
        u_half, self.y_half = (np.diff(bounds, axis=0)[0] / 2 for bounds in (self.u_range, self.y_range))
        self.cost = control.Cost(output=1 / self.y_half**2, rate=0.1 / u_half**2)
        self.limits = control.Limits(*self.u_range)
        self.truth = self.physical(plant.to_casadi())

    def physical(self, step):
        plant = self.plant
        names = plant.input_names, plant.output_names
        return control.StateSpace(
            step, plant.x_rest, plant.u_rest, plant.sample_time, *names, self.u_range, self.y_range
        )

    def set_points(self, count, seed):
        return np.random.default_rng(seed).uniform(*SET_POINTS[self.name], (count, len(self.y_half)))

    def fit(self, n_states=N_STATES, lags=LAGS, rows=ROWS):
        narx = QNARX(n_states, lags, lags, structure="full", n_starts=1, sample_time=self.plant.sample_time)
        return narx.set_params(random_state=0, n_jobs=1).fit(self.record.u[:rows], self.record.y[:rows])

    def mpc(self, model, solver="rti", **options):
        return control.MPC(model, HORIZON, self.cost, self.limits, solver=solver, **options)

    def track(self, controller, changes=CHANGES, noisy=True, preview=False):
        """Run on the true plant, with a new set point every 60 samples, which is long enough to settle."""
        noise = noisy * NOISE * self.record.y_true.std(axis=0)
        reference = np.repeat(self.set_points(changes, seed=1), 60, axis=0)
        plant = self.plant
        return control.closed_loop(
            controller, self.truth, plant.x_rest, reference, u0=plant.u_rest, noise=noise, preview=preview
        )

    def offset(self, controller, steps):
        """Return the last error, in half-ranges, with actuators 10% too strong and biased by 5% of their range."""
        plant, wanted = self.plant, self.set_points(1, seed=2)[0]
        x, u = ca.SX.sym("x", len(plant.x_rest)), ca.SX.sym("u", len(plant.u_rest))
        rest = np.array(plant.u_rest)
        acting = rest + 1.1 * (u - rest) + 0.05 * np.diff(self.u_range, axis=0)[0]
        faulty = ca.Function("faulty", [x, u], self.truth.step(x, acting))
        run = control.closed_loop(controller, faulty, plant.x_rest, wanted, steps=steps, u0=plant.u_rest)
        return np.max(np.abs(run.y[-1] - wanted) / self.y_half)


def arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--out", type=Path, default=Path(__file__).parent / "results")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    # The runs record these themselves.
    warnings.simplefilter("ignore", GuardWarning)
    logging.getLogger("fiscids_sysid.control").setLevel(logging.ERROR)
    return options


def write_table(path, header, rows, note):
    lines = [f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows]]
    text = "\n".join([*lines, "", note, ""])
    write_atomically(path, text)
    print(text)
