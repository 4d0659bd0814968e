"""The stage that turns a user's files into flow.h5."""

import dataclasses
import hashlib
import time

import xarray as xr
from ml_collections import ConfigDict

from t2f_jax.configs import derive
from t2f_jax.core import console
from t2f_jax.core.errors import UserError
from t2f_jax.io import record_writing
from t2f_jax.io.fields.inputs import input_files
from t2f_jax.io.fields.reading import open_flow
from t2f_jax.io.parsing.options import ImportOptions
from t2f_jax.io.record import Record
from t2f_jax.pipeline.workdir import keys
from t2f_jax.pipeline.workdir.folder import Folder

Source = str | xr.Dataset


def _fingerprint(dataset: xr.Dataset) -> str:
    """A Dataset has no file to be recognised by, so its content is read, a slab at a time."""
    content = hashlib.sha256(repr(sorted(dataset.attrs.items())).encode())
    for name, variable in sorted(dataset.variables.items(), key=lambda item: str(item[0])):
        content.update(repr((name, variable.dims, variable.shape, sorted(variable.attrs.items()))).encode())
        for slab in variable if variable.ndim > 2 else [variable]:
            values = slab.values
            content.update(repr(values.tolist()).encode() if values.dtype.kind == "O" else values.tobytes())
    return content.hexdigest()


def flow_key(config: ConfigDict, folder: Folder, source: Source) -> str:
    """Without --input, the flow that the folder already holds."""
    if isinstance(source, xr.Dataset):
        return keys.flow_key(config, [_fingerprint(source)])
    own = folder.path / "flow.h5"
    inputs = input_files(source) if source else []
    if inputs and own.resolve() not in (path.resolve() for path in inputs):
        grids = input_files(config.data.grid) if config.data.grid else []
        return keys.flow_key(config, keys.file_marks(inputs + grids))
    held = folder.key(keys.flow_stage(""))
    results = folder.results(keys.flow_stage(held)) if held else None
    if held is None or results is None:
        if inputs:
            raise UserError(
                f"--input is the work folder's own {own}, which importing would replace. Choose another --workdir."
            )
        raise UserError(
            f"{folder.path} holds no imported flow yet. Name your files with --input=FILE, FOLDER or 'PATTERN'."
        )
    defaults = dataclasses.asdict(ImportOptions())
    if config.data.to_dict() not in (defaults | results.get("options", {}), defaults):
        raise UserError(
            "The --config.data options differ from those of the imported flow. Give --input to import it again."
        )
    return held


def import_flow(
    config: ConfigDict, folder: Folder, key: str, source: Source, overwrite: bool, for_training: bool
) -> None:
    """Nothing in the folder changes until the new record is whole and, if it is to be trained on, long enough."""
    stage, began = keys.flow_stage(key), time.perf_counter()
    if (results := folder.results(stage)) is not None:
        if not for_training:
            console.say("\n".join(["Already imported:", *results.get("notes", [])]))
        return
    scratch, options = folder.path / ".imported.h5", config.data.to_dict()
    try:
        with open_flow(source, ImportOptions(**options)) as flow:
            with console.progress("import", len(flow.layout.time), unit="frame") as bar:
                record_writing.write(scratch, flow.layout, (frame for frame in flow.frames() if bar.update() or True))
            console.say("\n".join(notes := list(flow.notes)))
        if for_training:
            record = Record.open(scratch)
            derive.record_blocks(derive.resolve(config, record), record)
        folder.reconcile(stage, overwrite)
        folder.begin(stage)
        scratch.replace(folder.path / stage.outputs[0])
    finally:
        scratch.unlink(missing_ok=True)
    shape = dict(zip(("frames", "ny", "nx"), flow.layout.shape, strict=True))
    folder.finish(stage, {"metrics": shape, "notes": notes, "options": options, "seconds": time.perf_counter() - began})
