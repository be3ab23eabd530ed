"""Whether the inputs moved enough, and apart from each other."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from fiscids_sysid.assess.experiment.regression import design, solve, unexplained
from fiscids_sysid.model.arrays import Array

# A level may carry this much noise or ripple, as a share of the input's range; or the second, if it is noise.
_LEVEL_WIDTH, _NOISY_WIDTH = 0.08, 0.2
# An actuator may take this share of the rows to travel between two levels, in a few changes. More of
# them show the plant in between.
_IN_TRANSIT, _MOST_TRANSITS = 0.15, 3
# With 98% of an input explained by the others, its own effect is seven times less certain than it could be.
_OWN_SHARE = 0.02


def two_levels(parts: Sequence[Array]) -> tuple[float, float] | None:
    """Return the two values that an input keeps to, but for noise and its way from one to the other; or None."""
    u = np.concatenate(parts)
    high = u > (u.min() + u.max()) / 2
    if not high.any():
        return None
    levels = float(np.median(u[~high])), float(np.median(u[high]))
    off = u - np.where(high, levels[1], levels[0])
    if min(high.sum(), (~high).sum()) < 3 and np.median(np.abs(off)) > 0:
        # A spike is no level, and what it dwarfs may be a rich input.
        return None
    gap = levels[1] - levels[0]
    # The median second difference of white noise is 1.65 of its standard deviations, so this is three of them.
    noise = 1.8 * np.median(np.abs(np.diff(u, 2))) if len(u) > 2 else 0.0
    astray = np.abs(off) > np.clip(noise, _LEVEL_WIDTH * gap, _NOISY_WIDTH * gap)
    if astray.mean() > _IN_TRANSIT:
        return None
    runs = np.flatnonzero(np.diff(astray, prepend=False, append=False)).reshape(-1, 2)
    transits = [(first, end) for first, end in runs if end - first > 2]
    if astray.sum() - sum(end - first for first, end in transits) > 0.02 * len(u) or len(transits) > _MOST_TRANSITS:
        return None
    if not all(_travels(u[max(first - 1, 0) : end + 1], gap) for first, end in transits):
        return None
    # Noise about a level is no excitation, but small steps about it are.
    off = off[~astray]
    steps = off.std() > 0.01 * gap and np.mean(np.diff(off) == 0) > 0.7
    return None if steps else levels


def _travels(u: Array, gap: float) -> bool:
    """Say whether these rows go from one level to the other, and rest nowhere on the way."""
    net = u[-1] - u[0]
    return bool(abs(net) > gap / 2 and np.median(np.diff(u)) / net > 0.3 / len(u))


def count_changes(parts: Sequence[Array], levels: tuple[float, float] | None) -> int | None:
    """Return how often a held input takes a new value, or None if it is not held between its changes."""
    if levels:
        share = (np.concatenate(parts) - levels[0]) / (levels[1] - levels[0])
        return int(np.count_nonzero(np.diff(share[np.abs(share - 0.5) > 0.25] > 0.5)))
    size = float(np.ptp(np.concatenate(parts)))
    count = sum(bool(abs(b[0] - a[-1]) > _LEVEL_WIDTH * size) for a, b in pairwise(parts))
    for u in parts:
        jumps = np.abs(np.diff(u))
        noise = float(np.median(jumps)) if len(jumps) else 0.0
        moved = jumps > max(8 * noise, 1e-3 * size)
        held = np.split(u, np.flatnonzero(moved) + 1) if moved.sum() < 100 else None
        if held is None or max(np.ptp(run) for run in held) > _LEVEL_WIDTH * size:
            return None
        # An actuator may take several rows over one change.
        way = np.sign(np.diff(u)) * moved
        count += int(np.sum(moved & (np.diff(way, prepend=0) != 0)))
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
