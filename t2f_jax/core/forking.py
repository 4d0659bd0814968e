"""Shares of one job in copies of this process, for work on arrays so small that threads would queue for Python's lock.

A copy costs milliseconds, and has all that its parent has worked out. But it must not use the parent's open files, and
a library must not copy its user's process unasked. So only a command allows it, and only for pure arithmetic.
"""

import contextlib
import contextvars
import functools
import multiprocessing
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from t2f_jax.core import threads

Item = TypeVar("Item")
Result = TypeVar("Result")
Summed = Callable[[list[Any]], Any]
MOST = 8  # processes
PATIENCE = 20.0  # seconds for which a process waits its turn to ask a copy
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


def _serve(work: Callable[[Connection], Any], far_end: Connection, line: Connection) -> None:
    """It says nothing if the work fails or warns. The parent then does that share itself, and meets the same."""
    far_end.close()  # or it would not notice that its parent has been killed
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, signal.SIG_DFL)
    try:
        with warnings.catch_warnings(record=True) as caught:
            result = work(line)
        if not caught:
            line.send(result)
    finally:
        os._exit(0)


@contextlib.contextmanager
def _copy(work: Callable[[Connection], Any]) -> Iterator[Connection]:
    """The line to it. Without room for a copy none is made, and the line is dead."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    copy = context.Process(target=_serve, args=(work, ours, theirs), daemon=True)
    try:
        # Python warns of any other thread, such as a progress bar's.
        with (
            theirs,
            warnings.catch_warnings(action="ignore", category=DeprecationWarning),
            contextlib.suppress(OSError),
        ):
            copy.start()
        yield ours
    finally:
        ours.close()
        if copy.pid:
            copy.kill()
            copy.join()


@contextlib.contextmanager
def _copies(work: Callable[[slice, Connection], Any], count: int) -> Iterator[list[Connection]]:
    """The lines to those that do all of `count` shares but the first."""
    with allowed(False), contextlib.ExitStack() as stack:
        shares = (slice(first, None, count) for first in range(1, count))
        yield [stack.enter_context(_copy(functools.partial(work, share))) for share in shares]


def in_shares(work: Callable[[slice], Result], most: int = MOST) -> list[Result]:
    """`work` of at `most` so many slices, which take the items of a job in turn. This process does the first."""
    count = max(min(capacity(), most), 1)
    with _copies(lambda share, _: work(share), count) as lines:
        results = [work(slice(0, None, count))]
        for first, line in enumerate(lines, 1):
            with contextlib.suppress(EOFError, OSError):
                results.append(line.recv())
            if len(results) == first:
                results.append(work(slice(first, None, count)))
        return results


def _in_order(shares: Sequence[Sequence[Result]]) -> list[Result]:
    return [shares[index % len(shares)][index // len(shares)] for index in range(sum(map(len, shares)))]


def each(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """As `map`."""
    return _in_order(in_shares(lambda share: [function(item) for item in items[share]], len(items)))


def in_step(work: Callable[[Sequence[Item], Summed], Result], items: Sequence[Item]) -> Result:
    """For an iteration in which every process takes the same steps, each with a share of the `items`.

    `work` also gets a function that takes a value for each of its items, and returns the sum over all. That is taken
    in one order, so the number of processes does not even change the rounding. If a copy fails, this one starts again.
    """

    def in_copy(share: slice, line: Connection) -> None:
        def summed(own: list[Any]) -> Any:
            line.send(own)
            return line.recv()

        work(items[share], summed)

    def summed(own: list[Any]) -> Any:
        total = sum(_in_order([own, *(line.recv() for line in lines)]))
        for line in lines:
            line.send(total)
        return total

    if (count := min(capacity(), len(items))) > 1:
        with _copies(in_copy, count) as lines, contextlib.suppress(EOFError, ConnectionError):
            return work(items[::count], summed)
    return work(items, sum)


@contextlib.contextmanager
def made_meanwhile(make: Callable[[], Callable[..., Result]]) -> Iterator[Callable[..., Result]]:
    """The function that `make` is slow to give. A copy makes it while this process goes on, and then evaluates it.

    Later copies may call it too. If the copy fails, the caller makes the function itself.
    """

    def answer(line: Connection) -> None:
        function = make()
        while True:
            line.send(function(*line.recv()))

    def ask(*arguments: Any) -> Result:
        if turn and not own.cache_info().currsize and turn.acquire(timeout=PATIENCE):
            try:
                line.send(arguments)
                result = line.recv()
            except (EOFError, OSError):
                turn.release()
            else:
                turn.release()  # only now, since an interrupted question would leave its answer to the next caller
                return result
        return own()(*arguments)

    own, turn = functools.cache(make), None
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # a system may lack semaphores
            if capacity() > 1:
                line, turn = stack.enter_context(_copy(answer)), multiprocessing.get_context("fork").Lock()
        yield ask
