"""Rayleigh-Bénard convection: a fluid heated from below, and swimmers that cross it.

    python main.py --config=configs/rb.py          # about 16 minutes on 2 cores; 7 to 10 GB of memory, 1.5 GB of disk
    python main.py --config=configs/rb.py:smoke    # every stage at a tiny size, in a minute or two

The scores to expect are in docs/results.md. The other presets are paper_small, paper_cpu and paper.

Change the values here, in a copy of this file, or with flags such as --config.flow.rayleigh=1e7. `t2f --config=rb`
reads this same file. Lengths are in heights of the box, speeds in the free-fall speed, and times in their ratio.
"""

from t2f_jax.configs import rb


def get_config(preset=None):
    c = rb.defaults()  # all other fields, which `t2f --config=rb --help` lists

    c.flow.rayleigh = 1e8  # buoyancy over diffusion; a higher one needs a larger ny, and the run says how large
    c.flow.prandtl = 0.71  # viscosity over thermal diffusivity; this is air
    c.flow.aspect = 2.0  # width over height
    c.flow.sides = "walls"  # no-slip and adiabatic, or "periodic"
    c.flow.ny = 256  # cells across the height; twice as many make the simulation about eight times as long
    c.flow.spinup = 100.0  # time before the first frame; raise it if you change the flow and it has not settled
    c.flow.frames = 2000  # of the whole record, which is split into training, validation and test frames
    c.flow.frame_dt = 0.15  # time between frames

    c.swimmer.speed = 0.5  # through the fluid
    c.samples.steps = 50  # readings along the track from which a network reconstructs one window
    c.samples.patch = 2  # all but t2f_plus read a square of this many sensors a side

    # The paper's network; the same with the physics loss; that, told its position; and our own.
    c.models = ("t2f", "t2f_pinn", "t2f_located", "t2f_plus")  # the presets leave out t2f_located
    c.physics.derivatives = "finite_difference"  # in the physics loss; or "spectral"
    c.train.steps = 1500  # of the optimiser; t2f_plus takes several times as many
    c.seed = 0  # of the flow, the swimmers and the networks

    # A preset replaces the sizes above, and smoke also the Rayleigh number. To change a value of one, do it afterwards.
    return rb.with_preset(c, preset)
