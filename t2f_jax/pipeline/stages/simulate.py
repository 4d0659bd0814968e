"""The stage that spins a flow up and streams its frames to flow.h5."""

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from ml_collections import ConfigDict
from numpy.typing import NDArray

from t2f_jax.configs import derive
from t2f_jax.configs.catalogue import flow_of
from t2f_jax.core import console, interrupts
from t2f_jax.core.errors import UserError
from t2f_jax.io import record_writing
from t2f_jax.networks.checkpoints import Checkpoints
from t2f_jax.physics import residuals as laws
from t2f_jax.physics.derivatives import FiniteDifference
from t2f_jax.physics.solver import time_stepping
from t2f_jax.physics.solver.projection import Case, State
from t2f_jax.pipeline import settling
from t2f_jax.pipeline.run import Run
from t2f_jax.pipeline.workdir.keys import PACKED_FLOW, PARTIAL_FLOW, SOLVER_CHECKPOINTS

CHECKPOINT_MOVES = 200


def mask_solid(fields: time_stepping.Fields, solid: NDArray) -> dict[str, NDArray]:
    return {name: np.where(solid, np.nan, f) if solid.any() else np.asarray(f) for name, f in fields.items()}


def _imbalance(case: Case, state: State, frame: dict[str, NDArray]) -> dict[str, float]:
    """How well the last frame obeys the equations, with time derivatives from two more short steps."""
    advance, dt = (
        time_stepping.make_advance(case.problem()),
        0.5 * float(time_stepping.stable_step(state, case.problem())),
    )
    state, second = advance(state, dt)
    _, third = advance(state, dt)

    @jax.jit
    def terms(first: time_stepping.Fields, second: time_stepping.Fields, third: time_stepping.Fields) -> laws.Terms:
        rates = jax.tree.map(lambda a, b, c: (4 * (b - a) - (c - a)) / (2 * dt), first, second, third)
        return laws.all_terms(first, rates, case.equations, FiniteDifference(*case.problem().spacing))

    return laws.imbalance(jax.device_get(terms(frame, second, third)))


def spinup_plan(config: ConfigDict, key: Array) -> tuple[list[tuple[int, float]], State | None]:
    """The grids of the spin-up with the time on each, and the state to start from if it is not the case's own."""
    config = derive.explicit(config)
    flow = config.flow
    if name := flow_of(config).stored(flow):  # on a coarser grid it would move to another settled state
        return [(flow.ny, flow.spinup)], time_stepping.stirred(settling.stored(name), key)
    return time_stepping.levels(flow.ny, flow.spinup_ny, flow.spinup, flow.settle), None


def costs(moves: list[time_stepping.Move], frame_dt: float) -> list[float]:
    """The work of each move, in frames on the full grid."""
    return [move.interval * (move.ny / moves[-1].ny) ** 3 / frame_dt for move in moves]


def require_finite(fields: time_stepping.Fields, case: Case, ny: int) -> None:
    if not np.isfinite(np.asarray(fields["u"])).all():
        raise UserError(
            f"The flow blew up on the grid with {ny} cells across. Raise flow.ny and flow.spinup_ny "
            f"towards {case.resolving_ny()}, or lower the {'Rayleigh' if 'T' in fields else 'Reynolds'} number."
        )


def _one_ahead(items: Iterable[Any]) -> Iterator[Any]:
    """JAX then works on the next while this one is written."""
    return (item for item, _ in itertools.pairwise(itertools.chain(items, [None])))


def write_flow(config: ConfigDict, path: Path, key: Array) -> dict[str, float]:
    """Simulates from the last checkpoint beside `path` on, and returns the flow's Nusselt number or the like."""
    flow, folder = config.flow, path.parent
    case, (plan, start) = derive.case(config), spinup_plan(config, key)
    moves = time_stepping.schedule(plan, flow.frames, flow.frame_dt)
    if flow.ny < case.resolving_ny():
        console.warn(f"flow.ny = {flow.ny} under-resolves this flow; it needs about {case.resolving_ny()}.")
    problem, solid, probe = case.problem(), case.solid(), jax.jit(case.probe)
    fields = ("u", "v", "T", "p") if problem.T else ("u", "v", "p")
    layout = record_writing.Layout(flow.spinup + flow.frame_dt * np.arange(flow.frames), *problem.centres, fields)

    if rounding := flow.get("rounding"):
        record: record_writing.Plain = record_writing.Packed(folder / PACKED_FLOW, path, layout, rounding)
    else:
        record = record_writing.Plain(folder / PARTIAL_FLOW, path, layout)
    checkpoints = Checkpoints(folder / SOLVER_CHECKPOINTS)
    resumed = checkpoints.resume({"state": None})
    if resumed and record.resume(sum(move.frame is not None for move in moves[: resumed[0]])):
        done, trees, probes = resumed
        start = State(**trees["state"])
    else:
        if resumed:  # it holds the solver's state, and none of the frames
            console.warn(f"{record.path} is missing or cut short, so the simulation starts again.")
        checkpoints.clear()
        record.begin()
        done, probes = 0, {}

    intervals = costs(moves, flow.frame_dt)
    with (
        interrupts.deferred() as signals,
        console.progress("simulate", sum(intervals) or 1, sum(intervals[:done]), "frame") as bar,
    ):
        states = zip(moves[done:], time_stepping.follow(case, key, moves, done, start), strict=True)
        steps = ((move, *both, {} if move.frame is None else probe(both[0])) for move, both in states)
        for count, (move, state, centred, probed) in enumerate(_one_ahead(steps), done + 1):
            require_finite(centred, case, move.ny)
            if move.frame is not None:
                record.add(move.frame, frame := mask_solid(centred, solid))
                for name, value in jax.device_get(probed).items():
                    probes.setdefault(name, []).append(float(value))
            bar.update(min(intervals[count - 1], bar.total - bar.n))
            if count < len(moves) and (signals or count % CHECKPOINT_MOVES == 0):
                record.secure()
                checkpoints.save(count, {"state": state._asdict()}, probes)
                if signals:
                    break

    summary = case.summary(layout.time, {name: np.array(values) for name, values in probes.items()})
    summary |= {f"residual_{name}": value for name, value in _imbalance(case, state, frame).items()}
    record.finish()
    return summary


def simulate(run: Run) -> dict[str, Any]:
    summary = write_flow(run.given, run.path("flow"), run.key("flow"))
    console.say("Flow: " + ", ".join(f"{name} {value:.4g}" for name, value in summary.items()))
    return {"metrics": summary}
