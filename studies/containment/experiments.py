"""Five plants as equations, the experiment that the studies run on each, and its fit."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from fiscids_sysid import DataWarning, QStateSpace, containment

FOLDER = Path(__file__).parent / "equations"
NAMES = ("pendulum", "reactor", "chemostat", "van_de_vusse", "cart_pole")
RUNS, ROWS = 8, 50
DESIGN = (
    f"The plants are in [equations/](../equations). An experiment is {RUNS} runs of {ROWS} rows, with every state "
    "measured. Each starts at random in the middle half of the domain, under random steps that span the inputs' range."
)


def read(name):
    return containment.ODE.read(FOLDER / f"{name}.txt")


def record(plant, seed, noise=0.0):
    """Return the runs as one frame, with an empty row after each. The noise is a share of each state's spread."""
    rng, states = np.random.default_rng(seed), list(plant.states)
    sides, frames = np.array(plant.domain), []
    for _ in range(RUNS):
        start = sides.mean(axis=1) + np.ptp(sides, axis=1) * rng.uniform(-0.25, 0.25, len(sides))
        holds = [np.repeat(rng.uniform(*side, ROWS), rng.integers(2, 10, ROWS))[:ROWS] for side in sides[len(states) :]]
        frames.append(plant.simulate(np.column_stack(holds), start[: len(states)]).to_frame().reindex(range(ROWS + 1)))
    frame = pd.concat(frames, ignore_index=True)
    frame[states] += noise * frame[states].std().to_numpy() * rng.standard_normal((len(frame), len(states)))
    return frame.assign(time=plant.sample_time * frame.index)


def fitted(plant, frame, **options):
    estimator = QStateSpace(measured=True, continuous=True, sample_time=plant.sample_time, n_jobs=1, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return estimator.fit(frame[list(plant.inputs)], frame[list(plant.states)])
