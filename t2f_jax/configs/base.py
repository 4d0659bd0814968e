"""What all flows share. A value of 0 marked "derived" is worked out from the record.

configs/rb.py and configs/cylinder.py set their own seed, models, samples.steps, samples.patch, physics.derivatives and
train.steps.
"""

import runpy
from collections.abc import Callable, Mapping
from pathlib import Path

from ml_collections import ConfigDict, FieldReference

from t2f_jax.core.errors import UserError

Preset = Callable[[ConfigDict], None]


def get_config() -> ConfigDict:
    c = ConfigDict()
    c.seed = 0
    c.models = ("t2f", "t2f_pinn", "t2f_plus")
    c.quick_compile = False  # unoptimised programs, for runs in which compiling is most of the work
    c.workers = 1  # processes that do stages side by side on a CPU, each on its share of the cores

    c.split = ConfigDict()
    c.split.gap = 5.0  # time units between the blocks
    c.split.validation = 0.07  # share of the record; 0 validates on the training frames
    c.split.later = 0.1

    c.swimmer = ConfigDict()
    c.swimmer.hold = 10  # steps between decisions
    c.swimmer.launch = "staggered"
    c.swimmer.arrival_radius = 1 / 36  # in heights of the domain
    c.swimmer.fatal_edges = False
    c.swimmer.interpolation = "advected"

    c.agent = ConfigDict()
    c.agent.iterations = 600
    c.agent.environments = 100
    c.agent.updates = 8
    c.agent.batch = 128
    c.agent.width = 64
    c.agent.learning_rate = 2e-3
    c.agent.discount = 0.98
    c.agent.target_rate = 0.02

    c.samples = ConfigDict()
    c.samples.tracks = 800  # for training
    c.samples.test_tracks = 100  # for validation and for each test set
    c.samples.per_track = 10
    c.samples.steps = 50
    c.samples.patch = 2
    c.samples.window = 0  # cells a side; derived

    c.network = ConfigDict()
    c.network.embedding = 24
    c.network.heads = 2
    c.network.feed_forward = 64
    c.network.blocks = 2
    c.network.dropout = 0.1
    c.network.decoder = (32, 16, 8, 4)
    c.network.margin = 1
    c.network.temperature_weight = 3.0  # in the mean squared error, beside 1 for u and v
    c.network.contrast = 1.0  # the factor on the velocity's differences within a patch
    c.network.balanced = False  # a gentle start, and slower learning in the decoder than in the encoder

    c.physics = ConfigDict()
    c.physics.derivatives = "finite_difference"
    c.physics.rates = "equations"  # where time derivatives come from: equations, frames or predictions
    c.physics.lag = 5  # steps between the two predictions
    c.physics.continuity = 2e-3
    c.physics.momentum = 2e-3
    c.physics.heat = 2e-2

    c.train = ConfigDict()
    c.train.steps = 1500
    c.train.batch = 32
    c.train.learning_rate = 3e-3
    c.train.decay = True
    c.train.seed = 0  # changes the models' seeds, and keeps the flow and the tracks
    c.train.precision = "float32"
    c.train.shard_parameters = False
    c.train.checkpoint_every = 1000
    c.train.init_from = ""  # a work folder whose models are fine-tuned
    c.train.extra_flows = ()  # more flow.h5 files or work folders to train on

    c.located = ConfigDict()
    c.located.step_factor = 1.5  # its steps for each of train.steps
    c.located.learning_rate = 7e-3
    c.located.mirrors = ()  # reflections of the flow, through each of which as many swimmers go again
    c.located.token_steps = 5  # of the track, in one token
    c.located.embedding = 64
    c.located.heads = 4
    c.located.feed_forward = 128
    c.located.blocks = 2
    c.located.decoder = (32, 16, 8, 6)  # with a last width of 4, a channel's ReLUs can all die
    c.located.physics = 1.0  # the factor on the weights of the group physics; 0: no physics loss

    c.plus = ConfigDict()
    c.plus.step_factor = 4.0  # its steps for each of train.steps
    c.plus.batch = 512
    c.plus.learning_rate = 5e-3
    c.plus.weight_decay = 0.1
    c.plus.samples = 240_000  # 0: the samples of T2F
    c.plus.surveys = 0.3  # share of drifters, transects and random walks
    c.plus.patrols = 0.0  # share of the other vehicles that swim straight between any two places
    c.plus.mirrors = ()  # reflections that map the flow to an equally likely one
    c.plus.positions = True
    c.plus.detail = False  # second differences of the readings, and a learned map of the domain
    c.plus.departures = False  # whether it reads and predicts departures from the time mean; needs positions
    c.plus.width = 192
    c.plus.depth = 3
    c.plus.velocity_modes = 128
    c.plus.temperature_modes = 160
    c.plus.faulty = 0.2  # share of samples with each of the next three faults
    c.plus.reading_noise = 1.0  # in standard deviations
    c.plus.position_noise = 0.04  # in window widths
    c.plus.dropped = 0.6
    c.plus.drift = 0.0  # random constant added to a sample, in standard deviations

    c.estimator = ConfigDict()
    c.estimator.modes = 560  # 0: no estimator
    c.estimator.tune = True  # chooses its settings on the validation frames
    c.estimator.fleets = (1, 8)  # the numbers of vehicles that it is scored with; it is tuned for 1 and the largest
    c.estimator.drifters = False  # whether those drift, or swim between waypoints at swimmer.speed
    c.estimator.checks = 50  # times at which the trial is scored
    c.estimator.repeats = 8  # single vehicles in the trial; each larger fleet flies a third as often

    c.adapt = ConfigDict()
    c.adapt.methods = ("mean", "physics_loss", "simulation", "solver")  # the candidates beside the frozen model
    c.adapt.parameters = ()  # to estimate; empty: the Rayleigh or the Reynolds number
    c.adapt.held_out = 0.5  # the last share of the readings, on which the candidates are judged
    c.adapt.ny = 160  # at most, of the fresh simulation
    c.adapt.spinup = 60.0
    c.adapt.frames = 800  # at most flow.frames
    c.adapt.effort = 0.15  # the share of a network's steps and samples with which it is fine-tuned there
    c.adapt.coarse_ny = 64  # of the ensemble filter
    c.adapt.members = 24
    c.adapt.loss_steps = 300  # of fine-tuning on the physics loss
    c.adapt.loss_rate = 3e-4
    c.adapt.loss_weight = 0.3  # of the residuals, beside 1 for the readings

    c.study = ConfigDict()
    c.study.seeds = 2  # of the patch study
    c.study.steps = 0  # for the models that a study trains; 0: train.steps
    c.study.ny = 128  # of the flows that a study simulates
    c.study.frames = 0  # of those flows; 0: flow.frames
    c.study.missions = 32  # of the navigate study, at each speed
    c.study.cases = ()  # of the transfer study, by number; empty: all ten
    return c


