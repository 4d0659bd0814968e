"""VTK's formats, as Palabos and VTK itself write them."""

import base64
import sys

import numpy as np
import pytest

from t2f_jax.core.errors import UserError
from t2f_jax.io.fields.inputs import input_files


def write_vti(path, truth, frame, spacing, extent="0 5 0 4 0 0"):
    arrays = ""
    for name, values in ("velocity", np.stack([truth.u, truth.v], -1)), ("temperature", truth.T[..., None]):
        raw = values[frame].astype("<f4").tobytes()
        text = (base64.b64encode(np.uint32(len(raw)).tobytes()) + base64.b64encode(raw)).decode()
        arrays += (
            f'<DataArray type="Float32" Name="{name}" format="binary" encoding="base64" '
            f'NumberOfComponents="{values.shape[-1]}">\n{text}\n</DataArray>\n'
        )
    path.write_text(
        '<?xml version="1.0"?>\n<VTKFile type="ImageData" version="0.1" byte_order="LittleEndian">\n'
        f'<ImageData WholeExtent="{extent}" Origin="0 1 0" Spacing="{spacing}">\n<Piece Extent="{extent}">\n'
        f"<PointData>\n{arrays}</PointData>\n</Piece>\n</ImageData>\n</VTKFile>\n"
    )


def test_palabos(tmp_path, truth, load):
    for frame in range(4):
        write_vti(tmp_path / f"vtk{500 * frame}.vti", truth, frame, "2 0.5 1")
    truth.check(load(tmp_path, frame_dt=0.5), "uvT")
    with pytest.raises(UserError, match="frame_dt"):
        load(tmp_path)
    last = tmp_path / "vtk1500.vti"
    last.write_text(last.read_text()[:500])
    with pytest.raises(UserError, match=r"vtk1500.vti.*truncated"):
        load(tmp_path, frame_dt=0.5)


def test_lattice_units_take_the_iteration_as_time(tmp_path, truth, load):
    for frame in range(3):
        write_vti(tmp_path / f"vtk{100 * (frame + 1):06}.vti", truth, frame, "1 1 1")
    assert load(tmp_path).time.tolist() == [100, 200, 300]


@pytest.mark.parametrize("extent, cause", [("0 99999 0 99999 0 0", "the limit is"), ("0 9 0 9 0 0", "damaged")])
def test_vti_that_declares_too_much(tmp_path, truth, load, extent, cause):
    write_vti(tmp_path / "a.vti", truth, 0, "1 1 1", extent)
    with pytest.raises(UserError, match=cause):
        load(tmp_path)


def test_the_message_names_the_extra(tmp_path, truth, load, monkeypatch):
    write_vti(tmp_path / "a.vti", truth, 0, "1 1 1")
    monkeypatch.setitem(sys.modules, "vtkmodules.vtkIOXML", None)
    with pytest.raises(UserError, match=r'pip install "\.\[vtk\]"'):
        load(tmp_path)


@pytest.mark.parametrize("on_cells, axes", [(False, (0, 1)), (True, (0, 2))])
@pytest.mark.parametrize("legacy", [False, True])
@pytest.mark.parametrize("kind", [".vtr", ".vts", ".vtu", ".vtp"])
def test_kinds_of_data_set(tmp_path, truth, write_vtk, load, kind, legacy, on_cells, axes):
    on_cells &= kind in (".vtr", ".vts")
    for frame in range(4):
        write_vtk(tmp_path / f"a{frame}{'.vtk' if legacy else kind}", truth, frame, kind, on_cells, axes)
    truth.check(load(tmp_path, frame_dt=0.5), "uvT")


@pytest.mark.parametrize("name", ["a.vtk", "a.vtu"])
@pytest.mark.parametrize("kept", [0.3, 0.9])
def test_a_file_that_is_cut_short(tmp_path, truth, write_vtk, load, name, kept):
    write_vtk(path := tmp_path / name, truth, 0, ".vtu")
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(UserError, match="truncated"):
        load(path)


def write_list(path, entries):
    listed = "".join(f'<DataSet timestep="{time}" part="{part}" file="{name}"/>' for time, part, name in entries)
    path.write_text(f'<?xml version="1.0"?><VTKFile type="Collection"><Collection>{listed}</Collection></VTKFile>')


def test_a_list_of_times_in_two_parts(tmp_path, truth, make_truth, write_vtk, load):
    entries = [(time, part, f"{frame}_{part}.vtu") for frame, time in enumerate(truth.time) for part in (0, 1)]
    for time, part, name in entries:
        write_vtk(tmp_path / name, make_truth([time], x=truth.x[2:] if part else truth.x[:3]), 0)
    write_list(tmp_path / "run.pvd", entries[::-1])
    truth.check(load(tmp_path), "uvT")
    assert len(input_files(str(tmp_path))) == 9
    (tmp_path / "2_1.vtu").unlink()
    with pytest.raises(UserError, match="missing: 2_1.vtu"):
        load(tmp_path)


def test_a_mesh_may_be_refined_but_not_move(tmp_path, make_truth, write_vtk, load):
    write_vtk(tmp_path / "0.vtu", make_truth([0]), 0)
    write_vtk(tmp_path / "1.vtu", make_truth([1], x=range(11)), 0)
    write_list(tmp_path / "run.pvd", [(0, 0, "0.vtu"), (1, 0, "1.vtu")])
    make_truth([0, 1]).check(load(tmp_path), "uvT")
    write_vtk(tmp_path / "1.vtu", make_truth([1], x=range(3, 14, 2)), 0)
    with pytest.raises(UserError, match="moving mesh"):
        load(tmp_path)


def test_points_that_a_resampling_missed(tmp_path, truth, write_vtk, load):
    write_vtk(tmp_path / "a.vtr", truth, 0, extra={"vtkValidPointMask": np.arange(30) > 0, "zone": np.arange(30) == 5})
    assert np.flatnonzero(np.isnan(load(tmp_path).T)).tolist() == [0]
    assert np.flatnonzero(np.isnan(load(tmp_path, valid="zone=0").u)).tolist() == [5]
