"""A small flow that is linear in every coordinate, so that any mixed-up axis changes its values."""

import tarfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from t2f_jax.readers.common.options import ImportOptions
from t2f_jax.readers.flows.flow import open_flow


class Truth:
    def __init__(self, time=(0, 0.5, 1, 1.5), y=(1, 1.5, 2, 2.5, 3), x=(0, 2, 4, 6, 8, 10)):
        self.time, self.y, self.x = (np.array(axis, float) for axis in (time, y, x))
        t, y, x = np.meshgrid(self.time, self.y, self.x, indexing="ij")
        self.u, self.v, self.T = 1 + x + 10 * y + 100 * t, 2 - x + 3 * y - t, 5 + 2 * x - y + t

    def check(self, record, fields="uv"):
        for name in ("time", "y", "x", *fields):
            np.testing.assert_allclose(getattr(record, name), getattr(self, name), 1e-5, 1e-5, err_msg=name)


@pytest.fixture
def make_truth():
    return Truth


@pytest.fixture
def truth():
    return Truth()


@pytest.fixture
def load():
    """Imports a path or a Dataset to a namespace of axes, (time, y, x) fields, reference and joined notes."""

    def load(path, **options):
        with open_flow(path, ImportOptions(**options)) as flow:
            frames, layout = list(flow.frames()), flow.layout
        fields = {name: np.stack([frame[name] for frame in frames]) for name in layout.fields}
        assert all(field.shape == layout.shape and field.dtype == np.float32 for field in fields.values())
        return SimpleNamespace(**vars(layout), **fields, notes=" ".join(flow.notes))

    return load


@pytest.fixture(scope="session")
def unpack(tmp_path_factory):
    """A fresh copy of an archive in written/."""

    def unpack(name):
        folder = tmp_path_factory.mktemp(name)
        with tarfile.open(Path(__file__).parent / f"written/{name}.tar.gz") as archive:
            archive.extractall(folder, filter="data")
        return folder

    return unpack