def open_fields(**types: type) -> dict[str, FieldReference]:
    return {name: FieldReference(None, kind) for name, kind in types.items()}


def from_file(name: str, preset: str | None) -> ConfigDict:
    """The config of configs/NAME.py: the copy that setup.py put into an installed package, or else the checkout's."""
    installed = Path(__file__).with_name("files") / f"{name}.py"
    path = installed if installed.exists() else Path(__file__).parents[2] / "configs" / f"{name}.py"
    try:
        return runpy.run_path(str(path))["get_config"](preset)
    except RecursionError:
        raise UserError(
            f"{path} calls {name}.get_config, which reads that same file. Keep your version under another name, and "
            "restore this one from the repository."
        ) from None


def default_size(c: ConfigDict) -> None:
    """For a default run, whose record is long and whose networks are small."""
    c.workers = 2
    c.flow.rounding = 1e-3


def smoke(c: ConfigDict) -> None:
    c.quick_compile = True
    c.agent.update(iterations=20, environments=16, updates=2, batch=32, width=16)
    c.samples.update(tracks=20, test_tracks=10, per_track=4)
    c.network.update(embedding=8, feed_forward=16, blocks=1, decoder=(4, 4))
    c.located.update(embedding=8, heads=2, feed_forward=16, blocks=1, decoder=(4, 4), step_factor=1.0, mirrors=())
    c.train.update(steps=30, batch=16, checkpoint_every=10)
    c.plus.update(step_factor=1.0, batch=32, samples=600, width=32, depth=1, velocity_modes=16, temperature_modes=16)
    c.estimator.update(modes=24, tune=False, repeats=1, checks=5)
    c.adapt.update(spinup=5.0, frames=200, effort=0.5, coarse_ny=16, members=8, loss_steps=10)
    c.study.update(seeds=1, ny=32, missions=3)


def paper_protocol(c: ConfigDict) -> None:
    """1000 training frames and 1000 samples, from swimmers launched together."""
    c.split.validation = 0.0
    c.swimmer.update(launch="together", interpolation="linear")
    c.samples.tracks = 100
    c.physics.rates = "frames"
    c.located.mirrors = ()
    c.plus.update(mirrors=(), detail=False, surveys=0.1, faulty=0.1, weight_decay=0.01, samples=150_000)
    c.train.steps = 2400
    c.plus.update(step_factor=2.5, velocity_modes=192, temperature_modes=288)


def small_size(c: ConfigDict) -> None:
    """For the studies that train dozens of models."""
    c.flow.ny = 128
    c.train.steps = 1200
    c.plus.update(step_factor=0.75, samples=30_000, velocity_modes=128, temperature_modes=160)


def paper_size(c: ConfigDict) -> None:
    c.flow.ny = 512
    c.network.update(embedding=256, heads=8, feed_forward=2048, decoder=(64, 32, 16, 8), margin=0)
    # 10,000 epochs of four batches.
    c.train.update(steps=40_000, batch=256, learning_rate=1e-4, decay=False, checkpoint_every=2000)
    c.plus.step_factor = 1.0
    c.study.ny = 512


def without_located(models: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name for name in models if name != "t2f_located")


def with_preset(c: ConfigDict, preset: str | None, presets: Mapping[str, Preset]) -> ConfigDict:
    if preset and preset not in presets:
        raise UserError(f"There is no preset {preset!r} in this config. Choose one of: {', '.join(presets)}.")
    if preset:
        c.models = without_located(c.models) or c.models
        presets[preset](c)
    return c
