"""Processes that each do one job at a time on their own share of the cores.

Most of a run's programs are too small for XLA to spread well over cores, so two of them side by side get nearly twice
as much done. A worker speaks through its parent, and ends when its parent does, however that ends.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from typing import IO, Any

from t2f_jax.core import console, interrupts
from t2f_jax.core.errors import UserError

THREAD_COUNTS = ("PJRT_NPROC", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
SAVING = 120  # seconds that a worker gets to save, once it is told to stop


def cores() -> list[int]:
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else list(range(os.cpu_count() or 1))


def _send(stream: IO[bytes] | None, message: Any) -> None:
    assert stream is not None
    stream.write(pickle.dumps(message))
    stream.flush()


class Pool:
    """A job is a function of what `prepare` returned in its worker. Both, and the job's result, must pickle."""

    def __init__(self, count: int, prepare: Callable[[], Any]):
        self._events: queue.SimpleQueue[tuple[int, str, Any]] = queue.SimpleQueue()
        self._jobs: dict[int, str] = {}
        self._bars, each = console.Bars(), len(cores()) // count
        self._processes = [self._start(k, cores()[k * each : (k + 1) * each], prepare) for k in range(count)]

    def _start(self, number: int, share: Sequence[int], prepare: Callable[[], Any]) -> subprocess.Popen:
        settings = dict.fromkeys(THREAD_COUNTS, str(len(share))) | {"PYTHONPATH": os.pathsep.join(sys.path)}
        command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve({share})"]
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=os.environ | settings)
        _send(process.stdin, pickle.dumps(prepare))

        def listen() -> None:
            with contextlib.suppress(EOFError, pickle.UnpicklingError), process.stdout as stream:  # type: ignore[union-attr]
                while True:
                    kind, content = pickle.load(stream)
                    self._events.put((number, kind, content))
            self._events.put((number, "ended", process.wait()))

        threading.Thread(target=listen, daemon=True).start()
        return process

    @property
    def has_room(self) -> bool:
        return len(self._jobs) < len(self._processes)

    def submit(self, name: str, job: Callable[[Any], Any]) -> None:
        number = min(set(range(len(self._processes))) - set(self._jobs))
        self._jobs[number] = name
        with contextlib.suppress(BrokenPipeError):  # `finished` then tells of its end
            _send(self._processes[number].stdin, pickle.dumps(job))

    def finished(self) -> tuple[str, Any]:
        """Waits for any job, and returns its name and result, or raises what it raised."""
        while True:
            number, kind, content = self._events.get()
            if kind == "done":
                return self._jobs.pop(number), content
            if kind == "failed":
                raise content
            if kind == "ended":
                raise UserError(
                    f"The process for {self._jobs.get(number, 'the next stage')} ended with status {content}, as it "
                    "does when memory runs out. Run again to continue; --config.workers=1 needs less memory."
                )
            if kind == "bar":
                self._bars.show(number, content)
            else:
                getattr(console, kind)(content)

    def close(self) -> None:
        """Jobs that are under way save, if they can, and stop."""
        try:
            for number in self._jobs:
                self._processes[number].terminate()
            for number in self._jobs:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    self._processes[number].wait(SAVING)
        finally:
            for process in self._processes:
                process.kill()
                process.wait()
                with contextlib.suppress(OSError):
                    process.stdin.close()  # type: ignore[union-attr]
            self._bars.close()


def _portable(error: BaseException) -> BaseException:
    """The error if it can reach the parent, with its traceback as a note."""
    trace = "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(trace)
    error.add_note(trace)
    return error


def serve(share: Sequence[int]) -> None:
    """A worker's whole life. The libraries are imported only with the first job, and so see only its `share`."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, share)
    replies, jobs = os.fdopen(os.dup(1), "wb"), queue.SimpleQueue[bytes]()
    os.dup2(2, 1)  # a stray print would corrupt the replies

    def listen() -> None:
        with contextlib.suppress(EOFError, pickle.UnpicklingError):
            while True:
                jobs.put(pickle.load(sys.stdin.buffer))
        os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    console.relay = lambda *message: _send(replies, message)
    try:
        with interrupts.raising():
            prepared = pickle.loads(jobs.get())()
            while True:
                _send(replies, ("done", pickle.loads(jobs.get())(prepared)))
    except BaseException as error:
        _send(replies, ("failed", _portable(error)))
    finally:
        os._exit(1)
