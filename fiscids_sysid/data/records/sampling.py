"""Checking that times are evenly spaced, and resampling where they are not."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fiscids_sysid.data.options import MAX_CELLS
from fiscids_sysid.data.table import counted
from fiscids_sysid.errors import InputError

# In sample times: a longer step is a gap, and any other may be off by JITTER.
GAP = 1.5
JITTER = 0.1
# Resampling bridges a hole of up to this many steps.
BRIDGE = 5
# Gaps at more than this share of the steps, or at so many steps in a row, are another rate and not lost samples.
_MOST_GAPS = 0.25
_LONGEST_RUN = 5
# So many steps of an input do not all fall within repeated times by chance.
_FEWEST_EVENTS = 4


@dataclass(frozen=True, eq=False)
class Sampling:
    """Signals on even steps, with a row of NaN at each gap."""

    values: np.ndarray
    seconds: np.ndarray
    #: The given row that each row is, or is nearest to; -1 at a gap.
    rows: np.ndarray
    sample_time: float | None
    notes: tuple[str, ...] = ()


def split_at_gaps(seconds: np.ndarray, values: np.ndarray, subject: str, place: Callable[[int], str]) -> Sampling:
    """Find the sample time and the gaps. Times that are not evenly spaced otherwise are an error.

    `subject` names the time column and `place` a row, for messages.
    """
    known = np.flatnonzero(np.isfinite(seconds))
    if len(known) < 2:
        return Sampling(values, seconds, np.arange(len(values)), None)
    # A row without a time still takes up a step, if its neighbours' times leave room for it.
    spans, counts = np.diff(seconds[known]), np.diff(known)
    _check_order(spans, subject, lambda step: place(known[step + 1]))
    steps = spans / counts
    typical = _lower_median(steps)
    is_gap = (steps > GAP * typical) | ((counts > 1) & (np.abs(spans - counts * typical) > typical / 2))
    sample_time = _sample_time(seconds[known], counts, is_gap)
    deviation = np.where(is_gap, 0, np.abs(steps / typical - 1))
    uneven = deviation > JITTER
    if _is_rounded(steps[~is_gap], sample_time):
        uneven[:] = False
    if is_gap.sum() > max(_MOST_GAPS * len(steps), 2) or _has_run(is_gap):
        uneven |= is_gap
    if uneven.any():
        step = int(np.argmax(uneven))
        raise InputError(
            f"{subject} is irregular: the step to {place(known[step + 1])} is {steps[step]:.6g} s and the usual one "
            f"{typical:.6g} s ({counted(uneven.sum(), 'such step')}, of {len(steps):,}). Pass --resample {typical:.6g} "
            "to interpolate onto even steps, or --time none if the samples were in fact evenly spaced."
        )
    notes = []
    if deviation.max() > JITTER / 10:
        notes.append(
            f"The steps of {subject} are irregular by up to {deviation.max():.0%} and are taken as even. "
            f"--resample {sample_time:.6g} would interpolate."
        )
    if len(known) < len(seconds):
        first = place(int(np.argmax(np.isnan(seconds))))
        notes.append(
            f"The time is missing from {counted(len(seconds) - len(known), 'row')} of {subject}, the first at {first}. "
            "Such a row is used only if the times on both sides leave one place for it."
        )
        # Nothing says on which side of a gap such a row lies, or how far it is from the first or last time.
        placed = np.isfinite(seconds)
        placed[known[0] : known[-1]] |= np.repeat(~is_gap, counts)
        values = np.where(placed[:, None], values, np.nan)
    gaps = known[1:][is_gap]
    if len(gaps):
        notes.append(
            f"The record is split at {counted(len(gaps), 'gap')} in {subject}. "
            f"The first, of {spans[is_gap][0]:.6g} s, ends at {place(gaps[0])}."
        )
    rows = np.insert(np.arange(len(values)), gaps, -1)
    if len(gaps):
        values, seconds = np.insert(values, gaps, np.nan, axis=0), np.insert(seconds, gaps, np.nan)
    return Sampling(values, seconds, rows, sample_time, tuple(notes))


def even_step(seconds: np.ndarray) -> float | None:
    """Return the step of rising times that are even but for gaps, however many; or None if they are not."""
    steps = np.diff(seconds)
    for usual in (_lower_median(steps), float(np.quantile(steps, 0.1, method="lower"))):
        is_gap = steps > GAP * usual
        step = _sample_time(seconds, np.ones(len(steps)), is_gap)
        level = np.abs(steps[~is_gap] / usual - 1).max() <= JITTER or _is_rounded(steps[~is_gap], step)
        # Many gaps are lost samples only if they leave the others in their places.
        in_place = np.abs(steps / step - np.round(steps / step)).max() <= JITTER and is_gap.mean() < 0.7
        if level and (in_place or is_gap.sum() <= max(_MOST_GAPS * len(steps), 2)):
            return step
    return None


def _lower_median(steps: np.ndarray) -> float:
    return float(np.quantile(steps, 0.5, method="lower"))


def _check_order(spans: np.ndarray, subject: str, place: Callable[[int], str]) -> None:
    if np.mean(spans < 0) > 0.5:
        raise InputError(f"{subject} runs backward, newest first. Pass --resample auto to put the rows in order.")
    if (back := np.flatnonzero(spans < 0)).size:
        raise InputError(
            f"{subject} goes backward by {-spans[back[0]]:.6g} s at {place(back[0])} "
            f"({counted(len(back), 'such step')}). Pass --resample auto, which sorts neighbouring rows and splits the "
            "record where the clock was set back, or choose --rows on one side."
        )
    if (same := np.flatnonzero(spans == 0)).size:
        raise InputError(
            f"{subject} has a repeated time at {place(same[0])} ({counted(len(same), 'repeat')}). Pass --resample auto "
            "to keep one row a time or, if the times are only rounded, --time none with --sample-time."
        )


def _has_run(is_gap: np.ndarray) -> bool:
    return is_gap.sum() >= _LONGEST_RUN and bool(sliding_window_view(is_gap, _LONGEST_RUN).all(axis=1).any())


def _is_rounded(steps: np.ndarray, sample_time: float) -> bool:
    """Tell whether the steps are those of an even clock written with few digits, such as 0.03, 0.04, 0.03."""
    digit = np.ptp(steps)
    if digit == 0 or abs(np.log10(digit) - np.round(np.log10(digit))) > 1e-3:
        return False
    on_digits = np.abs(steps / digit - np.round(steps / digit)).max() < 0.01
    return bool(on_digits and np.abs(np.cumsum(steps - sample_time)).max() < 2 * digit)


def _sample_time(seconds: np.ndarray, counts: np.ndarray, is_gap: np.ndarray) -> float:
    """Return the mean step, with no more digits than the times can tell."""
    spans, counts = np.diff(seconds)[~is_gap], counts[~is_gap]
    mean = spans.sum() / counts.sum()
    noise = np.ptp(spans / counts) + np.spacing(np.abs(seconds).max())
    return _shortest(mean, noise * np.sqrt(1 + is_gap.sum()) / counts.sum() + 1e-12 * mean)


def _shortest(step: float, tolerance: float) -> float:
    """Return the step within `tolerance` that has the fewest digits, as a period or as a rate."""
    for digits in range(1, 17):
        period = float(f"{step:.{digits}g}")
        # A rate such as 30 Hz has to be much the shorter, or it would fit by chance.
        rate = float(f"{1 / step:.{max(digits - 2, 1)}g}")
        for candidate in (period, 1 / rate) if digits > 2 else (period,):
            if abs(candidate - step) <= tolerance:
                return candidate
    return float(step)


def resample(seconds: np.ndarray, values: np.ndarray, step: float | None, subject: str) -> Sampling:
    """Put the signals on even steps, by default of the usual length.

    Rows are sorted. Of those of one time the last is kept if they are a simulator's events, and else their mean. Each
    signal is interpolated linearly; where the new step is longer than the old it is averaged over the step, against
    aliasing. Long holes stay gaps.
    """
    order = np.flatnonzero(np.isfinite(seconds))
    distinct = np.unique(seconds[order])
    if len(distinct) < 2:
        raise InputError(f"{subject} has fewer than two different times, so it cannot be resampled.")
    seconds = _with_events_joined(seconds)
    spans = np.diff(seconds[order])
    if np.mean(spans < 0) > 0.5:
        order, spans = order[::-1], -spans[::-1]
    shuffled = np.mean(spans < 0) > _MOST_GAPS
    rises = np.diff(distinct) if shuffled or not (spans > 0).any() else spans[spans > 0]
    typical = _lower_median(rises)
    step = step or _shortest(typical, 1e-4 * typical + np.spacing(np.abs(distinct).max()))
    bridge = BRIDGE * max(step, typical) * (1 + 1e-6)
    # Sorting across a clock that was set back would interleave two runs.
    restarts = np.flatnonzero((spans < -BRIDGE * typical) & ~shuffled) + 1
    stretches = []
    for run in np.split(order, restarts):
        run = run[np.argsort(seconds[run], kind="stable")]
        stretches += np.split(run, np.flatnonzero(np.diff(seconds[run]) > bridge) + 1)
    sizes = [np.floor(np.ptp(seconds[rows]) / step + 1e-3) + 1 for rows in stretches]
    if sum(sizes) * (values.shape[1] + 2) > MAX_CELLS:
        raise InputError(
            f"steps of {step:g} s would make {sum(sizes):.3g} rows, past the limit of {MAX_CELLS:,} cells. "
            f"The usual step of {subject} is {typical:.6g} s: give --resample a longer one."
        )
    window = step if step > GAP * typical else 0.0
    events = _has_events(seconds[order], values[order])
    parts, gap = [], np.array([[-1] + [np.nan] * (1 + values.shape[1])])
    for rows, size in zip(stretches, sizes, strict=True):
        times, grid = seconds[rows] - seconds[rows[0]], step * np.arange(size)
        signals = [_interpolate(times, signal, grid, window, bridge, events) for signal in values[rows].T]
        nearest = rows[np.rint(np.interp(grid, times, np.arange(len(rows)))).astype(int)]
        parts += [np.column_stack([nearest, seconds[rows[0]] + grid, *signals]), gap]
    whole = np.concatenate(parts[:-1])
    how = "averaging over each step" if window else "linear interpolation"
    note = f"{counted(len(seconds), 'row')} resampled to {int(sum(sizes)):,} by {how}."
    if events:
        note += " Of the rows of one time the last is kept, as after a simulator's event."
    if len(stretches) > 1:
        note += f" The record is split at {counted(len(stretches) - 1, 'long gap')} or restart of the clock."
    return Sampling(whole[:, 2:], whole[:, 1], whole[:, 0].astype(int), step, (note,))


def at_times(seconds: np.ndarray, signal: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return a signal at other times, and whether it was held from row to row.

    It is held if it moves in steps or is logged only now and then, as a command is. Otherwise it is interpolated as in
    `resample`. Before its first time, and in a long hole, it is NaN.
    """
    rows = np.flatnonzero(np.isfinite(seconds) & np.isfinite(signal))
    rows, placed, result = rows[np.argsort(seconds[rows], kind="stable")], np.isfinite(grid), np.full(len(grid), np.nan)
    if not len(rows):
        return result, False
    times, levels, grid = seconds[rows] - seconds[rows[0]], signal[rows], grid[placed] - seconds[rows[0]]
    spans, steps = np.diff(np.unique(times)), np.diff(np.unique(grid))
    step = _lower_median(steps) if len(steps) else 0.0
    own = _lower_median(spans) if len(spans) else np.inf
    now_and_then = len(spans) < 2 or (own > GAP * step and np.mean(np.abs(spans / own - 1) > 0.5) > _MOST_GAPS)
    bridge = BRIDGE * max(step, own) * (1 + 1e-6)
    if now_and_then or (np.mean(np.diff(levels) == 0) > 0.6 and own * GAP > step):
        last = np.searchsorted(times, grid + 1e-3 * min(step, own), side="right") - 1
        stale = (grid - times[last] > own * GAP) & (np.append(np.diff(times), np.inf)[last] > bridge)
        result[placed] = np.where((last < 0) | (stale & (not now_and_then)), np.nan, levels[last])
        return result, True
    window = step if step > GAP * own else 0.0
    result[placed] = _interpolate(times, levels, grid, window, bridge, _has_events(times, levels[:, None]))
    return result, False


