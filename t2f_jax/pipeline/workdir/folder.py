"""The work folder: which result belongs to which settings.

Each stage has a key, a hash of the settings and earlier stages that it depends on, recorded in
stages/NAME.json. A result whose key is not the wanted one moves to superseded/, and moves back if its
settings return.
"""

import contextlib
import importlib.metadata
import itertools
import platform
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import filelock

from t2f_jax.configs import legacy
from t2f_jax.core import console, storage
from t2f_jax.core.errors import UserError

SUMMARIES = ("config.json", "metrics.json")

Versions = dict[str, str]


class Stage(NamedTuple):
    name: str
    key: str
    outputs: tuple[str, ...]  # present once the stage is done
    scratch: tuple[str, ...] = ()  # whatever else it owns: unfinished work, and the folders of its outputs
    revision: int = 0  # raised when a release corrects or extends what the stage gives for the same settings

    @property
    def record(self) -> str:
        return f"stages/{self.name}.json"


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _move(names: tuple[str, ...], source: Path, target: Path) -> None:
    for name in names:
        if (source / name).exists():
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            _remove(target / name)
            (source / name).rename(target / name)


class Folder:
    def __init__(self, path: Path):
        self.path = path

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """The system releases the lock however the process ends. A run that wrote nothing leaves nothing."""
        if self.path.exists() and not self.path.is_dir():
            raise UserError(f"--workdir={self.path} is a file. Name a folder.")
        made = [path for path in (self.path, *self.path.parents) if not path.exists()]
        self.path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.path / ".lock", timeout=0)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise UserError(f"Another run is using {self.path}. Wait for it, or choose another --workdir.") from None
        try:
            self._check_formats()
            yield
        finally:
            if not (self.path / "stages").exists():
                (self.path / ".lock").unlink(missing_ok=True)
                with contextlib.suppress(OSError):
                    for path in made:
                        path.rmdir()
            lock.release()

    def _check_formats(self) -> None:
        """Before anything is moved or rewritten."""
        for pattern in (*SUMMARIES, "stages/*.json", "studies/*.json", "checkpoints/*/model.json"):
            for path in self.path.glob(pattern):
                try:
                    storage.read_json(path)
                except UserError as error:
                    if isinstance(error, storage.NewerFormat) or pattern not in SUMMARIES:
                        raise

    def _record(self, stage: Stage) -> dict[str, Any] | None:
        path = self.path / stage.record
        return storage.read_json(path) if path.exists() else None

    def results(self, stage: Stage) -> dict[str, Any] | None:
        """What the stage reported, if it is done."""
        record = self._record(stage)
        if record and record["key"] == stage.key and all((self.path / name).exists() for name in stage.outputs):
            return record.get("results")
        return None

    def _revision(self, stage: Stage) -> int:
        return (self._record(stage) or {}).get("revision", 0)

    def is_from_older_release(self, stage: Stage) -> bool:
        """Whether the stage, finished or not, was begun by a release that recorded no revisions."""
        return self.key(stage) == stage.key and "revision" not in (self._record(stage) or {})

    def is_outdated(self, stage: Stage) -> bool:
        return self.results(stage) is not None and self._revision(stage) < stage.revision

    def _keep_outdated(self, stage: Stage) -> None:
        """Copies what an older release reported, before the stage is done again in its place."""
        shelf = self.path / "superseded" / f"{stage.name}-{stage.key}-revision{self._revision(stage)}"
        console.say(f"This release does the {stage.name} again. The earlier one is kept in {shelf}.")
        shelf.mkdir(parents=True, exist_ok=True)
        for name in (*SUMMARIES, stage.record, *stage.outputs):
            if (self.path / name).is_file():
                shutil.copy(self.path / name, shelf / ("stage.json" if name == stage.record else Path(name).name))

    def key(self, stage: Stage) -> str | None:
        record = self._record(stage)
        return record["key"] if record else None

    def made_with(self, stage: Stage) -> Versions | None:
        return (self._record(stage) or {}).get("versions") or legacy.stage_versions(self.path, stage.name)

    def knows(self, stage: Stage) -> bool:
        """Whether it holds work with this key, finished or not, in its place or set aside."""
        return self.key(stage) == stage.key or (self.path / "superseded" / f"{stage.name}-{stage.key}").exists()

    def begin(self, stage: Stage) -> None:
        if self.is_outdated(stage):
            self._keep_outdated(stage)
        storage.write_json(self.path / stage.record, {"key": stage.key, "revision": stage.revision})

    def finish(self, stage: Stage, results: dict[str, Any]) -> None:
        record = {"key": stage.key, "revision": stage.revision, "results": results, "versions": installed()}
        storage.write_json(self.path / stage.record, record)

    def reconcile(self, stage: Stage, overwrite: bool) -> None:
        """Leaves in the stage's places only what belongs to its key. Killed halfway, it can be repeated."""
        loose = (name for name in stage.outputs if str(PurePosixPath(name).parent) not in stage.scratch)
        names, found = (*loose, *stage.scratch), self.key(stage)
        shelves = self.path / "superseded"
        if found != stage.key:
            if overwrite:
                for name in names:
                    _remove(self.path / name)
            elif any((self.path / name).exists() for name in names or (stage.record,)):
                unused = (
                    f"unknown{k}" for k in itertools.count() if not (shelves / f"{stage.name}-unknown{k}").exists()
                )
                shelf = shelves / f"{stage.name}-{found or next(unused)}"
                console.say(f"The earlier {stage.name} has other settings and moves to {shelf}.")
                shelf.mkdir(parents=True, exist_ok=True)
                for name in (*SUMMARIES, stage.record):
                    if (self.path / name).exists():
                        shutil.copy(self.path / name, shelf / ("stage.json" if name == stage.record else name))
                _move(names, self.path, shelf)
            (self.path / stage.record).unlink(missing_ok=True)

        shelf = shelves / f"{stage.name}-{stage.key}"
        if (shelf / "stage.json").exists():
            console.say(f"The {stage.name} with these settings comes back from {shelf}.")
            record = {"versions": legacy.stage_versions(shelf, stage.name)} | storage.read_json(shelf / "stage.json")
            storage.write_json(self.path / stage.record, record)
            _move(names, shelf, self.path)
            shutil.rmtree(shelf)


LIBRARIES = ("t2f-jax", "jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy", "h5py")


def _version(library: str) -> str:
    try:
        return importlib.metadata.version(library)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def installed() -> Versions:
    return {"python": platform.python_version(), **{name: _version(name) for name in LIBRARIES}}


def version_summary(by_stage: Mapping[str, Versions | None]) -> dict[str, Any]:
    """For config.json: the versions of the first finished stage, and those of each stage that had others."""
    first = next(filter(None, by_stage.values()), None) or installed()
    return {"versions": first, "stage_versions": {name: own for name, own in by_stage.items() if own != first}}
