"""A linear Gaussian flow whose prior is known exactly, in a work folder that holds nothing else."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg

from t2f_jax.assimilation.kalman.model import ReducedOrderModel
from t2f_jax.core.coordinates import CoordinateSystem
from t2f_jax.core.grid import Grid
from t2f_jax.pipeline.workdir import estimator_file

DT = 0.1


class Waves:
    """Four travelling waves, each with a temperature, whose amplitudes are forced at random."""

    grid = Grid(3.05, -0.95, 0.1, 0.1, 20, 10)
    turns = [0.98 * np.array([[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]]) for a in (0.1, 0.2, -0.15, 0.3)]
    A = scipy.linalg.block_diag(*turns)

    def mean(self, x, y):
        return np.stack([0.5 + 0 * x, 0.1 * (x - 4), 10 + y], -1)

    def shapes(self, x, y):
        """(point, channel, mode)"""
        waves = [(k, m, k * x + phase) for k, m in ((2, 3), (3, 2), (4, 4), (1, 5)) for phase in (0, np.pi / 2)]
        parts = [
            [m * np.sin(p) * np.cos(m * y), -k * np.cos(p) * np.sin(m * y), 3 * np.sin(p + y)] for k, m, p in waves
        ]
        return 0.02 * np.array(parts).T

    def centres(self):
        return [values.ravel() for values in np.meshgrid(self.grid.x, self.grid.y)]

    def rom(self):
        x, y = self.centres()
        ones, mean = np.ones(3), self.mean(x, y).T.reshape(3, 10, 20).astype(np.float32)
        modes, detail = self.shapes(x, y).astype(np.float32), np.full((200, 3), 1e-9, np.float32)
        parts = (mean, np.zeros((10, 20), bool), ones, modes, self.A.astype(np.float32), detail)
        return ReducedOrderModel(
            self.grid, ("u", "v", "T"), 0.0, DT, *parts, 0.1, 3.0, 1.0, 0 * ones, 2 * ones, 4, ones, ones
        )

    def history(self, steps, seed=0):
        random, amounts = np.random.default_rng(seed), [np.zeros(8)]
        for _ in range(steps + 200):
            amounts.append(self.A @ amounts[-1] + np.sqrt(1 - 0.98**2) * random.standard_normal(8))
        return np.array(amounts[200:])

    def truth(self, amounts, time, x, y):
        at = np.stack([np.interp(time, DT * np.arange(len(amounts)), column) for column in amounts.T], -1)
        return self.mean(x, y) + np.einsum("pcn,pn->pc", self.shapes(x, y), np.broadcast_to(at, (len(x), 8)))

    def log(self, amounts, vehicles=3, noise=0.01, every=0.05, seed=1):
        """Vehicles that hop between the centres of cells."""
        random = np.random.default_rng(seed)
        time = np.repeat(np.arange(every, DT * (len(amounts) - 1) + 1e-9, every), vehicles)
        x, y = (values[random.integers(200, size=len(time))] for values in self.centres())
        values = self.truth(amounts, time, x, y) + noise * random.standard_normal((len(time), 3))
        table = {"vehicle": np.resize([f"glider{k}" for k in range(vehicles)], len(time)), "time": time, "x": x, "y": y}
        return pd.DataFrame(table | dict(zip("uvT", values.T, strict=True)))

    def exact(self, log, time, noise):
        """Conditions the joint Gaussian of all steps on the readings at once. It shares no algebra with the filter."""
        steps = int(max(time, log.time.max()) / 0.1) + 2
        lagged = [np.linalg.matrix_power(self.A, k) for k in range(steps)]
        joint = np.block([[lagged[i - j] if i >= j else lagged[j - i].T for j in range(steps)] for i in range(steps)])

        def rows(time, x, y):
            hats = np.maximum(1 - abs(np.broadcast_to(time, x.shape)[:, None] / 0.1 - np.arange(steps)), 0)
            return np.einsum("pk,pcn->pckn", hats, self.shapes(x, y)).reshape(3 * len(x), -1)

        x, y = log.x.values, log.y.values
        values = (log[list("uvT")].values - self.mean(x, y)).ravel()
        H, values = rows(log.time.values, x, y)[np.isfinite(values)], values[np.isfinite(values)]
        cross = rows(time, *self.centres()) @ joint @ H.T
        gain = np.linalg.solve(H @ joint @ H.T + noise**2 * np.eye(len(H)), cross.T).T
        variance = (self.shapes(*self.centres()) ** 2).sum(2).ravel() - np.sum(gain * cross, 1)
        return (gain @ values).reshape(-1, 3) + self.mean(*self.centres()), np.sqrt(variance).reshape(-1, 3)

    def error(self, estimator, amounts, times):
        """By channel, the rms error over that of the mean."""
        x, y = self.centres()
        truth = np.array([self.truth(amounts, time, x, y) for time in times])
        result = np.array([estimator.field(time)[list("uvT")].to_array().values.reshape(3, -1).T for time in times])
        return np.sqrt(((result - truth) ** 2).sum((0, 1)) / ((self.mean(x, y) - truth) ** 2).sum((0, 1)))


@pytest.fixture(scope="session")
def waves():
    return Waves()


@pytest.fixture(scope="session")
def folder(waves, tmp_path_factory):
    path = tmp_path_factory.mktemp("waves")
    estimator_file.write_rom(path / "estimator.h5", waves.rom(), CoordinateSystem())
    return path