def _has_events(seconds: np.ndarray, values: np.ndarray) -> bool:
    """Tell whether rows of one time are the two sides of a jump, and not different samples under a coarse clock.

    Across an event the plant's state stays as it is, though it moves from one time to the next. A held input does the
    opposite.
    """
    same, changes = np.diff(seconds) == 0, np.nan_to_num(np.abs(np.diff(values, axis=0)))
    if not same.any() or same.all():
        return False
    # A solver that locates an event leaves the state as it is to its tolerance only.
    state = changes[same].max(axis=0) < 1e-3 * np.median(changes[~same], axis=0)
    held = ~changes[~same].any(axis=0) & ((changes[same] > 0).sum(axis=0) >= _FEWEST_EVENTS)
    return bool((state | held).any())


def _with_events_joined(seconds: np.ndarray) -> np.ndarray:
    """Return the times, with rows that are a solver's rounding apart, as the sides of an event may be, at one time."""
    spans = np.diff(seconds)
    near = (spans > 0) & (spans < 1e-7 * np.quantile(np.nan_to_num(spans), 0.9))
    if not near.any():
        return seconds
    return seconds[np.maximum.accumulate(np.arange(len(seconds)) * ~np.append(False, near | (spans == 0)))]


def _interpolate(
    times: np.ndarray, signal: np.ndarray, grid: np.ndarray, window: float, bridge: float, events: bool
) -> np.ndarray:
    known = np.isfinite(signal)
    if not known.any():
        return np.full(len(grid), np.nan)
    knots, group = np.unique(times[known], return_inverse=True)
    levels = np.bincount(group, signal[known]) / np.bincount(group)
    if events:
        # A jump becomes a very steep slope just before its time, so that rounding cannot put a sample before it.
        first, last = (np.searchsorted(group, np.arange(len(knots)), side) for side in ("left", "right"))
        width = min(1e-7 * bridge, np.diff(knots).min(initial=bridge) / 4)
        before, after = signal[known][first], signal[known][last - 1]
        kept = np.column_stack([before != after, before != after, np.ones(len(knots), bool)])
        knots, levels = (
            (knots[:, None] - width * np.array([2, 1, 0]))[kept],
            np.column_stack([before, after, after])[kept],
        )
    result = np.interp(grid, knots, levels)
    if window and len(knots) > 1:
        # The window shrinks at the ends so as to stay centred: a lopsided one would shift the signal in time.
        half = np.minimum(window / 2, np.minimum(grid - knots[0], knots[-1] - grid))
        wide = half > 1e-3 * window
        centres, half, mean = grid[wide], half[wide], levels.mean()
        areas = _integral(knots, levels - mean, centres + half) - _integral(knots, levels - mean, centres - half)
        result[wide] = mean + areas / (2 * half)
    slack = 1e-3 * bridge / BRIDGE
    padded = np.concatenate([[-np.inf], knots, [np.inf]])
    before = padded[np.searchsorted(knots, grid + slack, side="right")]
    after = padded[np.searchsorted(knots, grid - slack) + 1]
    return np.where(after - before > bridge, np.nan, result)


def _integral(knots: np.ndarray, levels: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Integrate the broken line through (knots, levels) from its start to each of `ends`."""
    whole = np.concatenate([[0], np.cumsum(np.diff(knots) * (levels[1:] + levels[:-1]) / 2)])
    last = np.clip(np.searchsorted(knots, ends) - 1, 0, len(knots) - 2)
    return whole[last] + (ends - knots[last]) * (levels[last] + np.interp(ends, knots, levels)) / 2
