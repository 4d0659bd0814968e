"""Our side of the solver benchmarks: one time unit from a developed state."""

from typing import Any

import jax
import measuring
import numpy as np

from t2f_jax.benchmark.timing import Timer
from t2f_jax.physics.solver import time_stepping
from t2f_jax.physics.solver.projection import Case

Fields = dict[str, np.ndarray]
DURATION = 15.0  # seconds. One call takes under half of one, so a single slow spell would decide the ratio


def velocity(fields: Fields) -> np.ndarray:
    return np.stack([fields["u"], fields["v"]])


def one_time_unit(case: Case, spin_up: float, details: dict[str, Any]) -> tuple[Fields, Fields]:
    """The fields before and after."""
    state = time_stepping.spin_up(case, jax.random.key(0), time_stepping.levels(case.ny, 128, spin_up, 2.0))
    details["compile_seconds"], advance = measuring.once(
        lambda: time_stepping.make_advance(case.problem()).lower(state, 1.0).compile()
    )
    details.update(Timer(DURATION)("solver", lambda: advance(state, 1.0)))
    details["dt"] = float(time_stepping.stable_step(state, case.problem()))
    return jax.device_get((time_stepping.centred(state, case.problem()), advance(state, 1.0)[1]))
