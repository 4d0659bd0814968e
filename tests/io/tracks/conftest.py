import numpy as np
import pandas as pd
import pytest

import t2f_jax


@pytest.fixture
def boat():
    """Eight hours of a boat that passes midnight and a whole degree, as read_tracks should give them."""
    k = np.arange(48)
    return pd.DataFrame(
        {
            "time": pd.Timestamp("2024-03-14 21:05") + pd.to_timedelta(600 * k, "s"),
            "lon": np.round(-72.8 - 0.009 * k + 0.01 * np.sin(k / 9), 5),
            "lat": np.round(-33.9 - 0.004 * k + 0.01 * np.cos(k / 7), 5),
            "u": np.round(0.3 + 0.2 * np.sin(k / 5), 4),
            "v": np.round(-0.2 + 0.1 * np.cos(k / 6), 4),
            "T": np.round(14 + np.sin(k / 8), 2),
        }
    )


@pytest.fixture
def load(tmp_path):
    """Saves a DataFrame or text as a file, and reads that."""

    def load(content, name="log.csv", **options):
        text = content if isinstance(content, str) else content.to_csv(index=False, lineterminator="\n")
        (tmp_path / name).write_text(text, encoding="utf-8")
        return t2f_jax.read_tracks(tmp_path / name, **options)

    return load


@pytest.fixture
def same():
    def same(found, expected, within=2e-5):
        assert len(found) == len(expected)
        assert "vehicle" in expected or found.vehicle.nunique() == 1
        for name, values in expected.items():
            if name == "vehicle":
                assert found.vehicle.tolist() == values.tolist()
            elif values.dtype.kind == "M":
                assert abs(found[name].to_numpy() - values.to_numpy()).max() <= np.timedelta64(2, "ms")
            else:
                np.testing.assert_allclose(found[name], values, 0, within, err_msg=name)

    return same
