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

from t2f_jax.flows import file
from t2f_jax.readers.common.options import ImportOptions
from t2f_jax.readers.flows.flow import open_flow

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


def measure(source: Path, output: Path) -> tuple[float, float]:
    """Seconds, and megabytes at the peak."""
    for frames in ":2", "":
        start = time.process_time()
        with open_flow(str(source), ImportOptions(frame_dt=1.0, frames=frames)) as flow:
            file.write(output, flow.layout, flow.frames())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.process_time() - start, peak / (1e6 if sys.platform == "darwin" else 1e3)


def main() -> None:
    print("| Format | Frames | Seconds | Ratio | Peak MB | Ratio |\n|---|---|---|---|---|---|")
    cases = {
        "NetCDF": (write_netcdf, 100),
        "HDF5": (write_hdf5, 100),
        ".npz": (write_npz, 100),
        "PIV text": (write_text, 20),
    }
    for name, (write, count) in cases.items():
        results = []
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
    main()
