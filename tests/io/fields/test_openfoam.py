"""OpenFOAM cases: small ones that the tests write, and those of written/openfoam_runs.sh."""

import shutil

import numpy as np
import pytest

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.inputs import input_files


def write_foam(path, kind, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"FoamFile {{ version 2.0; format ascii; class {kind}; object {path.name}; }}\n{body}\n")


def listed(rows):
    items = (f"({' '.join(map(str, row))})" if np.ndim(row) else str(row) for row in rows)
    return f"{len(rows)}\n(\n" + "\n".join(items) + "\n)"


def write_mesh(case, cells, shear=0.0):
    """Unit cubes at the given (i, j). Returns their centres."""
    points, faces = {}, {}
    for number, (i, j) in enumerate(cells):
        ring = [(i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1)]
        low, high = ([points.setdefault((x + shear * y, y, z), len(points)) for x, y in ring] for z in (0, 1))
        for face in [low[::-1], high] + [[low[k - 1], low[k], high[k], high[k - 1]] for k in range(4)]:
            faces.setdefault(frozenset(face), [face]).append(number)
    faces = sorted(faces.values(), key=lambda face: -len(face))
    inner = sum(len(face) == 3 for face in faces)
    mesh = case / "constant/polyMesh"
    write_foam(mesh / "points", "vectorField", listed(list(points)))
    write_foam(
        mesh / "faces",
        "faceList",
        listed([face[0] for face in faces]).replace("\n(", "\n4(").replace("\n4(\n", "\n(\n"),
    )
    write_foam(mesh / "owner", "labelList", listed([face[1] for face in faces]))
    write_foam(mesh / "neighbour", "labelList", listed([face[2] for face in faces[:inner]]))
    patch = f"1 ( walls {{ type wall; nFaces {len(faces) - inner}; startFace {inner}; }} )"
    write_foam(mesh / "boundary", "polyBoundaryMesh", patch)
    write_foam(case / "system/controlDict", "dictionary", "deltaT 1; writeInterval 1;")
    x, y = np.array(cells).T + 0.5
    return x + shear * y, y


def write_field(path, dimensions, values):
    kind = "vector" if values.ndim == 2 else "scalar"
    body = f"dimensions [{dimensions} 0 0 0];\ninternalField nonuniform List<{kind}> {listed(values)};\n"
    write_foam(path, f"vol{kind.title()}Field", body + "boundaryField { walls { type zeroGradient; } }")


def write_case(case, cells, shear=0.0):
    x, y = write_mesh(case, cells, shear)
    write_foam(case / "constant/g", "uniformDimensionedVectorField", "dimensions [0 1 -2 0 0 0 0]; value (0 -10 0);")
    write_foam(case / "constant/transportProperties", "dictionary", "beta [0 0 0 -1 0 0 0] 3e-1; // beta 9;\nTRef 2;")
    write_field(case / "0/U", "0 1 -1 0", np.zeros((len(x), 3)))
    for t in (9, 10, 11):
        temperature = 5 + 2 * x - y + t
        write_field(case / f"{t}/U", "0 1 -1 0", np.stack([1 + x + 10 * y + 100 * t, 2 - x + 3 * y - t, 0 * x], -1))
        write_field(case / f"{t}/T", "0 0 0 1", temperature)

        write_field(case / f"{t}/p_rgh", "0 2 -2 0", x)
        write_field(case / f"{t}/p", "0 2 -2 0", x - 10 * y * (1 - 0.3 * (temperature - 2)))


@pytest.mark.parametrize("pressure", ["p", "p_rgh"])
def test_openfoam(tmp_path, make_truth, load, pressure):
    write_case(tmp_path, [(i, j) for i in (2, 0, 1, 3) for j in range(3)])
    truth = make_truth([9, 10, 11], np.arange(3) + 0.5, np.arange(4) + 0.5)
    truth.check(record := load(tmp_path, variables=f"p={pressure}"), "uvT")
    np.testing.assert_allclose(record.p, truth.x + 3 * truth.T * truth.y[:, None], rtol=1e-5)
    assert "Left out time 0" in record.notes and tmp_path / "10/U" in input_files(str(tmp_path))


