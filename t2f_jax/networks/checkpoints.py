"""Orbax checkpoints. A step appears whole or not at all, and the one before it is kept.

Orbax raises the same errors for damaged files as for a missing permission or another version of a library. So damage
is proven here, by checksums, and nothing else makes a run give up a checkpoint.
"""

import contextlib
import errno
import itertools
import json
import os
import shutil
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from t2f_jax.core import console, storage
from t2f_jax.core.errors import UserError

KEPT = 2
NOTES = "notes"
CHECKSUMS = "checksums.json"
LEFTOVERS = (".writing-*", ".old-*")
# Orbax finds its own files by a pattern that it makes from their path, and TensorStore may read the path as a URL.
SPECIAL = "[]*?#%|"


def _checksum(path: Path) -> int:
    total = 0
    with path.open("rb") as file:
        while block := file.read(2**20):
            total = zlib.crc32(block, total)
    return total


def _checksums(folder: Path) -> dict[str, int]:
    return {path.relative_to(folder).as_posix(): _checksum(path) for path in folder.rglob("*") if path.is_file()}


def _damage(tree: Path) -> str | None:
    """The proof, if there is one, that a tree's files are not as they were saved. Older releases kept no checksums."""
    try:
        saved = storage.read_json(tree.parent / CHECKSUMS).get(tree.name, {})
    except storage.Damaged:
        saved = {}
    try:
        json.loads((tree / "_METADATA").read_bytes())
        changed = (name for name in saved if _checksum(tree / name) != saved[name])
        return next((f"{tree.name}/{name} has changed" for name in changed), None)
    except FileNotFoundError as error:
        return f"{error.filename} is missing"
    except ValueError:
        return f"{tree.name}/_METADATA is not valid JSON"


class Checkpoints:
    """Named trees of arrays and a JSON note, by step.

    With `collective`, every process must make the same calls. Without it, this process acts alone.
    """

    def __init__(self, folder: Path, collective: bool = False):
        self.folder, self.collective = folder.absolute(), collective

    def _checkpointer(self) -> ocp.Checkpointer:
        me = jax.process_index()
        alone = {} if self.collective or jax.process_count() == 1 else {"primary_host": me, "active_processes": {me}}
        options = ocp.options.MultiprocessingOptions(**alone)
        handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=options)
        return ocp.Checkpointer(handler, multiprocessing_options=options)

    def steps(self) -> list[int]:
        names = os.listdir(self.folder) if self.folder.exists() else []  # a glob takes an unreadable folder for empty
        return sorted(int(name) for name in names if name.isdigit())

    def _remove(self, *patterns: str) -> None:
        for path in [path for pattern in patterns for path in self.folder.glob(pattern)]:
            shutil.rmtree(path, ignore_errors=True)

    def clear(self) -> None:
        """Deletes the steps of work that needs them no more. What was set aside stays."""
        with contextlib.suppress(OSError):
            self._remove(*map(str, self.steps()), *LEFTOVERS)
            self.folder.rmdir()

    def save(self, step: int, trees: Mapping[str, Any], notes: dict[str, Any]) -> None:
        scratch, lead = self.folder / f".writing-{step}", not self.collective or jax.process_index() == 0
        if lead:
            self._remove(*LEFTOVERS)
            size = sum(leaf.nbytes for leaf in jax.tree.leaves(dict(trees)))
            storage.require_space(scratch, size, "Free some space and run again; the last checkpoint is intact.")
            scratch.mkdir(parents=True)
        for name, tree in trees.items():
            try:
                with storage.plain_path(self.folder, SPECIAL) as folder:
                    self._checkpointer().save(
                        folder / scratch.name / name, tree if self.collective else jax.device_get(tree)
                    )
            except ValueError as error:
                if any(os.strerror(code) in str(error) for code in storage.DISK_FULL):  # TensorStore's form
                    raise OSError(errno.ENOSPC, "No space left on device", str(scratch)) from None
                raise
        if lead:
            storage.write_json(scratch / f"{NOTES}.json", notes)
            storage.write_json(scratch / CHECKSUMS, {name: _checksums(scratch / name) for name in trees})
            scratch.rename(self.folder / str(step))
            for old in self.steps()[:-KEPT]:
                # Renamed first, so that a half-deleted step is never taken for a checkpoint.
                shutil.rmtree((self.folder / str(old)).rename(self.folder / f".old-{old}"))

    def _set_aside(self, step: int) -> Path:
        places = (self.folder / f"damaged-{step}{f'-{k}' if k else ''}" for k in itertools.count())
        return (self.folder / str(step)).rename(next(place for place in places if not place.exists()))

    def restore(self, step: int, name: str, like: Any = None) -> Any:
        """As NumPy arrays in plain containers, or in the structure and on the devices of `like`."""
        path = self.folder / str(step) / name
        if proof := _damage(path):
            raise storage.Damaged(
                f"The checkpoint {path.parent} is truncated or damaged ({proof}). Restore it, or move that "
                "folder away and run again to resume from the checkpoint before it."
            )
        reader = self._checkpointer()
        try:
            with storage.plain_path(self.folder, SPECIAL) as folder:
                source = folder / str(step) / name
                if like is None:
                    stored = reader.metadata(source).item_metadata.tree
                    arguments = jax.tree.map(lambda _: ocp.RestoreArgs(restore_type=np.ndarray), stored)
                else:
                    arguments = ocp.checkpoint_utils.construct_restore_args(like)
                return reader.restore(source, args=ocp.args.PyTreeRestore(like, restore_args=arguments))
        except Exception as error:  # Orbax and TensorStore raise bare Exceptions
            cause = f"{type(error).__name__}: {' '.join(str(error).split())[:600]}"
            raise UserError(
                f"The checkpoint {path.parent} could not be restored ({cause}). No damage was found, and it is left "
                "as it is. Check its permissions and the free memory, and compare the installed libraries with "
                "those in config.json."
            ) from error

    def resume(self, like: Mapping[str, Any]) -> tuple[int, dict[str, Any], dict[str, Any]] | None:
        """The newest step that is not proven damaged, its trees and its notes."""
        steps = self.steps()
        for step in reversed(steps):
            try:
                notes = storage.read_json(self.folder / str(step) / f"{NOTES}.json")
                return step, {name: self.restore(step, name, tree) for name, tree in like.items()}, notes
            except storage.Damaged:
                if step == steps[0] or jax.process_count() > 1:
                    raise
                place = self._set_aside(step)
                console.warn(f"The checkpoint of step {step} is damaged and moves to {place}; using the one before it.")
        return None
