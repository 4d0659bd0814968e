"""Processes that each do one job at a time on their own share of the cores.

Most of a run's programs are too small for XLA to spread well over cores, so two of them side by side get nearly twice
as much done. Each worker is a `ProcessPoolExecutor` of one process. Beside it runs a line on which the worker's
messages come up and the order to stop goes down. The worker ends when that line closes, however its parent ends.
"""

import contextlib
import functools
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import traceback
import types
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import Connection, wait
from typing import Any

from t2f_jax.core import console, interrupts
from t2f_jax.core.errors import UserError
from t2f_jax.core.threads import cores

THREAD_COUNTS = ("PJRT_NPROC", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
SAVING = 120  # seconds that a worker gets to save, once it is told to stop
POLL = 0.02  # seconds


def capacity() -> int:
    """How many workers can run. A process in the user's own `multiprocessing.Pool` may have no children."""
    return 1 if multiprocessing.current_process().daemon else len(cores())


@contextlib.contextmanager
def _spawning(threads: int) -> Iterator[None]:
    """A process that starts in this block neither runs the user's script again nor imports from their folder."""
    settings = dict.fromkeys(THREAD_COUNTS, str(threads)) | {"PYTHONSAFEPATH": "1"}
    script, before = sys.modules["__main__"], {name: os.environ[name] for name in settings if name in os.environ}
    sys.modules["__main__"] = types.ModuleType("__main__")
    os.environ.update(settings)
    try:
        yield
    finally:
        sys.modules["__main__"] = script
        for name in settings:
            del os.environ[name]
        os.environ.update(before)


def _start_worker(share: Sequence[int], line: Connection) -> None:
    """The libraries are imported only with the first job, and so see only this `share` of the cores."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, share)
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # between jobs there is nothing to save
    console.relay = lambda *message: line.send(message)

    def obey() -> None:
        with contextlib.suppress(EOFError, OSError):
            while wait([line]):
                signal.raise_signal(line.recv())
        os._exit(1)

    threading.Thread(target=obey, daemon=True).start()


@functools.cache
def _context(prepare: bytes) -> Any:
    return pickle.loads(prepare)()


def _do(job: Callable[[Any], Any], prepare: bytes) -> Any:
    try:
        with interrupts.raising():
            return job(_context(prepare))
    except Exception as error:
        try:
            pickle.loads(pickle.dumps(error))
        except Exception:  # the executor would report this failure, or a dead worker, in the error's place
            raise RuntimeError("".join(traceback.format_exception(error))) from None
        raise


class Pool:
    """A job is a function of what `prepare` returned in its worker. Both, and the job's result, must pickle."""

    def __init__(self, count: int, prepare: Callable[[], Any]):
        self._prepare, self._bars = pickle.dumps(prepare), console.Bars()
        self._jobs: dict[int, tuple[str, Future]] = {}
        self._executors: list[ProcessPoolExecutor] = []
        self._lines: list[Any] = []
        context, each = multiprocessing.get_context("spawn"), len(cores()) // count
        for number in range(count):
            ours, theirs = context.Pipe()
            share = cores()[number * each : (number + 1) * each]
            with _spawning(each), theirs:
                self._executors.append(ProcessPoolExecutor(1, context, _start_worker, (share, theirs)))
                self._executors[-1].submit(int)  # an executor starts its process with its first job
            self._lines.append(ours)

    @property
    def has_room(self) -> bool:
        return len(self._jobs) < len(self._executors)

    def submit(self, name: str, job: Callable[[Any], Any]) -> None:
        number = min(set(range(len(self._executors))) - set(self._jobs))
        with _explaining_death(name):
            self._jobs[number] = name, self._executors[number].submit(_do, job, self._prepare)

    def _relay(self, seconds: float) -> None:
        """Shows what the busy workers have said, after waiting so long for a first word."""
        ready: list[Any] = wait([self._lines[number] for number in self._jobs], seconds)
        for line in ready:
            with contextlib.suppress(EOFError, ConnectionError):  # the job's future tells of a worker's death
                while line.poll():
                    kind, text = line.recv()
                    self._bars.show(self._lines.index(line), text) if kind == "bar" else getattr(console, kind)(text)

    def next_result(self) -> tuple[str, Any]:
        """Waits for any job, and returns its name and result, or raises what it raised."""
        while not (done := [number for number, (_, future) in self._jobs.items() if future.done()]):
            self._relay(POLL)
        self._relay(0)
        name, future = self._jobs.pop(done[0])
        with _explaining_death(name):
            return name, future.result()

    def close(self) -> None:
        """Jobs that are under way save, if they can, and stop."""
        try:
            for number, (_, future) in self._jobs.items():
                if not future.done():
                    with contextlib.suppress(OSError):
                        self._lines[number].send(signal.SIGTERM)
            deadline = time.monotonic() + SAVING
            while time.monotonic() < deadline and not all(future.done() for _, future in self._jobs.values()):
                self._relay(0)
                time.sleep(POLL)
        finally:
            self._jobs.clear()
            for line in self._lines:
                line.close()
            for executor in self._executors:
                executor.shutdown()
            self._bars.close()


@contextlib.contextmanager
def _explaining_death(name: str) -> Iterator[None]:
    try:
        yield
    except BrokenProcessPool:
        raise UserError(
            f"The process for {name} ended abruptly, as it does when memory runs out. Run again to continue; "
            "--config.workers=1 needs less memory."
        ) from None
