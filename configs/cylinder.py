"""The wake of a cylinder, and swimmers that travel down it.

    python main.py --config=configs/cylinder.py          # its stages add up to about 12 minutes on a CPU
    python main.py --config=configs/cylinder.py:smoke    # every stage at a tiny size, in a minute or two

The scores to expect are in docs/results.md. The other presets are paper_small, paper_cpu and paper.

Change the values here, in a copy of this file, or with flags such as --config.flow.reynolds=200.
`t2f --config=cylinder` reads this same file. Lengths are in diameters, speeds in that of the inflow, and times in
their ratio.
"""

from t2f_jax.configs import cylinder


def get_config(preset=None):
    c = cylinder.defaults()  # all other fields, which `t2f --config=cylinder --help` lists

    c.flow.reynolds = 800.0  # on the diameter; a higher one needs a larger ny, and the run says how large
    c.flow.length = 12.0  # of the domain, which must hold swimmer.target_x
    c.flow.height = 6.0  # of the domain; flow.centre_y places the cylinder in it
    c.flow.ny = 256  # cells across the height; twice as many make the simulation about eight times as long
    c.flow.spinup = 80.0  # time before the first frame, in which the vortex street forms
    c.flow.frames = 1200  # of the whole record, which is split into training, validation and test frames
    c.flow.frame_dt = 0.06  # time between frames

    c.swimmer.speed = 0.8  # through the fluid; below 1 it cannot make way against the inflow
    c.samples.steps = 50  # readings along the track from which a network reconstructs one window
    c.samples.patch = 2  # all but t2f_plus read a square of this many sensors a side

    # The paper's network; the same with the physics loss; that, told its position; and our own.
    c.models = ("t2f", "t2f_pinn", "t2f_located", "t2f_plus")  # the presets leave out t2f_located
    c.physics.derivatives = "finite_difference"  # in the physics loss; or "spectral"
    c.train.steps = 1500  # of the optimiser; t2f_plus takes several times as many
    c.seed = 0  # of the flow, the swimmers and the networks

    # A preset replaces the sizes above, and smoke also the Reynolds number. To change a value of one, do it afterwards.
    return cylinder.with_preset(c, preset)
