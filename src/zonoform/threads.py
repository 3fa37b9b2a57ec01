"""Using all cores. NumPy lets go of the interpreter while it computes, so threads will do."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

from zonoform.checks import check_count

T = TypeVar("T")
R = TypeVar("R")
_limit: ContextVar[int | None] = ContextVar("threads", default=None)


@contextmanager
def limit_threads(threads: int) -> Iterator[None]:
    """Let zonoform use no more than so many cores, inside a `with` block. Results do not depend on it.

    Without it, that is all that the process may use, or `OMP_NUM_THREADS` if that is set.

    Args:
        threads: At least 1.

    Returns:
        A context manager.

    Examples:
        >>> with limit_threads(1):
        ...     thread_count()
        1
    """
    token = _limit.set(check_count("threads", threads, 1))
    try:
        with _blas().limit(limits=min([threads, *(library["num_threads"] for library in _blas().info())])):
            yield
    finally:
        _limit.reset(token)


def thread_count() -> int:
    """How many threads work may be spread over, here and now."""
    if (limit := _limit.get()) is not None:
        return limit
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    stated = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores, int(stated))) if stated.isdecimal() else cores


def in_threads(function: Callable[[T], R], items: Iterable[T], threads: int) -> Iterator[R]:
    """`map`, in order. The caller's thread makes the next item, such as by reading a file, while the others compute."""
    if threads <= 1:
        yield from map(function, items)
        return
    from concurrent.futures import Future, ThreadPoolExecutor

    waiting: deque[Future[R]] = deque()
    pool = ThreadPoolExecutor(threads, "zonoform")
    try:
        with _blas().limit(limits=1):
            for item in items:
                waiting.append(pool.submit(copy_context().run, alone, function, item))
                del item
                if len(waiting) > threads:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def alone(function: Callable[[T], R], item: T) -> R:
    """`function(item)` on one core, for a caller that is one of several."""
    token = _limit.set(1)
    try:
        return function(item)
    finally:
        _limit.reset(token)


@cache
def _blas() -> Any:
    import numpy  # noqa: F401  The controller sees only libraries that are loaded.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
