"""Doing stages one after another in this process, or side by side in workers as soon as each can begin."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
from ml_collections import ConfigDict

from t2f_jax.core import runtime, workers
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.workdir.folder import Folder

Work = Callable[[Run], dict[str, Any]]


class Task(NamedTuple):
    """`needs` names the stages that must be done first, if they are scheduled at all."""

    work: Work
    needs: tuple[str, ...] = ()
    collective: bool = False


def wait_for(condition: Callable[[], object]) -> None:
    """Other hosts follow the first through the shared folder: a collective call would time out."""
    while not condition():
        time.sleep(0.2)


def _time(work: Work, run: Run) -> dict[str, Any]:
    """The work may report `seconds` that were spent on it beforehand. `cpu_seconds` shows whether it had to wait."""
    began, cpu = time.perf_counter(), time.process_time()
    results = work(run)
    seconds = results.get("seconds", 0) + time.perf_counter() - began
    return {**results, "seconds": seconds, "cpu_seconds": time.process_time() - cpu}


def by_urgency(tasks: Mapping[str, Task], costs: Mapping[str, float]) -> list[str]:
    """First the task that begins the costliest chain of tasks that wait for each other. A missing cost is 1."""

    def chain(name: str) -> float:
        return costs.get(name, 1) + max((chain(each) for each, task in tasks.items() if name in task.needs), default=0)

    return sorted(tasks, key=chain, reverse=True)


def perform(run: Run, name: str, work: Work, collective: bool = False, again: bool = False) -> None:
    """Only the first host works and writes, unless the stage is `collective`."""
    if not (again or run.is_due(name)):
        return
    if jax.process_index() == 0:
        run.begin(name)
        run.finish(name, _time(work, run))
        return
    if collective:
        work(run)
    wait_for(lambda: run.results(name) is not None)


class InTurn:
    """Does each task as it is added."""

    overlaps = False

    def __init__(self, run: Run):
        self.run = run
        self.extras: dict[str, dict[str, Any]] = {}

    def add(self, name: str, task: Task) -> None:
        perform(self.run, name, task.work, task.collective)

    def offer(self, extras: Callable[[], Mapping[str, Task]]) -> None:
        """Work that is no stage, and is done only if workers are needed anyway. Its results go to `self.extras`."""

    def start(self) -> None:
        """Hands out the tasks that can begin, and does not wait for them."""

    def finish(self) -> None: ...

    def close(self) -> None: ...


def _open_run(config: ConfigDict, path: Path, flow_key: str) -> Run:
    runtime.prepare(quick_compile=config.quick_compile)
    runtime.spare_threads()
    jax.config.update("jax_enable_x64", False)
    return Run(config, Folder(path), flow_key)


class SideBySide(InTurn):
    """Of the tasks that can begin, the most urgent goes first. No worker starts until one is due."""

    overlaps = True

    def __init__(self, run: Run, count: int, costs: Mapping[str, float]):
        super().__init__(run)
        self._costs = costs
        self._count, self._pool = count, None  # type: int, workers.Pool | None
        self._waiting: dict[str, Task] = {}
        self._unfinished: set[str] = set()

    def add(self, name: str, task: Task) -> None:
        if name not in self._unfinished and self.run.is_due(name):
            self._waiting[name] = task
            self._unfinished.add(name)

    def offer(self, extras: Callable[[], Mapping[str, Task]]) -> None:
        if self._unfinished:
            self._waiting |= (tasks := extras())
            self._unfinished |= tasks.keys()

    def start(self) -> None:
        run = self.run
        for each in by_urgency(self._waiting, self._costs):
            if self._pool is None:
                arguments = run.given.copy_and_resolve_references(), run.folder.path, run.stages["flow"].key
                self._pool = workers.Pool(self._count, functools.partial(_open_run, *arguments))
            if self._pool.has_room and self._unfinished.isdisjoint(self._waiting[each].needs):
                if each in run.stages:
                    run.begin(each)
                self._pool.submit(each, functools.partial(_time, self._waiting.pop(each).work))

    def finish(self) -> None:
        run = self.run
        while self._unfinished:
            self.start()
            assert self._pool
            done, results = self._pool.next_result()
            if done in run.stages:
                run.finish(done, results)
            else:
                self.extras[done] = results
            self._unfinished.remove(done)

    def close(self) -> None:
        if self._pool:
            self._pool.close()


@contextlib.contextmanager
def schedule(run: Run, costs: Mapping[str, float]) -> Iterator[InTurn]:
    """An accelerator belongs to one process, and a study's run to the process that has its parents."""
    count = min(run.given.workers, workers.capacity())
    alone = count == 1 or run.parents or jax.device_count() > 1 or jax.default_backend() != "cpu"
    with contextlib.closing(InTurn(run) if alone else SideBySide(run, count, costs)) as order:
        yield order
