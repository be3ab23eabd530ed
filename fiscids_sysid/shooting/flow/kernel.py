"""The hot loop: flows, their gradients and simulations, from CasADi's interval. Compiled where a compiler exists."""

import ctypes
import threading
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from itertools import pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from fiscids_sysid.model import native
from fiscids_sysid.model.arrays import Array
from fiscids_sysid.model.flow.structures import Shape
from fiscids_sysid.model.interpreter import BlockFunction, call_into
from fiscids_sysid.shooting.flow.family import Parameters
from fiscids_sysid.shooting.flow.interval import adjoint, interval

# CasADi's reference counts are not thread-safe.
_casadi = threading.RLock()
_CHUNK = 256


def pointers(*arrays: Array | None) -> list[int | None]:
    """Return the addresses of contiguous arrays. The buffer protocol is several times quicker, where it can be used."""
    return [
        None
        if array is None
        else ctypes.addressof(ctypes.c_char.from_buffer(array.data))
        if array.flags.carray and array.size
        else array.ctypes.data
        for array in arrays
    ]


@dataclass(frozen=True, eq=False)
class Wiring:
    """How earlier errors ŷ − y act on a row: they move its measured ξ by gain·e, and its outputs by skip·e.

    e_k is the error of output `channels[k]`, `lags[k]` rows before.
    """

    channels: NDArray[np.int64]
    lags: NDArray[np.int64]
    gain: Array
    skip: Array

    @property
    def back(self) -> NDArray[np.int64]:
        """How far before a row each e_k lies in the flattened errors."""
        return self.lags * len(self.skip) - self.channels

    @property
    def depth(self) -> int:
        return int(self.lags.max())


class Segments(NamedTuple):
    """Rows of measured ξ and of targets. Segment k is `edges[k]:edges[k + 1]`; its first `depth` rows are not run."""

    xi: Array
    targets: Array
    edges: NDArray[np.int64]


class InterpretedKernel:
    """The kernel with no compiler."""

    backend = "numpy"

    def __init__(self, shape: Shape, order: int) -> None:
        self._phi = interval(shape, order)
        self.interval, self.adjoint = BlockFunction(self._phi), BlockFunction(adjoint(shape, order))
        self._steppers: dict[tuple[Any, ...], ca.Function] = {}

    def ends(self, p: Parameters, xi: Array, steps: int) -> Array:
        """Return z(1) for each row of ξ."""
        return self._nodes(p, xi, steps)[1][-1].T

    def gradients(self, p: Parameters, xi: Array, steps: int) -> tuple[Array, Array, Array]:
        """Return z(1), ∂y/∂(θᵀξ) as (rows, m, Q), and ∂y/∂z0 as (rows, m, N)."""
        a, nodes = self._nodes(p, xi, steps)
        by_a, by_z0 = np.empty((len(xi), len(p.offset), len(a))), np.empty((len(xi), *p.readout.shape))
        for o, weights in enumerate(p.readout):
            costate, total = np.repeat(weights[:, None], len(xi), axis=1), np.zeros_like(a)
            for node in nodes[-2::-1]:
                with _casadi:
                    costate, part = self.adjoint(node, a, costate)
                total += part
            by_a[:, o], by_z0[:, o] = total.T / steps, costate.T
        return nodes[-1].T, by_a, by_z0

    def simulate(self, p: Parameters, wiring: Wiring, segments: Segments, errors: Array, steps: int) -> None:
        """Fill `errors`, given each segment's first rows."""
        m, depth, edges = len(p.offset), wiring.depth, segments.edges
        constants = [wiring.gain.T @ p.theta / steps, wiring.skip, p.z0, p.readout]
        chunk = min(_CHUNK, int(np.diff(edges).max()) - depth)
        given = np.hstack([segments.xi @ p.theta / steps, p.offset - segments.targets])
        given = np.pad(given, [(0, chunk), (0, 0)])
        past = np.empty((chunk, depth, m))
        with _casadi:
            stepper = self._stepper(wiring, m, steps, chunk)
            for first, end in pairwise(edges):
                for row in range(first + depth, end, chunk):
                    call_into(stepper, [errors[row - depth : row], given[row : row + chunk], *constants], [past])
                    errors[row : min(row + chunk, end)] = past[: end - row, -1]

    def _nodes(self, p: Parameters, xi: Array, steps: int) -> tuple[Array, list[Array]]:
        a = (p.theta.T / steps) @ xi.T
        nodes = [np.repeat(p.z0[:, None], len(xi), axis=1)]
        with _casadi:
            for _ in range(steps):
                nodes += self.interval(nodes[-1], a)
        return a, nodes

    def _stepper(self, wiring: Wiring, m: int, steps: int, chunk: int) -> ca.Function:
        key = (wiring.back.tobytes(), m, steps, chunk)
        if key not in self._steppers:
            fed, N, Q = len(wiring.back), self._phi.nnz_in(0), self._phi.nnz_in(1)
            past, given = ca.SX.sym("past", wiring.depth * m), ca.SX.sym("given", Q + m)
            constants = [ca.SX.sym("c", *shape) for shape in [(Q, fed), (fed, m), (N, 1), (N, m)]]
            gain, skip, z, readout = constants
            fed_back = past[(past.numel() - wiring.back).tolist(), :]
            a = given[:Q] + gain @ fed_back
            for _ in range(steps):
                z = self._phi(z, a)
            error = given[Q:] + skip.T @ fed_back + readout.T @ z
            step = ca.Function("step", [past, given, *constants], [ca.vertcat(past, error)[m:]])
            outer = [ca.MX.sym("past", past.numel()), ca.MX.sym("given", Q + m, chunk)]
            outer += [ca.MX.sym("c", *constant.shape) for constant in constants]
            self._steppers[key] = ca.Function("steps", outer, [step.mapaccum(chunk, {"base": -1})(*outer)])
        return self._steppers[key]


