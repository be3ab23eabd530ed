"""Whether the inputs moved enough, and apart from each other."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from fiscids_sysid.assess.experiment.regression import design, solve, unexplained
from fiscids_sysid.model.arrays import Array

# A level may carry this much noise or ripple, as a share of the input's range.
_LEVEL_WIDTH = 0.08
# With 98% of an input explained by the others, its own effect is seven times less certain than it could be.
_OWN_SHARE = 0.02


def two_levels(parts: Sequence[Array]) -> tuple[float, float] | None:
    """Return the two values that an input keeps to, but for noise and a row or two in each change; or None."""
    u = np.concatenate(parts)
    high = u > (u.min() + u.max()) / 2
    if not high.any():
        return None
    levels = float(np.median(u[~high])), float(np.median(u[high]))
    off = u - np.where(high, levels[1], levels[0])
    astray = np.abs(off) > _LEVEL_WIDTH * (levels[1] - levels[0])
    if astray.mean() > 0.02 or (astray[2:] & astray[1:-1] & astray[:-2]).any():
        return None
    # Noise about a level is no excitation, but small steps about it are.
    off = off[~astray]
    steps = off.std() > 0.01 * (levels[1] - levels[0]) and np.mean(np.diff(off) == 0) > 0.7
    return None if steps else levels


def count_changes(parts: Sequence[Array]) -> int | None:
    """Return how often a held input takes a new value, or None if it is not held between its changes."""
    size = float(np.ptp(np.concatenate(parts)))
    count = sum(bool(abs(b[0] - a[-1]) > _LEVEL_WIDTH * size) for a, b in pairwise(parts))
    for u in parts:
        jumps = np.abs(np.diff(u))
        noise = float(np.median(jumps)) if len(jumps) else 0.0
        moved = jumps > max(8 * noise, 1e-3 * size)
        held = np.split(u, np.flatnonzero(moved) + 1) if moved.sum() < 100 else None
        if held is None or max(np.ptp(run) for run in held) > _LEVEL_WIDTH * size:
            return None
        count += int(moved.sum())
    return count


def one_frequency(parts: Sequence[Array]) -> bool:
    """Say whether an input is one sine or one ramp, the same in every experiment."""
    peaks = []
    for u in parts:
        if len(u) < 100:
            return False
        power = np.abs(np.fft.rfft((u - u.mean()) * np.hanning(len(u)))) ** 2
        peak = int(power.argmax())
        time = np.linspace(-1, 1, len(u))
        ramp = unexplained(design(time), u) < 1e-3 * u.var()
        if not ramp and (peak < 3 or power[peak - 2 : peak + 3].sum() < 0.995 * power.sum()):
            return False
        peaks.append(0 if ramp else peak / len(u))
    return bool(np.ptp(peaks) <= 0.1 * max(peaks))


def moving_together(u: Array, own_share: float = _OWN_SHARE) -> tuple[tuple[int, ...], ...]:
    """Return the groups of inputs in which one is nearly a linear function of the others. `u` is standardised."""
    groups: list[set[int]] = []
    if not 1 < u.shape[1] < len(u) / 5:
        return ()
    u = u[:: len(u) // 10_000 + 1]
    for k in range(1, u.shape[1]):
        # Each is set against the independent ones before it, so that a group's coefficients are unique.
        before = [j for j in range(k) if not any(j == max(group) for group in groups)]
        X = design(u[:, before])
        if unexplained(X, u[:, k]) < own_share * u[:, k].var():
            weights = np.abs(solve(X, u[:, k])[:-1])
            groups.append({k, *np.array(before)[weights > 0.1 * weights.max()].tolist()})
    return tuple(tuple(sorted(group)) for group in groups)
