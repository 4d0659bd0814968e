"""One free-fall time of convection at 512 x 256, here and in buoyantBoussinesqPimpleFoam."""

import re
import tempfile
from pathlib import Path
from typing import Any

import measuring
import numpy as np
import solver_runs

from t2f_jax.physics.solver.convection import Convection

SOLVER = "buoyantBoussinesqPimpleFoam"
CASE, SPIN_UP = Convection(256, 1e8, 0.71, 2.0), 60.0
STEPS = 250  # a Courant number near 1, which PISO bears; the paper used 0.3


def _field(dimensions: str, values: np.ndarray, bottom: str, top: str = "", sides: str = "") -> str:
    vector = values.ndim == 2
    rows = "\n".join(f"({row[0]:.7g} {row[1]:.7g} 0)" if vector else f"{row:.7g}" for row in values)
    walls = {"bottom": bottom, "top": top or bottom, "sides": sides or bottom, "faces": "empty"}
    patches = " ".join(f"{name} {{ type {kind}; }}" for name, kind in walls.items())
    inside = f"nonuniform List<{'vector' if vector else 'scalar'}> {len(values)} ({rows})"
    return f"dimensions [{dimensions}]; internalField {inside}; boundaryField {{ {patches} }}"


def write_case(folder: Path, case: Convection, start: solver_runs.Fields) -> None:
    ny, nx = start["u"].shape
    corners = " ".join(
        f"({x} {y} {z})" for z in (0, 1) for x, y in ((0, 0), (case.aspect, 0), (case.aspect, 1), (0, 1))
    )
    # With β g = 1, p_rgh = p + (1 - T) y - y, for our p.
    p_rgh = start["p"] - start["T"] * case.problem().centres[0][:, None]
    files = {
        "system/blockMeshDict": f"""vertices ({corners});
            blocks (hex (0 1 2 3 4 5 6 7) ({nx} {ny} 1) simpleGrading (1 1 1));
            boundary (bottom {{ type wall; faces ((0 1 5 4)); }} top {{ type wall; faces ((2 3 7 6)); }}
            sides {{ type wall; faces ((3 0 4 7) (1 2 6 5)); }}
            faces {{ type empty; faces ((3 2 1 0) (4 5 6 7)); }});""",
        "system/controlDict": f"""startFrom startTime; startTime 0; stopAt endTime; endTime 1; deltaT {1 / STEPS};
            writeControl timeStep; writeInterval {STEPS}; writeFormat ascii; writePrecision 7;""",
        "system/fvSchemes": """ddtSchemes { default backward; } gradSchemes { default Gauss linear; }
            divSchemes { default Gauss linear; } laplacianSchemes { default Gauss linear orthogonal; }
            interpolationSchemes { default linear; } snGradSchemes { default orthogonal; }""",
        "system/fvSolution": """solvers { "p_rgh.*" { solver GAMG; smoother DICGaussSeidel;
            tolerance 1e-6; relTol 0.01; }
            "(U|T).*" { solver PBiCGStab; preconditioner DILU; tolerance 1e-6; relTol 0; } }
            PIMPLE { momentumPredictor yes; nOuterCorrectors 1; nCorrectors 2; pRefCell 0; pRefValue 0; }""",
        "system/decomposeParDict": f"""numberOfSubdomains {measuring.CORES}; method simple;
            simpleCoeffs {{ n ({measuring.CORES} 1 1); delta 0.001; }}""",
        "constant/g": "dimensions [0 1 -2 0 0 0 0]; value (0 -1 0);",
        "constant/transportProperties": f"""transportModel Newtonian; nu {case.equations.viscosity};
            beta 1; TRef 0; Pr {case.prandtl}; Prt 1;""",
        "constant/turbulenceProperties": "simulationType laminar;",
        "0/U": _field("0 1 -1 0 0 0 0", solver_runs.velocity(start).reshape(2, -1).T, "noSlip"),
        "0/T": _field(
            "0 0 0 1 0 0 0",
            start["T"].ravel(),
            "fixedValue; value uniform 0.5",
            "fixedValue; value uniform -0.5",
            "zeroGradient",
        ),
        "0/p_rgh": _field("0 2 -2 0 0 0 0", p_rgh.ravel(), "fixedFluxPressure; value uniform 0"),
        "0/alphat": _field("0 2 -1 0 0 0 0", np.zeros(nx * ny), "calculated; value uniform 0"),
    }
    classes = {"0/U": "volVectorField", "constant/g": "uniformDimensionedVectorField"}
    for name, body in files.items():
        kind, path = classes.get(name, "volScalarField" if name.startswith("0/") else "dictionary"), folder / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(f"FoamFile {{ version 2.0; format ascii; class {kind}; object {path.name}; }}\n{body}\n")


def measure(details: dict[str, Any]) -> float:
    start, ours = solver_runs.one_time_unit(CASE, SPIN_UP, details)
    measuring.require("apt-get install openfoam", programs=(SOLVER, "mpirun"))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_case(folder, CASE, start)
        measuring.command(["blockMesh"], folder)
        measuring.command(["decomposePar"], folder)
        log = measuring.command([SOLVER, "-parallel"], folder, measuring.CORES)
        measuring.command(["reconstructPar", "-latestTime", "-fields", "(U)"], folder)
        vectors = re.findall(r"^\((\S+) (\S+) \S+\)$", (folder / "1" / "U").read_text(), re.MULTILINE)
    # Without the first step, which reads the case, and the last, which writes it.
    clock = [float(seconds) for seconds in re.findall(r"ExecutionTime = (\S+)", log)]
    details["peer_seconds"] = (clock[-2] - clock[0]) * STEPS / (STEPS - 2)
    peer = np.array(vectors, float).T.reshape(2, *start["u"].shape)
    details.update(measuring.agreement(peer, solver_runs.velocity(ours), solver_runs.velocity(start)))
    return details["peer_seconds"] / details["seconds"]
