"""Checks the solver against published values: `python -m t2f_jax.validation [--quick]`."""

import argparse
import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from t2f_jax.physics.solver import time_stepping
from t2f_jax.physics.solver.convection import Convection
from t2f_jax.physics.solver.cylinder import Cylinder
from t2f_jax.physics.solver.projection import Case

ROLL_PAIR = 2 * math.pi / 3.117


class Row(NamedTuple):
    name: str
    measured: float
    low: float
    high: float
    reference: str

    @property
    def passed(self) -> bool:
        return self.low <= self.measured <= self.high


def _near(name: str, measured: float, reference: float, tolerance: float) -> Row:
    note = f"{reference:.6g} ± {tolerance:.0%} (off by {measured / reference - 1:+.2%})"
    return Row(name, measured, reference * (1 - tolerance), reference * (1 + tolerance), note)


def measure(case: Case, plan: list[tuple[int, float]], samples: int, every: float) -> dict[str, float]:
    state = time_stepping.spin_up(case, jax.random.key(0), plan)
    advance, probe, probes = time_stepping.make_advance(case.problem()), jax.jit(case.probe), []
    for _ in range(samples):
        state, _ = advance(state, every)
        probes.append(jax.device_get(probe(state)))
    series = {name: np.array([values[name] for values in probes]) for name in probes[0]}
    return case.summary(every * np.arange(samples), series)


def growth_rate(rayleigh: float) -> float:
    case = Convection(32, rayleigh, 0.71, ROLL_PAIR, periodic=True, perturbation=1e-3)
    advance = time_stepping.make_advance(case.problem())
    state, amplitudes = time_stepping.start(case, jax.random.key(0), None), []
    for _ in range(60):
        state, fields = advance(state, 1.0)
        amplitudes.append(float(jnp.std(fields["v"])))
    return math.log(amplitudes[-1] / amplitudes[-31]) / 30


def onset() -> Iterator[Row]:
    below, above = growth_rate(1690.0), growth_rate(1725.0)
    yield Row("Growth rate at Ra 1690", below, -math.inf, 0, "negative")
    yield Row("Growth rate at Ra 1725", above, 0, math.inf, "positive")
    yield _near("Onset Ra, interpolated", 1690 + 35 * below / (below - above), 1707.76, 0.01)


def steady(case: Convection, duration: float, reference: float) -> Iterator[Row]:
    summary = measure(case, time_stepping.levels(case.ny, case.ny // 2, duration, duration / 3), 1, 1.0)
    name = f"{'Periodic rolls' if case.periodic else 'Square box'}, Ra {case.rayleigh:.0e}, ny {case.ny}"
    yield _near(f"{name}: Nu", summary["nusselt"], reference, 0.01)


def convergence() -> Iterator[Row]:
    cases = [Convection(ny, 1e4, 0.71, 1.0) for ny in (12, 24, 48)]
    coarse, middle, fine = (measure(case, [(case.ny, 100.0)], 1, 1.0)["nusselt"] for case in cases)
    order = math.log2((coarse - middle) / (middle - fine))
    yield Row("Order of Nu, square box, Ra 1e4, ny 12, 24, 48", order, 1.7, 2.3, "2")


def turbulent(case: Convection, duration: int, reference: float) -> Iterator[Row]:
    summary = measure(case, time_stepping.levels(case.ny, 128, 300.0, 10.0), 2 * duration, 0.5)
    name = f"Ra {case.rayleigh:.0e}, Pr {case.prandtl:g}, Γ {case.aspect:g}, ny {case.ny}"
    yield _near(f"{name}: mean Nu over {duration} time units", summary["nusselt"], reference, 0.03)
    for way in ("flux", "dissipation"):
        yield _near(f"The same from the {way}, against the plates", summary[f"nusselt_{way}"], summary["nusselt"], 0.03)


def channel(ny: int) -> Iterator[Row]:
    """Schäfer and Turek's case 2D-2, in diameters."""
    case = Cylinder(ny, 100.0, length=22.0, height=4.1, centre=(2.0, 2.0), channel=True)
    summary = measure(case, time_stepping.levels(ny, 41, 70.0, 20.0), 250, 0.05)
    yield Row(f"Channel, Re 100, ny {ny}: St", summary["strouhal"], 0.295, 0.305, "0.295 to 0.305")
    yield _near("The same: peak drag", summary["peak_drag"], 3.23, 0.03)
    yield _near("The same: peak lift", summary["peak_lift"], 0.987, 0.05)


def open_stream(ny: int, reynolds: float, reference: float) -> Iterator[Row]:
    case = Cylinder(ny, reynolds, length=30.0, height=30.0, centre=(12.0, 15.0))
    summary = measure(case, time_stepping.levels(ny, 240, 70.0, 12.0), 80, 0.25)
    yield _near(f"Cylinder in a 30 D square, Re {reynolds:g}, ny {ny}: St", summary["strouhal"], reference, 0.05)


Check = Callable[[], Iterator[Row]]
QUICK: dict[str, Check] = {
    "onset": onset,
    "rolls_5e3": functools.partial(steady, Convection(32, 5e3, 0.71, ROLL_PAIR, periodic=True), 90.0, 2.116),
    "rolls_1e4": functools.partial(steady, Convection(32, 1e4, 0.71, ROLL_PAIR, periodic=True), 90.0, 2.661),
    "box_1e4": functools.partial(steady, Convection(48, 1e4, 0.71, 1.0), 90.0, 2.158),
    "box_1e5": functools.partial(steady, Convection(64, 1e5, 0.71, 1.0), 150.0, 3.910),
    "convergence": convergence,
}
SLOW: dict[str, Check] = {
    "box_1e6": functools.partial(steady, Convection(128, 1e6, 0.71, 1.0), 450.0, 6.309),
    "channel": functools.partial(channel, 164),
    "box_1e7": functools.partial(turbulent, Convection(128, 1e7, 0.7, 1.0), 800, 11.37),
    "box_1e8": functools.partial(turbulent, Convection(256, 1e8, 0.7, 1.0), 400, 25.25),
    "wide_1e8": functools.partial(turbulent, Convection(256, 1e8, 1.0, 2.0), 200, 25.4),
    "open_100": functools.partial(open_stream, 480, 100.0, 0.166),
    "open_800": functools.partial(open_stream, 960, 800.0, 0.234),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the checks that take seconds")
    parser.add_argument("--only", nargs="+", choices=[*QUICK, *SLOW], help="only these checks")
    options = parser.parse_args()
    checks = QUICK if options.quick else {**QUICK, **SLOW}
    print("| Case | Measured | Reference | Passes |\n|---|---|---|---|")
    began, failures = time.perf_counter(), 0
    for name in options.only or checks:
        for row in {**QUICK, **SLOW}[name]():
            failures += not row.passed
            print(
                f"| {row.name} | {row.measured:.5g} | {row.reference} | {'yes' if row.passed else 'NO'} |",
                flush=True,
            )
    print(f"\n{failures} failed, in {time.perf_counter() - began:.0f} s")
    return int(failures > 0)


if __name__ == "__main__":
    raise SystemExit(main())
