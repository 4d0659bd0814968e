"""Public files as users bring them, against values read from them with other programs."""

import shutil

import numpy as np
import pytest


def at(record, frame, x, y, fields="uv"):
    column, row = abs(record.x - x).argmin(), abs(record.y - y).argmin()
    assert abs(record.x[column] - x) < 0.01 * (record.x[1] - record.x[0])
    assert abs(record.y[row] - y) < 0.01 * (record.y[1] - record.y[0])
    return pytest.approx([getattr(record, name)[frame, row, column] for name in fields], rel=1e-6, abs=1e-7)


def test_jet(samples, load):
    jet = load(samples / "jet-piv/*.dat", frame_dt=0.0005, frames="98:101")
    assert jet.u.shape == (3, 60, 114) and jet.time[1] == pytest.approx(99 * 0.0005)
    assert at(jet, 1, 15.675e-3, 9.7917e-3) == [-0.060824, 0.45916]


def test_openfoam(samples, load):
    case = load(samples / "openfoam-rb")
    np.testing.assert_allclose(case.time, [99.8, 99.9, 100, 100.1, 100.2])
    assert at(case, 2, 0.6328125, 0.1640625, "uvT") == [-0.37356247, -0.05001275, 0.0099375]


def test_openfoam_pressure_closes_the_momentum_equation(samples, load, tmp_path):
    case = load(samples / "openfoam-rb")
    v_t, v_y, v_x = np.gradient(case.v.astype(float), case.time, case.y, case.x)
    laplacian = np.gradient(v_y, case.y, axis=1) + np.gradient(v_x, case.x, axis=2)
    p_y = np.gradient(case.p.astype(float), case.y, axis=1)
    residual = v_t + case.u * v_x + case.v * v_y + p_y - 2.6646e-4 * laplacian - case.T
    assert np.sqrt(np.mean(residual[2, 4:-4, 4:-4] ** 2)) < 0.1 * p_y[2].std()

    shutil.copytree(samples / "openfoam-rb", tmp_path / "case", ignore=shutil.ignore_patterns("p"))
    np.testing.assert_allclose(load(tmp_path / "case").p, case.p, atol=1e-6)


def test_radar(samples, load):
    radar = load(samples / "radar-currents")
    assert radar.u.shape == (136, 28, 28) and radar.time[1] == 3600
    assert at(radar, 100, *radar.crs.to_metres(-122.239494, 36.68684)) == [-0.19, 0]
    assert (np.isnan(radar.u[0]) != np.isnan(radar.u[100])).any()


def test_storm(samples, load):
    storm = load(samples / "storm", units="time=h,u=m/s,T=K,p=Pa")
    assert at(storm, 40, *storm.crs.to_metres(-90, 32.5), "uvT") == [2.0633488, 2.9197674, 287.47766]
    assert storm.time[1] == 21600 and "v: 17, 37; T: 17" in storm.notes
    assert "--config.data.units=time=h" in load(samples / "storm").notes


def test_matlab(samples, load):
    assert "last frame is the mean" in load(samples / "piv-mat5", frame_dt=1).notes
    record = load(samples / "piv-mat5", frame_dt=1, frames="0:11")
    assert record.u.shape == (11, 39, 38) and "mean" not in record.notes
    assert at(record, 10, 1731, 682) == [0.394692, -3.422573]


def test_openpiv_and_davis(samples, load):
    openpiv, davis = load(samples / "piv-text/openpiv", frame_dt=1), load(samples / "piv-text/davis")
    assert at(openpiv, 0, 29.176, 31.059) == [-5.3212, 9.1710]
    assert at(davis, 0, -5.02663e-3, 13.1586e-3) == [-2.71861, -3.1952]
    assert np.isnan(openpiv.u[0, -1, 0]) and np.isnan(davis.u[0, -1, 0])