def test_openfoam_mesh_with_a_body(tmp_path, make_truth, load):
    write_case(tmp_path, [(i, j) for i in range(9) for j in range(9) if max(abs(i - 4), abs(j - 4)) > 1], 0.13)
    record = load(tmp_path, columns=19)
    fluid = np.isfinite(record.u)
    np.testing.assert_allclose(record.u[fluid], make_truth(record.time, record.y, record.x).u[fluid], rtol=1e-5)
    assert not fluid[:, 7:10, 8:11].any() and fluid.mean() > 0.65


def test_openfoam_with_lost_and_cut_files(tmp_path, load):
    write_case(tmp_path, [(i, j) for i in range(4) for j in range(3)])
    (tmp_path / "11/T").unlink()
    assert np.isnan(load(tmp_path).T).all(axis=(1, 2)).tolist() == [False, False, True]
    (tmp_path / "11/U").write_text((tmp_path / "11/U").read_text()[:250])
    with pytest.raises(UserError, match=r"truncated.*11/U"):
        load(tmp_path)
    assert len(load(tmp_path, frames=":2").time) == 2
    (tmp_path / "constant/polyMesh/faces").unlink()
    with pytest.raises(UserError, match="faces|mesh"):
        load(tmp_path)


def test_a_field_that_marks_good_cells(tmp_path, load):
    write_case(tmp_path, [(i, j) for j in range(3) for i in range(4)])
    for t in (9, 10, 11):
        write_field(tmp_path / f"{t}/alpha.water", "0 0 0 0", np.arange(12) // 8)
    assert np.isnan(load(tmp_path, valid="alpha.water=0").u).all(axis=(0, 2)).tolist() == [False, False, True]


@pytest.fixture
def runs(unpack):
    return unpack("openfoam")


def test_decomposed_and_partly_reconstructed_cases_equal_the_whole(runs, load):
    whole, case = load(runs / "whole"), runs / "decomposed"
    first_cell = (runs / "whole/0.2/U").read_text().split("(")[2].split()
    assert whole.u.shape == (4, 4, 6) and whole.v[-1, 0, 0] == pytest.approx(float(first_cell[1]))
    records = [load(case)]
    for time in "0.05", "0.1":
        shutil.copytree(runs / "whole" / time, case / time)
    for processor in case.glob("processor*"):
        shutil.rmtree(processor / "0.05")
    (case / "0.1/p").unlink()
    for record in (*records, load(case)):
        for name in ("time", "x", "u", "v", "p"):
            np.testing.assert_allclose(getattr(record, name), getattr(whole, name), atol=1e-7)
    assert {case / "0.05/U", case / "processor1/0.2/U"} <= set(input_files(str(case)))


@pytest.mark.parametrize(
    "lost, cause",
    [("processor1", "mesh of processor1"), ("processor0", "mesh of processor0"),
     ("processor1/0.2", "time 0.2 is incomplete in the processor folder processor1")],
)  # fmt: skip
def test_a_lost_folder(runs, load, lost, cause):
    shutil.rmtree(runs / "decomposed" / lost)
    with pytest.raises(UserError, match=cause):
        load(runs / "decomposed")


def test_a_collated_case_must_be_reconstructed(runs, load):
    for time in "0.05", "0.1", "0.15", "0.2":
        with pytest.raises(UserError, match=f"is collated.* from {time} on.*reconstructPar"):
            load(runs / "collated")
        shutil.copytree(runs / "whole" / time, runs / "collated" / time)
    assert len(load(runs / "collated").time) == 4


@pytest.mark.parametrize("folder", ["whole", "decomposed/processor1"])
def test_a_moving_mesh(runs, load, folder):
    shutil.copytree(runs / folder / "constant/polyMesh", runs / folder / "0.1/polyMesh")
    with pytest.raises(UserError, match="moving mesh"):
        load(runs / folder.split("/")[0])
