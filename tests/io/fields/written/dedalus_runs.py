"""Has Dedalus 3.0.5 write dedalus.tar.gz: mpirun -n 2 python dedalus_runs.py && tar czf dedalus.tar.gz -C dedalus .

Dedalus must be compiled against MPI and FFTW, so the tests keep its output. The flow is u = 1 + z + t,
w = sin(πx) - 2 t, b = 3 + cos(πx), and 7 across the plane. Where z comes first it must be periodic, and u has
cos(2πz) in place of z.
"""

import dedalus.public as d3
import numpy as np


def run(name, order, writes, parallel="gather", max_writes=10, buoyancy_scale=1):
    coordinates = d3.CartesianCoordinates(*order)
    dist = d3.Distributor(coordinates, dtype=np.float64)
    kinds = dict.fromkeys(order, d3.RealFourier) | {"z": d3.ChebyshevT if order[-1] == "z" else d3.RealFourier}
    bases = [kinds[axis](coordinates[axis], size=8, bounds=(0, 2 if axis == "x" else 1)) for axis in order]
    grids = dict(zip(order, dist.local_grids(*bases), strict=True))
    u, b = dist.VectorField(coordinates, name="u", bases=bases), dist.Field(name="b", bases=bases)
    problem = d3.IVP([u, b], namespace=locals())
    problem.add_equation("dt(u) = 0")
    problem.add_equation("dt(b) = 0")
    solver = problem.build_solver(d3.RK111)
    handler = solver.evaluator.add_file_handler(f"dedalus/{name}", max_writes=max_writes, parallel=parallel)
    handler.add_task(u(y=0.5) if "y" in order else u, name="velocity")
    handler.add_task(b(y=0.5) if "y" in order else b, name="buoyancy", scales=buoyancy_scale)
    for write in range(writes):
        x, z, t = grids["x"], grids["z"], 0.25 * write
        u.change_scales(1), b.change_scales(1)
        for index, axis in enumerate(order):
            u["g"][index] = {
                "x": 1 + t + (z if order[-1] == "z" else np.cos(2 * np.pi * z)),
                "y": 7,
                "z": np.sin(np.pi * x) - 2 * t,
            }[axis]
        b["g"] = 3 + np.cos(np.pi * x) + 0 * z
        solver.evaluator.evaluate_handlers([handler], iteration=write, wall_time=0, sim_time=t, timestep=0.25)


run("sets", "xz", 3, max_writes=2, buoyancy_scale=2)
run("z_first", "zx", 2)
run("slice", "xyz", 3)
run("virtual", "xz", 3, parallel="virtual")
