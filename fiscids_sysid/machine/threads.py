"""Share blocks of work among threads. It pays where a block is a kernel's call, which needs no interpreter."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")


@cache
def _helpers(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, "fiscids")


def shared_out(work: Callable[[int], T], blocks: range, threads: int) -> list[T]:
    """Return `work` of each block, in order. Each thread, this one among them, takes the next block that is left."""
    if threads == 1 or len(blocks) == 1:
        return [work(block) for block in blocks]
    waiting, results = iter(blocks), dict[int, Any]()

    def drain() -> None:
        try:
            for block in waiting:
                results[block] = work(block)
        finally:
            # After an error or Ctrl-C, the other threads start no more.
            list(waiting)

    helpers = [_helpers(threads - 1).submit(drain) for _ in blocks[1:threads]]
    try:
        drain()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[block] for block in blocks]
