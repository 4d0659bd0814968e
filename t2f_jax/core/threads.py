"""NumPy work on several cores of one process. It pays where arrays are so large that Python mostly waits for them."""

import collections
import ctypes
import functools
import os
import platform
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])
_libraries = functools.cache(ThreadpoolController)
MOST = 4  # threads. More would only queue for the interpreter's lock.
M_TRIM_THRESHOLD, M_MMAP_MAX, M_ARENA_MAX = -1, -4, -8


def cores() -> list[int]:
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else list(range(os.cpu_count() or 1))


def single_threaded(function: Function) -> Function:
    """On small matrices the threads of BLAS mostly wait for each other: fifty times slower on a busy machine."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with _libraries().limit(limits=1, user_api="blas"):
            return function(*arguments, **keywords)

    return call  # type: ignore[return-value]


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """As `map`, in the same order, with only a few items under way."""
    if (count := min(len(cores()), MOST)) == 1:
        yield from map(function, items)
        return
    pending: collections.deque[Future[Result]] = collections.deque()
    with ThreadPoolExecutor(count) as pool:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 4 * count:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def keep_freed_memory() -> None:
    """XLA and NumPy free their scratch space after every call, and glibc hands large blocks back to the system.

    Each step would then fault all those pages in again, which can take as long as the step.
    """
    if platform.libc_ver()[0] == "glibc":
        for option, value in ((M_TRIM_THRESHOLD, -1), (M_MMAP_MAX, 0), (M_ARENA_MAX, 1)):
            ctypes.CDLL(None).mallopt(option, value)
