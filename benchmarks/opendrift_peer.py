"""OpenDrift's side of benchmarks/drift.py. It is GPL, so it runs in a process of its own and needs nothing of ours.

The argument is a JSON object: `files` for its generic reader, `points` (a .npy of longitudes and latitudes), `start`,
`hours`, `step` in seconds, `windage`, and `output` for the ends of the paths.
"""

import datetime
import json
import sys

import numpy as np
from opendrift.models.oceandrift import OceanDrift
from opendrift.readers import reader_netCDF_CF_generic


def main(files: list[str], points: str, start: str, hours: float, step: float, windage: float, output: str) -> None:
    model = OceanDrift(loglevel=50)
    model.add_reader([reader_netCDF_CF_generic.Reader(path) for path in files])
    settings = {
        "drift:advection_scheme": "runge-kutta4",
        "drift:stokes_drift": False,
        "drift:vertical_advection": False,
        "general:use_auto_landmask": False,  # its coast would cost it several seconds
        "environment:constant:land_binary_mask": 0,
    }
    for name, value in settings.items():
        model.set_config(name, value)
    model.seed_elements(*np.load(points), time=datetime.datetime.fromisoformat(start), wind_drift_factor=windage)
    paths = model.run(duration=datetime.timedelta(hours=hours), time_step=step)
    np.save(output, [paths.lon.values[:, -1], paths.lat.values[:, -1]])


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
