"""Paths that libraries stumble over, and the cache of compiled programs."""

import os
import subprocess
import sys

import h5py
import numpy as np
import pytest
import xarray as xr

from t2f_jax.configs import loading
from t2f_jax.core import storage
from t2f_jax.networks.checkpoints import Checkpoints

LATIN = pytest.param("K\udcfcste", marks=pytest.mark.skipif(sys.platform != "linux", reason="needs names of any bytes"))
NAMES = ["Fieldwork [2024]", "50%25 #1", LATIN]


@pytest.mark.parametrize("name", NAMES, ids=ascii)
def test_files_and_checkpoints_are_written_under_any_name(tmp_path, name):
    folder, values = tmp_path / name, np.arange(3.0)
    with storage.replacing(folder / f"{name}.nc") as scratch:
        xr.Dataset({"u": ("x", values)}).to_netcdf(scratch, engine="netcdf4")
    with storage.plain_path(folder / f"{name}.nc") as path, xr.open_dataset(path, engine="netcdf4") as dataset:
        np.testing.assert_array_equal(dataset.u, values)
    with storage.replacing(folder / f"{name}.h5") as scratch, h5py.File(scratch, "w") as file:
        file.attrs["source"] = storage.as_unicode(name)
    Checkpoints(folder / "model").save(1, {"state": {"w": values}}, {})
    assert sorted(os.listdir(folder)) == [f"{name}.h5", f"{name}.nc", "model"]
    np.testing.assert_array_equal(Checkpoints(folder / "model").restore(1, "state")["w"], values)
    moved = folder.rename(tmp_path / "plain")
    np.testing.assert_array_equal(Checkpoints(moved / "model").restore(1, "state")["w"], values)


def test_a_list_of_paths_keeps_its_brackets_and_commas():
    config, paths = loading.load("rb"), ("runs/bay [2024]", "[old] runs/jet (2)")
    assert loading.overridden(config, [f"--config.train.extra_flows={','.join(paths)}"]).train.extra_flows == paths
    paths = ("[2024]", "Kiel, K\udcfcste")
    assert loading.assigned(config, {"train.extra_flows": paths}).train.extra_flows == paths


def test_a_cut_entry_of_the_compilation_cache_is_made_again(tmp_path):
    program = (
        "import jax, sys, pathlib; from t2f_jax.core import runtime\n"
        "def compile():\n"
        "    runtime.prepare(); jax.config.update('jax_persistent_cache_min_compile_time_secs', 0)\n"
        "    jax.clear_caches(); jax.jit(jax.lax.sin)(1.0)\n"
        "compile(); (entry,) = pathlib.Path(sys.argv[1]).glob('t2f-jax/*-cache')\n"
        "whole = entry.stat(); runtime.prepare(); assert entry.stat().st_mtime_ns == whole.st_mtime_ns\n"
        "entry.write_bytes(entry.read_bytes()[:50]); compile(); assert entry.stat().st_size > 50"
    )
    settings = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    command, settings["XDG_CACHE_HOME"] = [sys.executable, "-c", program, tmp_path], str(tmp_path)
    done = subprocess.run(command, env=settings, capture_output=True, text=True)
    assert done.returncode == 0 and "compilation cache" not in done.stderr, done.stderr
