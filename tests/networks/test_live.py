"""Readings from the running solver, against a record that stores every one of the vehicles' steps."""

import dataclasses
import shutil

import h5py
import jax
import numpy as np
import pytest

from t2f_jax.core.errors import UserError
from t2f_jax.io import record_writing
from t2f_jax.io.record import Record
from t2f_jax.networks.data import noise, segments, solver_readings
from t2f_jax.networks.data.builder import DatasetBuilder, Split
from t2f_jax.networks.data.segments import Sampler, Samples
from t2f_jax.physics.solver import restart, time_stepping
from t2f_jax.physics.solver.convection import Convection
from t2f_jax.physics.solver.cylinder import Cylinder
from t2f_jax.swimmer import sac
from t2f_jax.swimmer.environment import Region, Task
from t2f_jax.swimmer.rollouts import Order, Policy, World

KEY, DT, TICKS, FRAMES = jax.random.key(0), 0.05, 6, 7
CASE = Convection(24, 1e5, 0.71, 2.0)
ANYWHERE = Region(np.array([[1.0, 0.5]]), np.array([0.7, 0.3]))
WORLD = World(Task((2.0, 1.0), 0.2, DT, 4, 30, 0.01, False), ANYWHERE, ANYWHERE, ANYWHERE, CASE.solid(), True)


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    """Plumes that are just overturning, stored at every step and at every sixth."""
    moves = time_stepping.schedule([(24, 5.0)], TICKS * (FRAMES - 1) + 1, DT)
    frames = [
        f for move, (_, f) in zip(moves, time_stepping.follow(CASE, KEY, moves), strict=True) if move.frame is not None
    ]
    stored = []
    for stride in (1, TICKS):
        path, time = tmp_path_factory.mktemp("flow") / "flow.h5", DT * np.arange(len(frames))[::stride]
        record_writing.write(
            path, record_writing.Layout(time, *CASE.problem().centres, ("u", "v", "T", "p")), frames[::stride]
        )
        stored.append(Record.open(path))
    return stored


@pytest.fixture(scope="module")
def policy():
    settings = sac.Settings(width=4)
    return Policy(settings, sac.Network(4, 4).init(KEY, np.zeros(8)))


def builder(record, case=None):
    return DatasetBuilder(record, Split(0, 0, 0.5), WORLD, Sampler(10, DT, 2, 8), False, case)


def order(record):
    return Order("naive", 12, range(record.frames), 0, 30, KEY)


def test_readings_between_frames_are_the_solvers_own(records, policy):
    fine, coarse = builder(records[0]), builder(records[1], CASE)
    (truth,), ((tracks,), error) = fine.fly(policy, [order(records[0])]), coarse.fly_live(policy, [order(records[1])])
    assert error < 2e-3
    np.testing.assert_allclose(tracks.offset, truth.offset, atol=1e-3)

    cuts = segments.cut(tracks, 24, 10, 1 / TICKS, FRAMES - 1, KEY)
    unread = cuts._replace(points=None, patches=None)
    expected = fine.gather(unread._replace(frame=TICKS * cuts.frame), "test")
    for name in ("points", "patches"):
        ours, between = (np.abs(getattr(coarse.gather(c, ""), name) - getattr(expected, name)) for c in (cuts, unread))
        assert ours.max() < 3e-4 and between.max() > 10 * ours.max()


def test_double_precision_gives_the_same_samples(records, policy, monkeypatch):
    def samples():
        coarse = builder(records[1], CASE)
        (tracks,), _ = coarse.fly_live(policy, [order(records[1])])
        cuts = segments.cut(tracks, 24, 10, 1 / TICKS, FRAMES - 1, KEY)
        return coarse.gather(cuts, "test"), coarse.gather(cuts._replace(points=None, patches=None), "train")

    single = samples()
    monkeypatch.setattr(solver_readings, "_solver", solver_readings._solver.__wrapped__)  # not the one just compiled
    with jax.enable_x64():
        double = samples()
    for a, b in zip(jax.tree.leaves(single), jax.tree.leaves(double), strict=True):
        assert a.dtype == b.dtype
        np.testing.assert_allclose(a, b, atol=1e-4)


def changed(record, folder, frame, change):
    path = shutil.copy(record.path, folder / "flow.h5")
    with h5py.File(path, "r+") as stored:
        stored["u"][frame] = change(stored["u"][frame])
    return dataclasses.replace(record, path=path)


def test_no_reading_or_position_depends_on_a_later_frame(records, policy, tmp_path):
    both = records[1], changed(records[1], tmp_path, 3, lambda u: 1.02 * u)
    first, second = (builder(record, CASE).fly_live(policy, [order(record)])[0][0] for record in both)
    for name in ("offset", "points", "patches"):
        np.testing.assert_array_equal(getattr(first, name)[:, : 3 * TICKS], getattr(second, name)[:, : 3 * TICKS])
    assert np.nanmax(np.abs(first.points - second.points)[:, 3 * TICKS]) > 1e-3

    with pytest.raises(UserError, match="frame 3"):
        builder(changed(records[1], tmp_path, 3, lambda u: -u), CASE).fly_live(policy, [order(records[1])])


@pytest.mark.parametrize("case", [dataclasses.replace(CASE, periodic=True), Cylinder(48, 60.0)])
def test_a_frame_gives_back_the_solvers_state(case):
    state = time_stepping.spin_up(case, KEY, [(case.ny, 6.0)])
    frame = {
        name: np.where(case.solid(), np.nan, f) for name, f in time_stepping.centred(state, case.problem()).items()
    }
    restarted = restart.make_restart(case)(frame)
    for ours, theirs in ((restarted.u, state.u), (restarted.v, state.v)):
        assert np.std(ours - theirs) < 0.02 * np.std(theirs)


def test_readings_at_frames_keep_nothing_from_between_them():
    points = np.random.default_rng(0).standard_normal((2, 8, 3)).astype(np.float32)
    thinned = noise.at_frames(Samples(None, None, None, points, points[:, :, None, None], None), 3)
    a, b, c = points[:, 1], points[:, 4], points[:, 7]
    expected = np.stack([a, a, (2 * a + b) / 3, (a + 2 * b) / 3, b, (2 * b + c) / 3, (b + 2 * c) / 3, c], 1)
    np.testing.assert_allclose(thinned.points, expected, atol=1e-6)
    np.testing.assert_allclose(thinned.patches[:, :, 0, 0], expected, atol=1e-6)
