import numpy as np

from t2f_jax.core import runtime
from t2f_jax.pipeline import settling


def test_the_command_crosses_its_grids_and_writes_half_the_last(tmp_path, monkeypatch):
    monkeypatch.setattr(settling, "LEGS", ((16, 2.0), (16, 1.0), (32, 1.0)))
    with runtime.compiling(True):
        settling.main(tmp_path / "state.npz")
    with np.load(tmp_path / "state.npz") as state:
        assert (state["u"].shape, state["v"].shape, state["T"].dtype) == ((16, 33), (17, 32), np.float16)
        assert state["v"][:, 1].mean() > 0.01 and not state["u"][:, [0, -1]].any()  # hot fluid rises at the wall
