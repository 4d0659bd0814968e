import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def small_grid(monkeypatch):
    monkeypatch.setattr("t2f_jax.assimilation.gp.assimilator.CELLS", 10)


@pytest.fixture
def buoys(tmp_path):
    """Positions only, a file a buoy, across 180°. Those farther north drift east faster."""
    (folder := tmp_path / "buoys").mkdir()
    for k in range(9):
        lat, seconds = 60 + 0.1 * k, 3600 * np.arange(10)
        lon = 179.2 + (0.62 * k) % 1.2 + (0.1 + 0.04 * k) * seconds / (111_600 * np.cos(np.deg2rad(lat)))
        time = np.datetime64("2024-03-01T00:20") + seconds.astype("m8[s]")
        pd.DataFrame({"time": time, "lat": lat, "lon": (lon + 180) % 360 - 180}).to_csv(
            folder / f"{k}.csv", index=False
        )
    return folder


@pytest.fixture
def survey():
    """Three vehicles in a current of about one knot along x, logged in hours, km and knots."""
    vehicle, hour = np.divmod(np.arange(12), 4)
    columns = {"time (h)": hour, "x (km)": 7.0 * hour + vehicle, "y (km)": 6.0 * vehicle + hour}
    noise = np.random.default_rng(0).normal(0, 0.002, (2, 12))
    return pd.DataFrame({"vehicle": vehicle, **columns, "u (knots)": 1 + noise[0], "v (knots)": noise[1]})
