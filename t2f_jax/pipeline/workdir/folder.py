"""The work folder: which result belongs to which settings, and which files a run wrote.

Each stage has a key, a hash of the settings and earlier stages that it depends on, recorded in stages/NAME.json. A
result whose key is not the wanted one moves to superseded/, and moves back if its settings return.

Users keep files of their own in the folder, and those are never moved, replaced or deleted. A stage begins only if none
is in its way, and when it ends, stages/.NAME.json gains the size and checksum of each file that it wrote. Until then,
and for the stages of older releases, a file is known by its name.
"""

import contextlib
import importlib.metadata
import itertools
import json
import os
import platform
import re
import shutil
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from t2f_jax.configs import legacy
from t2f_jax.core import console, storage
from t2f_jax.core.errors import UserError

SUMMARIES = {"config.json": {"format", "config", "versions"}, "metrics.json": {"format", "seconds"}}  # with their keys
LIBRARIES = ("t2f-jax", "jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy", "h5py")
CHECKED_BYTES = 2**22  # at each end of a file

Versions = dict[str, str]


class Stage(NamedTuple):
    name: str
    key: str
    outputs: tuple[str, ...]  # present once the stage is done
    scratch: tuple[str, ...] = ()  # whatever else it may leave; the last part of each is a regular expression
    shared: tuple[str, ...] = ()  # folders to which it adds files through `Folder.write_files`
    revision: int = 0  # see legacy.REVISIONS

    @property
    def record(self) -> str:
        return f"stages/{self.name}.json"


def _names_in(root: Path, folder: str, pattern: str = ".*") -> list[str]:
    names = sorted(os.listdir(root / folder)) if (root / folder).is_dir() else []
    return [f"{folder}/{name}".removeprefix("/") for name in names if re.fullmatch(pattern, name)]


def _in_places_of(stage: Stage, root: Path) -> list[str]:
    """Whatever stands under a name that the stage may write, whoever wrote it."""
    scratch = (name for each in stage.scratch for name in _names_in(root, *each.rpartition("/")[::2]))
    return list(dict.fromkeys([*(name for name in stage.outputs if os.path.lexists(root / name)), *scratch]))


def _mark(name: str, size: int, start: bytes, end: bytes) -> str:
    return f"{name} {size} {zlib.crc32(start + end):08x}"


def _mark_of(root: Path, name: str) -> str:
    """A checkpoint's step is a folder, and has checksums of its own."""
    if not (root / name).is_file():
        return f"{name}/"
    with (root / name).open("rb") as file:
        start, size = file.read(CHECKED_BYTES), file.seek(0, os.SEEK_END)
        file.seek(max(size - CHECKED_BYTES, 0))
        return _mark(name, size, start, file.read())


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _clear(names: Iterable[str], source: Path, target: Path | None = None) -> None:
    """Moves files to `target`, or deletes them. The folders that this empties go too."""
    for name in names:
        if target is None:
            _remove(source / name)
        else:
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            _remove(target / name)
            (source / name).rename(target / name)
        with contextlib.suppress(OSError):
            for folder in Path(name).parents[:-1]:
                (source / folder).rmdir()


def _read_record(path: Path) -> dict[str, Any] | None:
    if not path.exists():
        return None
    if "key" not in (record := storage.read_json(path)):
        raise storage.damaged(path, KeyError("key"))
    return record


def _is_summary(path: Path) -> bool:
    """Whether a run wrote this config.json or metrics.json, even if it has since been cut short."""
    content, opening = path.read_bytes() if path.is_file() else b"?", b'{\n "format": 1,\n "'
    try:
        stored = json.loads(content)
    except ValueError:
        return content.replace(b"\r", b"")[: len(opening)] == opening[: len(content)]
    return isinstance(stored, dict) and stored.keys() >= SUMMARIES[path.name]


