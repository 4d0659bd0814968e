"""What the filter tells a planner, against the joint Gaussian of all steps."""

import numpy as np

import t2f_jax


def test_the_outlook_gives_the_variance_that_an_earlier_reading_takes_from_a_later_map(waves, folder):
    log, noise = waves.log(waves.history(3), vehicles=1, noise=0.1, every=0.1), 0.1
    assimilator = t2f_jax.estimate(log, folder, noise=dict.fromkeys("uvT", noise))._session.assimilator
    points, cell = np.column_stack(waves.centres()), 77
    outlook = assimilator.outlook(np.array([0.3, 0.5, 1.1]), points, [1, 2])
    R, last = outlook.errors[0, cell], outlook.errors[1]
    cross = last @ R.T
    gained = np.sum(cross @ np.linalg.inv(R @ R.T + np.diag(outlook.noise[0, cell])) * cross, -1)

    more = log.reindex([*log.index, -1], method="nearest")
    more.loc[-1, ["time", "x", "y"]] = 0.5, *points[cell]
    (mean, before), (_, after) = (waves.exact(each, 1.1, noise) for each in (log, more))
    np.testing.assert_allclose(outlook.velocity[-1], mean[:, :2], atol=2e-3)
    np.testing.assert_allclose(np.linalg.norm(last, axis=-1), before, rtol=0.01)
    # The remainders of u, v and T are taken to be independent.
    np.testing.assert_allclose(gained.sum(), np.sum(before**2 - after**2), rtol=0.03)
