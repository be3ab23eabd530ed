"""Where a state-space fit starts: a linear model from the data alone, or the user's model of measured states."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fiscids_sysid.identify.options import Options
from fiscids_sysid.identify.selection import constants
from fiscids_sysid.identify.state_space.fitting import Fit, Fitting
from fiscids_sysid.identify.state_space.subspace import Subspace, regression, usable_rows
from fiscids_sysid.model import Integrator, QModel
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.shooting.damped import INTERRUPTED
from fiscids_sysid.shooting.state_space.cells import Flow
from fiscids_sysid.shooting.state_space.network import Form, Network
from fiscids_sysid.shooting.state_space.program import Rows


class Layout(NamedTuple):
    """What a fit does not change. `direct` allows feed-through, and the inputs `blind` act linearly only.

    If `integrating`, the first state is an exact integrator, on which no other state and no neuron depends.
    """

    order: int
    delays: tuple[int, ...]
    direct: bool = False
    measured: bool = False
    continuous: bool = False
    blind: tuple[int, ...] = ()
    integrating: bool = False


def windows(rows: Rows, order: int) -> list[tuple[int, int]]:
    """Return the subspace windows (rows of the past, stride) that these rows can support at this order."""
    m, width = rows.y.shape[1], rows.y.shape[1] + rows.u.shape[1]
    least, found = -(-order // m), dict[tuple[int, int], None]()
    most = min(len(rows.y) // (5 * width), max(200 // width, 3 * least), rows.longest // 4)
    for past, stride in [(2 * least, 1), *constants.WINDOWS]:
        past = max(min(past, most), least + (stride == 1))
        if len(usable_rows(rows, past * stride, stride)) > max(2 * past * width, (stride > 1) * len(rows.y) // 2):
            found[past, stride] = None
    return list(found) or [(least, 1)]


def _within(A: Array, radius: float) -> Array:
    """Return A with the poles outside `radius` reflected to within it."""
    poles, modes = np.linalg.eig(A)
    sizes = np.abs(poles)
    if sizes.max() <= radius:
        return A
    if np.linalg.cond(modes) > 1e7:
        return A * min(radius / sizes.max(), sizes.max() ** -2)
    outside = sizes > radius
    poles[outside] *= np.minimum(1 / sizes[outside], radius) / sizes[outside]
    return np.real(modes * poles @ np.linalg.inv(modes))


def _rate(step: Array) -> Array:
    """Return the rate whose flow over one sample, with u held, is `step`; or, with a pole at or below 0, nearly."""
    n, size = step.shape
    whole = np.vstack([step, np.eye(size)[n:]])
    poles = np.linalg.eigvals(step[:, :n])
    if np.abs(poles).min() > 1e-3 and np.abs(np.angle(poles)).max() < 3.1:
        return np.real(linalg.logm(whole))[:n]
    return (whole - np.eye(size))[:n]


def _linear(matrix: Array, gain: Array, rows: Rows, layout: Layout, horizon: float) -> Fit:
    """Return the fit of a discrete model, made stable unless it is to be a filter, which is made stable instead."""
    n, matrix = layout.order, matrix.copy()
    if horizon > 1:
        matrix[:n, :n] = _within(matrix[:n, :n], 1 - 0.5 / rows.longest)
    if np.abs(np.linalg.eigvals(matrix[:n, :n] - gain @ matrix[n:, :n])).max() >= 1:
        gain = 0 * gain
    form = Form(n, rows.u.shape[1], rows.y.shape[1])
    if layout.continuous:
        matrix[:n] = _rate(matrix[:n])
        quickest = np.abs(np.linalg.eigvals(matrix[:n, :n])).max() * rows.durations.max()
        form = replace(form, substeps=2 ** int(np.clip(np.ceil(np.log2(quickest + 1e-9)), 0, 5)))
    network, free = Network.linear(form, matrix, gain), np.zeros(form.size, bool)
    L = form.split(free)[0]
    L[:, : form.one + 1], L[n:, n : form.one] = True, layout.direct
    L[n:] &= not layout.measured
    return Fit(network, free, network.theta, np.ones(n), matrix)


def _from_the_data(rows: Rows, layout: Layout, horizon: float, options: Options) -> Iterator[Fitting]:
    n = layout.order
    if layout.measured:
        at = usable_rows(rows, 0, 1)
        step = regression(np.column_stack([rows.y[at], rows.u[at], np.ones(len(at))]), rows.y[at + 1])
        matrix = np.vstack([step, np.eye(*step.shape)])
        yield Fitting(_linear(matrix, step[:, :n], rows, layout, horizon), rows, horizon, options, rows.y)
        return
    for past, stride in windows(rows, n):
        key = "subspace", past, stride, layout.direct
        if key not in rows.kept:
            rows.kept[key] = Subspace(rows, past, np.full(rows.u.shape[1], layout.direct), stride)
        matrix, gain = rows.kept[key].model(n)
        yield Fitting(_linear(matrix, gain, rows, layout, horizon), rows, horizon, options)


def linear_start(rows: Rows, layout: Layout, horizon: float, options: Options) -> Fitting:
    """Return the linear fit from the start that does best after a few iterations."""
    tried = sorted(_from_the_data(rows, layout, horizon, options), key=lambda each: each.point.misfit)
    for each in tried[: constants.LINEAR_STARTS]:
        each.measure(whiten=not layout.measured)
        each.advance(constants.ROUND, constants.TOLERANCE, constants.LINEAR_RIDGE)
        if each.fit.status == INTERRUPTED:
            return each
    best = min(tried[: constants.LINEAR_STARTS], key=lambda each: each.point.misfit)
    best.measure(whiten=not layout.measured)
    best.advance(2 * constants.ROUND, constants.TOLERANCE)
    best.measure(whiten=not layout.measured)
    return best


def with_integrator(fitting: Fitting, longest: int) -> Fitting | None:
    """Return a linear fit with its slowest mode made an exact integrator, or None if `longest` rows show its decay."""
    fit, rows, states = fitting.fit, fitting.rows, fitting.point.states
    n, continuous = fit.network.form.order, fit.network.form.substeps > 0
    if fitting.stopped:
        return None
    rates, modes = np.linalg.eig(fit.network.matrix[:n, :n] - np.eye(n) * (not continuous))
    slowest = np.abs(rates).argmin()
    if abs(rates[slowest]) * longest > constants.SLOW:
        return None
    axes = np.linalg.svd(np.column_stack([modes[:, slowest].real, modes[:, slowest].imag]))[0]
    axes = axes * ((states @ axes).std(axis=0) + 1e-9)
    network, free = fit.network.in_coordinates(np.zeros(n), axes), fit.free.copy()
    network.L[:n, 0], network.form.split(free)[0][:n, 0] = np.eye(n)[0] * (not continuous), False
    fit = replace(fit, network=network, free=free, centre=network.theta, slope=network.matrix)
    found = Fitting(fit, rows, fitting.horizon, fitting.options, np.linalg.solve(axes, states.T).T)
    found.measure(whiten=False)
    found.advance(2 * constants.ROUND, constants.TOLERANCE)
    return found


def given_start(start: QModel, rows: Rows, layout: Layout, units: Array, duration: float, options: Options) -> Fitting:
    """Return the fit whose structure is the terms that `start` has. The rows are centred where it is."""
    n, terms, raw = layout.order, start.terms, np.hstack([rows.y, rows.u]) * units
    rates = start.rates @ start.scaling * units
    sizes = np.linalg.norm(rates, axis=1) + 1e-300
    fields = np.zeros((len(sizes), *start.coefficients.shape[1:]))
    fields[np.arange(len(sizes)), terms.state, terms.monomial] = sizes
    # A continuous fit chooses its own steps in τ, and fine ones here would only be compiled for its first slope.
    points, plain = start.centre + raw[:: 1 + len(raw) // 300], replace(start, guard=None)
    integrator = Integrator(6, 2) if layout.continuous else plain.refined(points, 1e-11).integrator
    form = Form(n, rows.u.shape[1], n, ((Flow.of(fields, start.z0, integrator), 1),), int(layout.continuous))
    network, free, (group,) = Network(form, np.zeros(form.size)), np.zeros(form.size, bool), form.groups
    scale = (duration if layout.continuous else 1.0) / units[:n]
    network.L[:n, group.values[:, 0]] = scale[:, None] * start.readout
    network.L[:n, form.one] = scale * (start.offset - start.centre[:n] * (not layout.continuous))
    network.L[n:, :n], network.W[: form.one, group.arguments[:, 0]] = np.eye(n), rates.T / sizes
    form.split(free)[0][:n, form.one] = form.split(free)[1][: form.one, group.arguments[:, 0]] = True
    slope = network.around(rows.regressors(rows.y, 512))[1]
    fitting = Fitting(Fit(network, free, network.theta, np.ones(n), slope), rows, 1, options, rows.y)
    fitting.measure(whiten=False)
    return fitting
