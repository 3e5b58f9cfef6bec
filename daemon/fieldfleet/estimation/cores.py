"""Puts the cores to work where BLAS would not: on many small products, or on a separate job.

BLAS's threads spin for a while after each call, which would starve ours. So ours run only within
`own_threads`, in place of BLAS's and no more of them. Results are the same either way.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

from fieldfleet.estimation.linalg import blas_threads, single_thread

Part = TypeVar("Part")
Result = TypeVar("Result")

_MOST_THREADS = 4  # the work waits on memory, which more would not speed up
_helpers: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("helpers", default=None)


@contextmanager
def own_threads() -> Iterator[None]:
    count = min(blas_threads(), _MOST_THREADS) - 1
    with single_thread(), ThreadPoolExecutor(max(count, 1), "helper") as pool:
        token = _helpers.set((pool, count) if count else None)
        try:
            yield
        finally:
            _helpers.reset(token)


def share_out(work: Callable[[Part], object], parts: Iterable[Part]) -> None:
    """Does `work` on each part, in any order."""
    waiting = iter(list(parts))

    def take_turns() -> None:
        for part in waiting:
            work(part)

    helping = list[Future[None]]()
    if helpers := _helpers.get():
        pool, count = helpers
        helping = [pool.submit(take_turns) for _ in range(count)]
    take_turns()
    for each in helping:
        each.result()


def meanwhile(work: Callable[[], Result]) -> Callable[[], Result]:
    """Returns a function that gives the result of `work`, which may have begun on another core."""
    if helpers := _helpers.get():
        return helpers[0].submit(work).result
    return cache(work)
