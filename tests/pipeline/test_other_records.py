"""Records and models of other folders must mean by their numbers what this run's record does."""

import dataclasses

import pytest

from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.errors import UserError
from t2f_jax.core.grid import Grid
from t2f_jax.networks.model import Spec
from t2f_jax.networks.trained import Trained
from t2f_jax.pipeline.stages import train

UNITS = {"time": "s", "x": "m", "y": "m", "u": "m/s", "v": "m/s", "T": "degC"}
OTHER_UNITS = [({}, "time in no stated unit"), (UNITS | {"T": "K"}, "T in K"), (UNITS | {"x": ""}, "x in no stated")]
GRID = Grid(0, 0, 0.1, 0.1, 32, 16)
SPEC = Spec(
    "t2f", GRID, CoordinateSystem(UNITS), ("u", "v", "T"), 6, 0.1, 1, 8, (0,) * 3, (1,) * 3, {"dtype": "float32"}
)


@pytest.fixture
def extra(make_record, tmp_path):
    def fields(t, x, y):
        return {"u": x, "v": y, "T": x}

    def call(crs, **options):
        own = make_record(tmp_path / "own.h5", fields, 3, crs=CoordinateSystem(UNITS, epoch="2026-01-01T00:00:00"))
        other = make_record(tmp_path / "other.h5", fields, 3, crs=crs, **options)
        return train.extra_records([str(other.path)], own, 0.01)

    return call


@pytest.fixture
def tune(monkeypatch):
    def call(**changes):
        source = Trained(dataclasses.replace(SPEC, **changes), "its weights", None)
        monkeypatch.setattr(train.model_files, "read", lambda _: source)
        return train.starting_point(SPEC, "other")[1]

    return call


@pytest.mark.parametrize(("units", "cause"), OTHER_UNITS)
def test_other_units_are_refused(extra, tune, units, cause):
    with pytest.raises(UserError, match=f"train.extra_flows: .*{cause}"):
        extra(CoordinateSystem(units))
    with pytest.raises(UserError, match=f"train.init_from: .*{cause}"):
        tune(crs=CoordinateSystem(units))


@pytest.mark.parametrize("axis", ["dx", "dy"])
def test_another_spacing_is_refused(extra, tune, axis):
    with pytest.raises(UserError, match="It must have"):
        extra(CoordinateSystem(UNITS), size=(2.2, 1.0) if axis == "dx" else (2.0, 1.1))
    with pytest.raises(UserError, match=r"train\.init_from: .*cells of"):
        tune(grid=dataclasses.replace(GRID, **{axis: 0.11}))


def test_other_dates_and_another_extent_serve(extra, tune):
    assert len(extra(CoordinateSystem(UNITS, epoch="2026-02-01T00:00:00"))) == 1
    wider = Grid(5, 5, 0.1 + 1e-8, 0.1, 128, 16)
    assert tune(grid=wider, crs=CoordinateSystem(UNITS | {"p": "Pa"})) == "its weights"
