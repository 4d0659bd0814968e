"""Orbax checkpoints. A step appears whole or not at all, and the one before it is kept."""

import errno
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from t2f_jax.base import console, storage
from t2f_jax.base.errors import UserError

KEPT = 2
NOTES = "notes"


class Checkpoints:
    """Named trees of arrays and a JSON note, by step.

    With `collective`, every process must make the same calls. Without it, this process acts alone.
    """

    def __init__(self, folder: Path, collective: bool = False):
        self.folder, self.collective = folder.absolute(), collective

    def _checkpointer(self, handler: type, **arguments: Any) -> ocp.Checkpointer:
        me = jax.process_index()
        alone = {} if self.collective or jax.process_count() == 1 else {"primary_host": me, "active_processes": {me}}
        options = ocp.options.MultiprocessingOptions(**alone)
        return ocp.Checkpointer(handler(multiprocessing_options=options, **arguments), multiprocessing_options=options)

    def steps(self) -> list[int]:
        return sorted(int(path.name) for path in self.folder.glob("*") if path.name.isdigit())

    def save(self, step: int, trees: Mapping[str, Any], notes: dict[str, Any]) -> None:
        scratch, lead = self.folder / f".writing-{step}", not self.collective or jax.process_index() == 0
        if lead:
            for leftover in self.folder.glob(".*"):
                shutil.rmtree(leftover, ignore_errors=True)
            size = sum(leaf.nbytes for leaf in jax.tree.leaves(dict(trees)))
            storage.require_space(scratch, size, "Free some space and run again; the last checkpoint is intact.")
            scratch.mkdir(parents=True)
        for name, tree in trees.items():
            try:
                self._checkpointer(ocp.PyTreeCheckpointHandler).save(
                    scratch / name, tree if self.collective else jax.device_get(tree)
                )
            except ValueError as error:
                if any(os.strerror(code) in str(error) for code in storage.DISK_FULL):  # TensorStore's form
                    raise OSError(errno.ENOSPC, "No space left on device", str(scratch)) from None
                raise
        if lead:
            storage.write_json(scratch / f"{NOTES}.json", notes)
            scratch.rename(self.folder / str(step))
            for old in self.steps()[:-KEPT]:
                self._discard(old, f".old-{old}")

    def _discard(self, step: int, name: str) -> None:
        """Renamed first, so that a half-deleted step is never taken for a checkpoint."""
        shutil.rmtree((self.folder / str(step)).rename(self.folder / name))

    def restore(self, step: int, name: str, like: Any = None) -> Any:
        """As NumPy arrays in plain containers, or in the structure and on the devices of `like`."""
        path = self.folder / str(step) / name
        reader = self._checkpointer(ocp.PyTreeCheckpointHandler)
        try:
            if like is None:
                stored = reader.metadata(path).item_metadata.tree
                arguments = jax.tree.map(lambda _: ocp.RestoreArgs(restore_type=np.ndarray), stored)
            else:
                arguments = ocp.checkpoint_utils.construct_restore_args(like)
            return reader.restore(path, args=ocp.args.PyTreeRestore(like, restore_args=arguments))
        except Exception as error:  # Orbax and TensorStore raise bare Exceptions for damaged data
            cause = str(error).strip().splitlines()[0][:160] if str(error).strip() else type(error).__name__
            raise UserError(
                f"The checkpoint {path.parent} is truncated or damaged ({cause}). Restore it, or delete that "
                "folder and run again to resume from the checkpoint before it."
            ) from None

    def resume(self, like: Mapping[str, Any]) -> tuple[int, dict[str, Any], dict[str, Any]] | None:
        """The newest step that can be read, its trees and its notes."""
        steps = self.steps()
        for step in reversed(steps):
            try:
                notes = storage.read_json(self.folder / str(step) / f"{NOTES}.json")
                return step, {name: self.restore(step, name, tree) for name, tree in like.items()}, notes
            except storage.NewerFormat:
                raise
            except UserError:
                if step == steps[0] or jax.process_count() > 1:
                    raise
                console.warn(f"The checkpoint {self.folder / str(step)} is damaged; using the one before it.")
                self._discard(step, f".damaged-{step}")
        return None
