"""A model as a controller sees it: scaled, and cut at the moment when a move is chosen.

At that moment the newest measurement is y[t], or y[t-1] under direct feed-through, since y[t] then waits for u[t].
Either way the state gives the newest measurement and the last move, and one move yields one more measurement. So the
controllers need no second case.
"""

from functools import cached_property

import casadi as ca
import numpy as np

from fiscids_sysid.control.calls import Call
from fiscids_sysid.errors import InputError
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.dynamic.system import StateSpace, half_width, layout, magnitude, symbol


class Scale:
    """The change from a signal's own units to ones in which it is of order 1."""

    def __init__(self, centre: Array, size: Array) -> None:
        self.centre, self.size = centre, size

    def down(self, value: Array) -> Array:
        return (value - self.centre) / self.size

    def up(self, value: Array) -> Array:
        return self.centre + value * self.size


class Stage:
    """x⁺ = advance(x, u) and y = measure(x), in scaled units.

    The state is the system's, followed by whichever of the newest outputs and the last move that does not hold.
    `moves` says where the last move stands in it.
    """

    def __init__(self, system: StateSpace) -> None:
        self.system = system
        n, inputs, outputs = len(system.x_nominal), len(system.input_names), len(system.output_names)
        y_nominal = Call(system.step)(system.x_nominal, system.u_nominal)[1]
        if not np.isfinite(y_nominal).all():
            raise InputError("the model has no value at its nominal point. Give x_nominal and u_nominal that it has.")
        self.u = Scale(system.u_nominal, half_width(system.input_range, magnitude(system.u_nominal)))
        self.y = Scale(y_nominal, half_width(system.output_range, magnitude(y_nominal)))

        held = [] if system.lags is None else layout(system.lags)
        needs_outputs = system.feedthrough and not held
        self.added = [(k, 1) for k in range(0 if needs_outputs else outputs, outputs + inputs) if (k, 1) not in held]
        # Each entry's (channel, lag), or None where it is no past signal.
        self.entries: list[tuple[int, int] | None] = [*held, *[None] * (n - len(held)), *self.added]
        self.moves = np.array([self.entries.index((outputs + k, 1)) for k in range(inputs)], int)
        signals = (*system.output_names, *system.input_names)
        self.names = (*system.state_names, *(f"{signals[channel]}[t-1]" for channel, _ in self.added))
        self.x = Scale(
            self.filled(system.x_nominal, self.u.centre, self.y.centre),
            self.filled(system.x_scale, self.u.size, self.y.size),
        )

        x, u = symbol(system.step, "x", len(self.entries)), symbol(system.step, "u", inputs)
        state, move = self.x.centre + x * self.x.size, self.u.centre + u * self.u.size
        x_next, y = system.step(state[:n], move)
        x_next = ca.vcat([x_next, *(ca.vcat([y, move])[channel] for channel, _ in self.added)])
        if system.feedthrough:
            y = state[[self.entries.index((k, 1)) for k in range(outputs)]]
        else:
            y = system.step(state[:n], system.u_nominal)[1]
        x_next, y = ca.densify((x_next - self.x.centre) / self.x.size), ca.densify((y - self.y.centre) / self.y.size)
        self.advance, self.measure = ca.Function("advance", [x, u], [x_next]), ca.Function("measure", [x], [y])

    def filled(self, x: Array, u: Array, y: Array) -> Array:
        """Return the state in which every past signal is `u` or `y`, and every other entry is that of `x`."""
        signals = np.concatenate([y, u])
        return np.array([x[k] if entry is None else signals[entry[0]] for k, entry in enumerate(self.entries)])

    @cached_property
    def linearised(self) -> ca.Function:
        """(x, u) → (x⁺, [A B])."""
        x, u = (symbol(self.advance, name, self.advance.numel_in(k)) for k, name in enumerate("xu"))
        x_next = self.advance(x, u)
        # Of a predictor's next state only the new outputs cost anything, so reverse sweeps are the cheap ones.
        jacobian = ca.jacobian(x_next, ca.vcat([x, u]), {"allow_forward": self.system.lags is None})
        return ca.Function("linearised", [x, u], [x_next, ca.densify(jacobian)])

    @cached_property
    def sensed(self) -> ca.Function:
        """x → (y, C flattened by rows)."""
        x = symbol(self.measure, "x", len(self.entries))
        y = self.measure(x)
        return ca.Function("sensed", [x], [y, ca.densify(ca.vec(ca.jacobian(y, x).T))])

    @cached_property
    def disturbed(self) -> Array:
        """The directions in which a disturbance moves the state: for a predictor, onto its newest outputs."""
        n = len(self.entries)
        return np.linalg.pinv(Call(self.sensed)(np.zeros(n))[1].reshape(-1, n)).astype(float)
