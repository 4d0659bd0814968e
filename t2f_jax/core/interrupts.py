"""Ctrl-C and SIGTERM stop a run at once, or, inside a loop that can save, as soon as it has saved."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int):
        super().__init__(signal.Signals(number).name)
        self.number = number

    def __reduce__(self) -> tuple[Any, ...]:
        return Interrupted, (self.number,)


@contextlib.contextmanager
def _handled_by(handler: Callable[[int, Any], None] | signal.Handlers) -> Iterator[None]:
    possible = SIGNALS if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, handler) for number in possible}
    try:
        yield
    finally:
        for number, old in previous.items():
            signal.signal(number, old)


def raising() -> contextlib.AbstractContextManager[None]:
    def stop(number: int, _: Any) -> None:
        raise Interrupted(number)

    return _handled_by(stop)


def fatal() -> contextlib.AbstractContextManager[None]:
    """Around a library's call that waits where Python cannot interrupt it, or that takes the signals for itself."""
    return _handled_by(signal.SIG_DFL)


@contextlib.contextmanager
def deferred() -> Iterator[list[int]]:
    """Yields a list that gains a signal's number. The block should then save and end, and Interrupted follows."""
    received: list[int] = []
    with _handled_by(lambda number, _: received.append(number)):
        yield received
    if received:
        raise Interrupted(received[0])
