"""Shares of one job in copies of this process, for work on arrays so small that threads would queue for Python's lock.

A copy costs milliseconds, and has all that its parent has worked out. But it must not use the parent's open files, and
a library must not copy its user's process unasked. So only a command allows it, and only for pure arithmetic.
"""

import contextlib
import contextvars
import multiprocessing
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from t2f_jax.core import threads

Result = TypeVar("Result")
MOST = 8  # processes
_is_allowed = contextvars.ContextVar("forking", default=False)


@contextlib.contextmanager
def allowed(is_allowed: bool = True) -> Iterator[None]:
    token = _is_allowed.set(is_allowed)
    try:
        yield
    finally:
        _is_allowed.reset(token)


def capacity() -> int:
    """The number of processes that can share a job. JAX's threads and macOS's libraries do not survive a copy."""
    is_safe = sys.platform == "linux" and "jax" not in sys.modules and not multiprocessing.current_process().daemon
    return min(len(threads.cores()), MOST) if _is_allowed.get() and is_safe else 1


def _serve(work: Callable[[int], Any], share: int, line: Connection) -> None:
    """It says nothing if the work fails or warns. The parent then does that share itself, and meets the same."""
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, signal.SIG_DFL)
    try:
        with warnings.catch_warnings(record=True) as caught:
            result = work(share)
        if not caught:
            line.send(result)
    finally:
        os._exit(0)


def in_shares(work: Callable[[int], Result], count: int) -> list[Result]:
    """`work` of each number below `count`, which is at most `capacity()`. This process does the first."""
    copies = []
    try:
        with allowed(False):
            for share in range(1, count):
                context = multiprocessing.get_context("fork")
                ours, theirs = context.Pipe(duplex=False)
                copy = context.Process(target=_serve, args=(work, share, theirs), daemon=True)
                copies.append((copy, ours))
                # Python warns of any other thread, such as a progress bar's. Without room for a copy, none is made.
                unwarned = warnings.catch_warnings(action="ignore", category=DeprecationWarning)
                with theirs, unwarned, contextlib.suppress(OSError):
                    copy.start()
            results = [work(0)]
            for share, (_, line) in enumerate(copies, 1):
                with contextlib.suppress(EOFError, OSError):
                    results.append(line.recv())
                if len(results) == share:
                    results.append(work(share))
            return results
    finally:
        for copy, line in copies:
            line.close()
            if copy.pid:
                copy.kill()
                copy.join()
