"""Cores and memory: keep BLAS from competing with the fit's own threads, and refuse a fit that cannot be held."""

import os
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from fiscids_sysid.errors import InputError
from fiscids_sysid.model.arrays import check_size
from fiscids_sysid.model.flow.structures import Shape, n_fields

MAX_PARAMETERS = 30_000
MAX_FITTED_STATES = 64


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def blas_threads(count: int = 1) -> AbstractContextManager[Any]:
    return _controller().limit(limits=count, user_api="blas")


def memory_limit() -> float:
    """Return the machine's memory in bytes, or its container's if that is less."""
    limits = [float("inf")]
    with suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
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
