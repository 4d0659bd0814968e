"""Time and peak memory of an import at N and 10 N frames: python benchmarks/import_scaling.py

Each import runs in a fresh process, after a warm-up that loads the libraries. Time is CPU time.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import h5py
import netCDF4
import numpy as np

from t2f_jax.io import record_writing
from t2f_jax.io.fields.reading import open_flow
from t2f_jax.io.parsing.options import ImportOptions

Y, X = np.arange(96.0), np.arange(128.0)
FRAME = np.sin(X / 9) * np.cos(Y / 7)[:, None]


def write_netcdf(folder: Path, frames: int) -> None:
    with netCDF4.Dataset(folder / "flow.nc", "w") as dataset:
        for name, axis in ("time", np.arange(frames)), ("y", Y), ("x", X):
            dataset.createDimension(name, len(axis))
            dataset.createVariable(name, "f8", name)[:] = axis
        for name in "uv":
            variable = dataset.createVariable(name, "f4", ("time", "y", "x"))
            for index in range(frames):
                variable[index] = FRAME


def write_hdf5(folder: Path, frames: int) -> None:
    with h5py.File(folder / "flow.h5", "w") as stored:
        stored.update(time=np.arange(frames), y=Y, x=X)
        for name in "uv":
            stored.create_dataset(name, (frames, *FRAME.shape), "f4")[...] = FRAME


def write_npz(folder: Path, frames: int) -> None:
    field = np.broadcast_to(FRAME.astype("f4"), (frames, *FRAME.shape))
    np.savez(folder / "flow.npz", y=Y, x=X, u=field, v=field)


def write_text(folder: Path, frames: int) -> None:
    columns = np.stack([*np.meshgrid(X, Y), FRAME, FRAME], axis=-1).reshape(-1, 4)
    np.savetxt(folder / "0.txt", columns, "%.5g", header="x y u v")
    for index in range(1, frames):
        (folder / f"{index}.txt").hardlink_to(folder / "0.txt")


def write_npy(folder: Path, frames: int) -> None:
    for name in "uv":
        np.save(folder / name, np.broadcast_to(FRAME.astype("f4"), (frames, *FRAME.shape)))
    np.save(folder / "y", Y)
    np.save(folder / "x", X)


def write_zarr(folder: Path, frames: int) -> None:
    import xarray as xr

    field = ("time", "y", "x"), np.broadcast_to(FRAME.astype("f4"), (frames, *FRAME.shape))
    dataset = xr.Dataset({"u": field, "v": field}, {"time": np.arange(frames), "y": Y, "x": X})
    chunks = {name: {"chunks": (10, *FRAME.shape)} for name in "uv"}
    dataset.to_zarr(folder / "flow.zarr", encoding=chunks, consolidated=False)


def write_grib(folder: Path, frames: int) -> None:
    import eccodes

    message = eccodes.codes_grib_new_from_samples("regular_ll_pl_grib2")
    eccodes.codes_set_key_vals(message, {"Ni": len(X), "Nj": len(Y), "jScansPositively": 1})
    for name, letter, axis in ("longitude", "i", X / 10), ("latitude", "j", Y / 10):
        keys = f"{name}OfFirstGridPoint", f"{name}OfLastGridPoint", f"{letter}DirectionIncrement"
        for key, value in zip(keys, (axis[0], axis[-1], axis[1]), strict=True):
            eccodes.codes_set(message, f"{key}InDegrees", value)
    eccodes.codes_set_values(message, FRAME.ravel())
    with (folder / "flow.grib2").open("wb") as stored:
        for step in range(frames):
            for name in "uv":
                eccodes.codes_set_key_vals(message, {"shortName": name, "step": step})
                eccodes.codes_write(message, stored)


def measure(source: Path, output: Path) -> tuple[float, float]:
    """Seconds, and megabytes at the peak."""
    for frames in ":2", "":
        start = time.process_time()
        with open_flow(str(source), ImportOptions(frame_dt=1.0, frames=frames)) as flow:
            record_writing.write(output, flow.layout, flow.frames())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.process_time() - start, peak / (1e6 if sys.platform == "darwin" else 1e3)


def main(share: float) -> None:
    """`share` scales the numbers of frames."""
    print("| Format | Frames | Seconds | Ratio | Peak MB | Ratio |\n|---|---|---|---|---|---|")
    cases = {
        "NetCDF": (write_netcdf, 100),
        "HDF5": (write_hdf5, 100),
        ".npz": (write_npz, 100),
        ".npy": (write_npy, 100),
        "Zarr": (write_zarr, 100),
        "GRIB": (write_grib, 100),
        "PIV text": (write_text, 20),
    }
    for name, (write, usual) in cases.items():
        results, count = [], max(round(share * usual), 2)
        for frames in count, 10 * count:
            with (
                tempfile.TemporaryDirectory() as scratch,
                multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool,
            ):
                source = Path(scratch) / "source"
                source.mkdir()
                pool.apply(write, (source, frames))  # here, its peak memory would pass on to the next worker
                results.append(pool.apply(measure, (source, Path(scratch) / "flow.h5")))
        (short, small), (long, large) = results
        print(
            f"| {name} | {count}, {10 * count} | {short:.2f}, {long:.2f} | {long / short:.1f} "
            f"| {small:.0f}, {large:.0f} | {large / small:.2f} |"
        )


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 1.0)
