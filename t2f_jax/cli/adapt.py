"""t2f adapt: a work folder and tracks through a changed flow in; a new work folder out."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from absl import flags

from t2f_jax.adaptation import selection
from t2f_jax.api import adaptation
from t2f_jax.cli import outputs, usage
from t2f_jax.configs import loading
from t2f_jax.core import console, runtime
from t2f_jax.core.errors import UserError
from t2f_jax.report.score_tables import number


def _describe(result: dict[str, Any]) -> None:
    for name in (name.removesuffix("_interval") for name in result if name.endswith("_interval")):
        low, high = result[f"{name}_interval"]
        console.say(f"\n{name} = {result[name]:.3g}, with a 90% interval from {low:.3g} to {high:.3g}.")
    channels = list(result["widening"][selection.ESTIMATOR])
    rows = [
        [part, method, *map(number, scores["error"].values()), "chosen" * (method == result["chosen"][part])]
        for part, methods in result["held_out"].items()
        for method, scores in methods.items()
    ]
    console.say("\nThe mean error on the held-out readings:\n" + console.table(["", "method", *channels, ""], rows))
    for part, methods in result["held_out"].items():
        if not methods:
            console.say(
                f"{part} cannot be judged on these tracks, and follows the estimator: {result['chosen'][part]}."
            )
    if set(result["chosen"].values()) == {selection.FROZEN}:
        console.say("Nothing beat the old models, so the new folder keeps them.")


def run(given: flags.FlagValues, rest: Sequence[str]) -> None:
    if given.config:
        raise UserError("t2f adapt takes its config from --workdir. Leave out --config.")
    if not (given.workdir and given.input and given["output"].present and given.output):
        raise UserError("t2f adapt needs --workdir, a trained folder; --input, the tracks; and --output, a new folder.")
    options = usage.track_options(given)
    named = {flag.partition("=")[0].partition(loading.PREFIX)[2] for flag in rest if flag.startswith("-")}
    workdir, output = Path(given.workdir), Path(given.output)
    with outputs.recorded_warnings():
        override = functools.partial(loading.overridden, arguments=rest)
        job = adaptation.prepared(workdir, given.input, output, override, named - {""}, options)
        runtime.prepare(quick_compile=job.config.quick_compile)
        _describe(selection.adapt(job, given.overwrite))
    console.say(f"The new work folder is {output}.")