class CompiledKernel:
    """The same three operations, in CasADi's generated code on the CPU's widest vectors."""

    backend = "compiled"

    def __init__(self, library: ctypes.CDLL, work: int) -> None:
        library.flow.argtypes = [ctypes.c_int64] * 4 + [ctypes.c_void_p] * 8
        library.simulate.argtypes = [ctypes.c_int64] * 6 + [ctypes.c_void_p] * 12
        self._library, self._work, self.lanes = library, work, int(library.lanes())

    def ends(self, p: Parameters, xi: Array, steps: int) -> Array:
        return self._flow(p, xi, steps, None, None)

    def gradients(self, p: Parameters, xi: Array, steps: int) -> tuple[Array, Array, Array]:
        by_a, by_z0 = np.empty((len(xi), len(p.offset), p.theta.shape[1])), np.empty((len(xi), *p.readout.shape))
        return self._flow(p, xi, steps, by_a, by_z0), by_a, by_z0

    def simulate(self, p: Parameters, wiring: Wiring, segments: Segments, errors: Array, steps: int) -> None:
        (n, fed), (xi, targets, edges) = wiring.gain.shape, segments
        given = [edges, wiring.back, wiring.gain, wiring.skip, xi, targets, p.theta / steps, p.z0, p.readout, p.offset]
        arrays = [*map(np.ascontiguousarray, given), errors, self._scratch(n + fed, p, steps)]
        self._library.simulate(len(edges) - 1, wiring.depth, fed, n, len(p.offset), steps, *pointers(*arrays))

    def _flow(self, p: Parameters, xi: Array, steps: int, by_a: Array | None, by_z0: Array | None) -> Array:
        end = np.empty((len(xi), len(p.z0)))
        given = map(np.ascontiguousarray, [xi, p.theta / steps, p.z0, p.readout])
        arrays = [*given, end, by_a, by_z0, self._scratch(xi.shape[1], p, steps)]
        self._library.flow(*xi.shape, len(p.offset), steps, *pointers(*arrays))
        return end

    def _scratch(self, n: int, p: Parameters, steps: int) -> Array:
        return np.empty((n + (steps + 1) * len(p.z0) + self._work) * self.lanes)


Kernel = CompiledKernel | InterpretedKernel
# Past this many instructions a compiler takes minutes, and the interpreted kernel is the quicker way.
_MOST_INSTRUCTIONS = 150_000


@cache
def interpreted(shape: Shape, order: int) -> InterpretedKernel:
    return InterpretedKernel(shape, order)


@cache
def _kernel(shape: Shape, order: int, settings: tuple[str | None, ...]) -> Kernel:
    functions = [interval(shape, order), adjoint(shape, order)]
    if functions[1].n_instructions() > _MOST_INSTRUCTIONS:
        return interpreted(shape, order)
    generator = ca.CodeGenerator("kernel", {"cpp": True, "with_export": False})
    for function in functions:
        generator.add(function)
    arguments = max(max(function.sz_arg(), function.sz_res()) for function in functions)
    sizes = f"enum {{ N = {functions[0].nnz_in(0)}, Q = {functions[0].nnz_in(1)}, ARGUMENTS = {arguments} }};\n"
    driver = files(__package__).joinpath("kernel.cpp").read_text(encoding="utf-8")
    source = driver.replace("// GENERATED CODE", generator.dump() + sizes)
    library = native.load(source, "c++", ("-O1", "-std=c++17", "-fexpensive-optimizations", "-fno-exceptions", "-w"))
    if library is None:
        return interpreted(shape, order)
    return CompiledKernel(library, max(function.sz_w() for function in functions))


def kernel(shape: Shape, order: int, settings: tuple[str | None, ...] | None = None) -> Kernel:
    """Return the kernel of a structure, compiling it on first use."""
    with _casadi:
        return _kernel(shape, order, settings or native.settings())
