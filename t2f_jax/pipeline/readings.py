"""The stages that fly the validation and the test vehicles of a simulated flow in the running solver."""

from typing import Any

from t2f_jax.base import console
from t2f_jax.pipeline.run import Run
from t2f_jax.samples.live import NotSolved
from t2f_jax.samples.splits import TEST_SETS
from t2f_jax.vehicles.tracks import SURVEYS
from t2f_jax.workdir import track_file

PARTS = {"validation": ("validation",), "test": (*TEST_SETS, *SURVEYS)}


def record(run: Run, part: str) -> dict[str, Any]:
    """The vehicles have the launches, starts and targets of those in tracks.h5."""
    orders, path = [run.order(name) for name in PARTS[part]], run.path(f"{part}_readings")
    try:
        flown, miss = run.course.fly_live(run.pilot, orders)
        results = {"source": "solver", "miss": miss}
    except NotSolved as error:
        console.warn(
            f"The {part} readings are interpolated between frames, because {error}. If the file was changed by "
            "mistake, delete it and the folder readings/, and run again."
        )
        flown, results = run.course.fly(run.pilot, orders), {"source": "interpolated"}
    path.parent.mkdir(exist_ok=True)
    track_file.write(path, dict(zip(PARTS[part], flown, strict=True)), run.record, run.course.sampler.dt)
    return results
