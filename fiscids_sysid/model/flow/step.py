"""The one definition of a model's value at a point: its layer, its fixed steps and its guard. See `loops`."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from fiscids_sysid.model.flow.guard import saturation
from fiscids_sysid.model.flow.loops import Writer, product
from fiscids_sysid.model.flow.neurons import add_layer
from fiscids_sysid.model.flow.taylor import taylor_step


def workspace(t: Any) -> dict[str, Any]:
    """Return the length of each array that `point` writes."""
    sizes = dict.fromkeys(("centred", "xi", "held"), t.REGRESSORS) | {"y": t.RESULTS}
    if hasattr(t, "TERMS"):
        sizes |= {"a": t.TERMS, "w": (t.ORDER + 1) * (t.STATES + 1), "products": t.PRODUCTS}
    return sizes | {name.lower(): getattr(t, name) for name in ("SHAPES_0", "SHAPES_1") if hasattr(t, name)}


def point(write: Writer, t: Any, x: Any, step: Callable[[Any, Any], None] = taylor_step) -> Any:
    """Write the outputs at `x` into y, and return the sum of the guard's squared excesses. See `guard`."""
    guarded = hasattr(t, "SLOPE")
    excess = write.variable(0.0) if guarded else SimpleNamespace(value=0.0)

    def hold(array: Any, at: Any, bounds: str, k: Any) -> None:
        if guarded:
            low, high = getattr(t, f"{bounds}_LOW")[k], getattr(t, f"{bounds}_HIGH")[k]
            with write.outside(array[at], low, high):
                array[at], more = write.call(saturation(), array[at], low, high)
                excess.value += more

    n, m = t.REGRESSORS, t.RESULTS
    for k in write.range(0, n):
        t.centred[k] = x[k] - t.CENTRE[k]
    for k, value in product(write, t, "SCALING", n, n, t.centred):
        t.xi[k] = value
        t.held[k] = t.xi[k]
    for k in write.range(0, n) if guarded else []:
        hold(t.held, k, "XI", k)
    for o in write.across(0, m):
        t.y[o] = t.OFFSET[o]
    if hasattr(t, "LINEAR"):
        add_layer(write, t)
    if hasattr(t, "TERMS"):
        for term, value in product(write, t, "RATES", t.TERMS, n, t.held):
            t.a[term] = value
        for i in write.range(0, t.STATES + 1):
            t.w[i] = t.W0[i]
        for _ in write.range(0, t.STEPS):
            step(write, t)
            for i in write.range(0, t.STATES) if guarded else []:
                hold(t.w, i + 1, "STATES", i)
        for o, value in product(write, t, "READOUT", m, t.STATES + 1, t.w):
            t.y[o] += value
    if guarded:
        for o, value in product(write, t, "SLOPE", m, n, t.held):
            t.y[o] = t.y[o] - t.INTERCEPT[o] - value
        for o in write.range(0, m):
            hold(t.y, o, "DEPARTURE", o)
        for o, value in product(write, t, "SLOPE", m, n, t.xi):
            t.y[o] = t.INTERCEPT[o] + value + t.y[o] / (1.0 + excess.value * excess.value)
    return excess.value