class Folder:
    def __init__(self, path: Path):
        self.path = path

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """The system releases the lock however the process ends. A run that wrote nothing leaves nothing."""
        if self.path.exists() and not self.path.is_dir():
            raise UserError(f"--workdir={self.path} is a file. Name a folder.")
        made, file = [path for path in (self.path, *self.path.parents) if not path.exists()], self.path / ".lock"
        if (existed := file.exists()) and file.stat().st_size and not (self.path / "stages").is_dir():
            self._refuse([file.name])
        self.path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(file, timeout=0)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise UserError(f"Another run is using {self.path}. Wait for it, or choose another --workdir.") from None
        try:
            self._check_formats()
            yield
        finally:
            unused = not (existed or (self.path / "stages").exists())
            # Once released, the file may be another run's lock. Windows deletes no open file, that run's or ours.
            if unused and os.name == "posix":
                with contextlib.suppress(OSError):
                    file.unlink()
                    unused = False
            lock.release()
            with contextlib.suppress(OSError):
                if unused:
                    file.unlink(missing_ok=True)
                for path in made:
                    path.rmdir()

    def _check_formats(self) -> None:
        """Before anything is moved or rewritten."""
        for path in (self.path / name for name in SUMMARIES):
            if _is_summary(path):
                with contextlib.suppress(storage.Damaged):  # it is written anew
                    storage.read_json(path)
        for record in self.path.glob("stages/[!.]*.json"):
            with contextlib.suppress(storage.Damaged):  # the record of a stage is read again before it is used
                storage.read_json(record)
            for name in f"studies/{record.name.removeprefix('study_')}", f"checkpoints/{record.stem}/model.json":
                if (self.path / name).exists() and record.stem.startswith("study_") == name.startswith("studies/"):
                    storage.read_json(self.path / name)

    def _record(self, stage: Stage) -> dict[str, Any] | None:
        return _read_record(self.path / stage.record)

    def key(self, stage: Stage) -> str | None:
        return (self._record(stage) or {}).get("key")

    def results(self, stage: Stage) -> dict[str, Any] | None:
        """What the stage reported, if it is done."""
        record = self._record(stage)
        if record and record["key"] == stage.key and all((self.path / name).exists() for name in stage.outputs):
            return record.get("results")
        return None

    def made_with(self, stage: Stage) -> Versions | None:
        return (self._record(stage) or {}).get("versions") or legacy.stage_versions(self.path, stage.name)

    def _shelf(self, stage: Stage, label: str) -> Path:
        return self.path / "superseded" / f"{stage.name}-{label}"

    def knows(self, stage: Stage) -> bool:
        """Whether it holds work with this key, finished or not, in its place or set aside."""
        return self.key(stage) == stage.key or (self._shelf(stage, stage.key) / "stage.json").exists()

    def _revision(self, stage: Stage) -> int:
        return (self._record(stage) or {}).get("revision", 0)

    def is_from_older_release(self, stage: Stage) -> bool:
        """Whether the stage, finished or not, was begun by a release that recorded no revisions."""
        return self.key(stage) == stage.key and "revision" not in (self._record(stage) or {})

    def is_outdated(self, stage: Stage) -> bool:
        return self.results(stage) is not None and self._revision(stage) < stage.revision

    def _marks(self, stage: Stage) -> set[str]:
        try:
            return set(storage.read_json(self.path / "stages" / f".{stage.name}.json")["written"])
        except (storage.Damaged, NotADirectoryError):
            return set()

    def _add_marks(self, stage: Stage, marks: Iterable[str]) -> None:
        """Earlier ones stay, since their files may come back from superseded/."""
        if new := set(marks) - (old := self._marks(stage)):
            storage.write_json(self.path / "stages" / f".{stage.name}.json", {"written": sorted(old | new)})

    def _written(self, stage: Stage, shelf: Path | None = None) -> list[str]:
        """The files that this stage wrote, with whatever settings: those in their places, or those on a shelf."""
        root, marks = shelf or self.path, self._marks(stage)
        record = _read_record(shelf / "stage.json") if shelf else self._record(stage)
        marked = True if record is None else record.get("marked")  # False until it ends; None for an older release
        shared = (name for folder in stage.shared for name in _names_in(root, folder))

        def has_mark(name: str) -> bool:
            """A file under a name that was never written is not even opened."""
            return any(mark.startswith(name) for mark in marks) and _mark_of(root, name) in marks

        return [
            *(name for name in _in_places_of(stage, root) if not marked or has_mark(name)),
            *(name for name in shared if (marked is None and legacy.REPORT_FILES.fullmatch(name)) or has_mark(name)),
        ]

    def _in_the_way(self, stage: Stage) -> list[str]:
        folders = {folder for name in (*stage.outputs, stage.record) for folder in Path(name).parents}
        files = (folder.as_posix() for folder in folders if (self.path / folder).is_file())
        return sorted({*_in_places_of(stage, self.path), *files} - set(self._written(stage)))

    def _refuse(self, names: Iterable[str]) -> None:
        if listed := ", ".join(dict.fromkeys(names)):
            raise UserError(
                f"{self.path} holds {listed}, which no run wrote there or which was changed since. This run needs "
                "those names, and leaves your files alone. Move or rename them, or choose another --workdir."
            )

    def require_free(self, stages: Iterable[Stage], in_study: bool = False) -> None:
        """Refuses to go on if a user's file stands where these stages or the summaries would be written.

        Older releases made no folder stages/ for a run `in_study` that shares all its stages.
        """
        used = in_study or (self.path / "stages").is_dir()
        summaries = (name for name in SUMMARIES if os.path.lexists(self.path / name))
        foreign = [name for name in summaries if not (used and _is_summary(self.path / name))]
        self._refuse([*foreign, *(name for stage in stages for name in self._in_the_way(stage))])

    def begin(self, stage: Stage) -> None:
        self._refuse(self._in_the_way(stage))
        if self.is_outdated(stage):
            shelf = self._shelf(stage, f"{stage.key}-revision{self._revision(stage)}")
            console.say(f"This release does the {stage.name} again. The earlier one is kept in {shelf}.")
            self._copy(stage, shelf, stage.outputs)
        if stage.shared:  # those of an older release would no longer be known by their names
            self._add_marks(stage, (_mark_of(self.path, name) for name in self._written(stage)))
        storage.write_json(self.path / stage.record, {"key": stage.key, "revision": stage.revision, "marked": False})

    def write_files(self, stage: Stage, files: Mapping[str, bytes]) -> None:
        """Replaces all that the stage has in its `shared` folders. A user's file keeps its name."""
        earlier = set(self._written(stage)) - set(_in_places_of(stage, self.path))
        taken = [
            name
            for name in files
            if name not in earlier and (os.path.lexists(self.path / name) or (self.path / name).parent.is_file())
        ]
        if taken:
            console.warn(f"Files of your own stand in the way of {', '.join(taken)} in {self.path}, and are kept.")
        ours = {name: data for name, data in files.items() if name not in taken}
        ends = CHECKED_BYTES
        self._add_marks(stage, (_mark(name, len(data), data[:ends], data[-ends:]) for name, data in ours.items()))
        _clear(earlier - set(ours), self.path)
        for name, data in ours.items():
            with storage.replacing(self.path / name) as scratch:
                scratch.write_bytes(data)

    def finish(self, stage: Stage, results: dict[str, Any]) -> None:
        self._add_marks(stage, (_mark_of(self.path, name) for name in _in_places_of(stage, self.path)))
        record = {"key": stage.key, "revision": stage.revision, "marked": True}
        storage.write_json(self.path / stage.record, record | {"results": results, "versions": installed()})

    def clear_scratch(self, stage: Stage) -> None:
        """Deletes what a finished stage kept for resuming."""
        if self.results(stage) is not None:
            _clear(self._written(stage._replace(outputs=())), self.path)

    def _copy(self, stage: Stage, shelf: Path, more: Iterable[str] = ()) -> None:
        """The stage's record, and the summaries that tell its settings and scores."""
        shelf.mkdir(parents=True, exist_ok=True)
        for name in (*SUMMARIES, stage.record, *more):
            if (self.path / name).is_file():
                shutil.copy(self.path / name, shelf / ("stage.json" if name == stage.record else Path(name).name))

    def reconcile(self, stage: Stage, overwrite: bool) -> None:
        """Leaves of the stage's own files only those that belong to its key. Killed halfway, it can be repeated."""
        if (held := self.key(stage)) != stage.key:
            names = self._written(stage)
            if overwrite:
                _clear(names, self.path)
            elif names or (held and not stage.outputs):
                unused = (f"unknown{k}" for k in itertools.count() if not self._shelf(stage, f"unknown{k}").exists())
                shelf = self._shelf(stage, held or next(unused))
                console.say(f"The earlier {stage.name} has other settings and moves to {shelf}.")
                self._copy(stage, shelf)
                _clear(names, self.path, shelf)
            if held:
                (self.path / stage.record).unlink()

        shelf = self._shelf(stage, stage.key)
        if (shelf / "stage.json").exists() and not self._in_the_way(stage):
            console.say(f"The {stage.name} with these settings comes back from {shelf}.")
            record = {"versions": legacy.stage_versions(shelf, stage.name)} | storage.read_json(shelf / "stage.json")
            storage.write_json(self.path / stage.record, record)
            free = (name for name in self._written(stage, shelf) if not os.path.lexists(self.path / name))
            _clear(free, shelf, self.path)
            _clear(("stage.json", *SUMMARIES), shelf)
            with contextlib.suppress(OSError):
                shelf.rmdir()

    def extend_older_keys(self, stage: Stage, extend: Callable[[str, Path], str]) -> None:
        """For a stage whose key older releases made from too few settings, in its place and on every shelf.

        `extend` gives today's key from the stored one and the folder of the config.json that goes with it.
        """
        shelves = (self.path / name for name in _names_in(self.path, "superseded", f"{stage.name}-[0-9a-f]+"))
        for folder, name in (self.path, stage.record), *((shelf, "stage.json") for shelf in shelves):
            record = _read_record(folder / name)
            if record is None or record.keys() & {"marked", "former_key"}:
                continue
            if (key := extend(record["key"], folder)) != record["key"]:
                if folder != self.path and not self._shelf(stage, key).exists():
                    folder = folder.rename(self._shelf(stage, key))
                storage.write_json(folder / name, record | {"key": key, "former_key": record["key"]})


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
