"""Several hosts, of which the first does a long piece of work alone."""

import contextlib
import threading
from collections.abc import Iterator

import jax
import numpy as np
from jax.experimental import multihost_utils

from t2f_jax.base.errors import UserError

WORKING, DONE, FAILED = range(3)
BEAT = 1.0  # seconds


def barrier() -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices("t2f")


def _told(status: int) -> int:
    return int(multihost_utils.broadcast_one_to_all(np.int32(status)))


@contextlib.contextmanager
def led_by_first() -> Iterator[None]:
    """The other hosts stay at the end of the block until the first has left it, and fail if it has failed.

    One long barrier would time out, so the first host says again and again that it is still at work.
    """
    if jax.process_count() == 1:
        yield
        return
    barrier()
    if jax.process_index() > 0:
        yield
        while (status := _told(WORKING)) == WORKING:
            pass
        if status == FAILED:
            raise UserError("The first host has stopped. Its log gives the cause.")
        return
    over, status = threading.Event(), FAILED

    def beat() -> None:
        while not over.wait(BEAT):
            _told(WORKING)

    pulse = threading.Thread(target=beat, daemon=True)
    pulse.start()
    try:
        yield
        status = DONE
    finally:
        over.set()
        pulse.join()
        _told(status)
