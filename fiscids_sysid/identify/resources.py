"""Cores and memory: keep BLAS from competing with the fit's own threads, and refuse a fit that cannot be held."""

from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import ThreadpoolController

from fiscids_sysid.errors import InputError
from fiscids_sysid.model.arrays import check_size
from fiscids_sysid.model.flow.structures import Shape, n_fields

MAX_PARAMETERS = 30_000
MAX_FITTED_STATES = 64
# A rule of thumb from one server core: 360 fields take 2 s, and the time grows as their number to the power 1.5.
_FIELDS_IN_A_SECOND = 230
_GRACE_SECONDS = 3


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def blas_threads(count: int = 1) -> AbstractContextManager[Any]:
    return _controller().limit(limits=count, user_api="blas")


def memory_limit() -> float:
    """Return the machine's memory in bytes, or its container's if that is less."""
    limits = [psutil.virtual_memory().total]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def check_capacity(rows: int, n: int, m: int, shape: Shape, threads: int) -> None:
    """Refuse, before anything is allocated, a fit that is past the limits or the memory."""
    check_size(n, shape.n_states, m)
    Q, N, remedy = n_fields(shape), shape.n_states, "Use fewer states, lags or rows, or structure='tanh'."
    count = n * Q
    needed = 8 * (
        rows * (5 * n + m * (Q + n + N + 6)) + count**2 * (3 + 3 * threads) + (n if shape.closed else Q) * N**3 // 2
    )
    if count > MAX_PARAMETERS or N > MAX_FITTED_STATES:
        raise InputError(
            f"a fit may have {MAX_FITTED_STATES} states and {MAX_PARAMETERS:,} free coefficients. With {N} states and "
            f"{n} regressors this one has {count:,}, and would need about {needed / 1e9:.3g} GB of memory. {remedy}"
        )
    if needed > memory_limit():
        raise InputError(
            f"this fit of {count:,} coefficients to {rows:,} rows needs about {needed / 1e9:.3g} GB of memory, and the "
            f"machine has {memory_limit() / 1e9:.3g} GB. {remedy}"
        )


def check_budget(shape: Shape, seconds: float) -> None:
    """Refuse a time budget that compilation alone would far exceed, since that cannot be cut short."""
    needed = (n_fields(shape) / _FIELDS_IN_A_SECOND) ** 1.5
    if not shape.closed and needed > seconds + _GRACE_SECONDS:
        raise InputError(
            f"the kernels of {shape.n_states} {shape.structure} states take roughly {needed:.0f} s to compile, and "
            f"the time budget leaves {seconds:.2g} s. Raise it, use fewer states, or use structure='neurons'."
        )
