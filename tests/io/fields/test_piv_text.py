"""Plain columns, OpenPIV, DaVis and Tecplot."""

import numpy as np
import pytest

from t2f_jax.core.errors import UserError


def columns(truth, frame):
    x, y = np.meshgrid(truth.x, truth.y)
    return np.stack([x, y, truth.u[frame], truth.v[frame]], -1).reshape(-1, 4)


def text(rows, delimiter=" "):
    return "".join(delimiter.join(f"{value:g}" for value in row) + "\n" for row in rows)


FORMS = {
    "no header": lambda rows: text(rows),
    "y fastest": lambda rows: "x y u v\n" + text(rows[np.lexsort(rows.T[1::-1])]),
    "title and units row": lambda rows: "Run 7, x y plane\n\nX,Y,Vx,Vy\nm,m,m/s,m/s\n" + text(rows, ","),
    "decimal commas": lambda rows: "x;y;u;v\n" + text(rows, ";").replace(".", ","),
    "blanks and commas": lambda rows: "x y u v\n" + text(rows).replace(".", ","),
    "millimetres": lambda rows: "% x [mm]  y [mm]  u [cm/s]  v [cm/s]\n" + text(rows * [1e3, 1e3, 100, 100]),
    "Tecplot": lambda rows: 'TITLE="a"\nVARIABLES="X"\n"Y" "U m/s" "V m/s"\nZONE I=6, J=5\n' + text(rows),
    "Tecplot, one line": lambda rows: "VARIABLES=x,y,u,v ZONE I=6, J=5, F=POINT\n" + text(rows, ", "),
    "Tecplot block": lambda rows: "variables = x y u v\nzone i=6 j=5 datapacking=block\n" + text(rows.T),
    "Tecplot, packing unstated": lambda rows: "VARIABLES = x y u v\nZONE I=6 J=5\n" + text(rows.T),
    "Tecplot, J by K": lambda rows: "VARIABLES = x y z u v w\nZONE I=1 J=6 K=5\n" + text(np.insert(rows, [0, 2], 7, 1)),
    "DaVis 10, three components": lambda rows: (
        '#DaVis 10.x 3C vector field 16 5 6 "x [mm]";"y [mm]";"z [mm]";"Vx [m/s]";"Vy [m/s]";"Vz [m/s]"\n'
        + text(np.insert(rows * [1e3, 1e3, 1, 1], [2, 4], 3, 1), ";").replace(".", ",")
    ),
    "DaVis 10, saved by a spreadsheet": lambda rows: (
        '"#DaVis 10.x 2C vector field 16 5 6 ""x [mm]""",y [mm],Vx [m/s],Vy [m/s]\n'
        + text(rows * [1e3, 1e3, 1, 1], ",")
    ),
    "speed beside Vx and Vy": lambda rows: "x y V Vx Vy\n" + text(np.insert(rows, 2, 9, 1)),
    "DaVis 10 as Tecplot": lambda rows: (
        'VARIABLES = "x [m]", "y [m]", "Velocity u [m/s]", "Velocity v [m/s]", "Velocity |V| [m/s]", "isValid"\n'
        "ZONE I=6, J=5, F=POINT\n" + text(np.insert(rows, [4, 4], 1, 1))
    ),
    "x and z": lambda rows: "x,z,u,w\n" + text(rows, ","),
    "ParaView": lambda rows: '"Points:0","Points:1","Velocity:0","Velocity:1"\n' + text(rows, ","),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("form", FORMS)
def test_forms(tmp_path, truth, load, form, encoding):
    for frame in range(4):
        (tmp_path / f"run{frame + 8}.dat").write_text(FORMS[form](columns(truth, frame)), encoding)
    truth.check(load(tmp_path, frame_dt=0.5))


@pytest.mark.parametrize("lost", [4, 12, 28])
@pytest.mark.parametrize("form", ["no header", "y fastest", "Tecplot"])
def test_truncated(tmp_path, truth, load, form, lost):
    lines = FORMS[form](columns(truth, 0)).splitlines(keepends=True)
    (tmp_path / "a.dat").write_text("".join(lines[:-lost]) + ("10 3" if lost == 12 else ""))
    with pytest.raises(UserError, match="cut short"):
        load(tmp_path)


def test_a_skipped_number_is_a_missing_frame(tmp_path, truth, load):
    for frame in (0, 1, 3):
        (tmp_path / f"B{frame:03}.txt").write_text(text(columns(truth, frame)))
    np.save(tmp_path / "mask.npy", truth.u[0])
    truth.check(record := load(tmp_path, frame_dt=0.5))
    assert "skip after B001.txt" in record.notes


def test_many_frames_in_one_file(tmp_path, truth, load):
    zones = [f'ZONE T="t", I=6, J=5, SOLUTIONTIME={t}\n' + text(columns(truth, i)) for i, t in enumerate(truth.time)]
    (tmp_path / "a.dat").write_text("VARIABLES = x, y, u, v\n" + "".join(zones))
    rows = [np.insert(columns(truth, i), 0, t, axis=1) for i, t in enumerate(truth.time)]
    (tmp_path / "a.csv").write_text("t,x,y,u,v\n" + text(np.concatenate(rows), ","))
    truth.check(load(tmp_path / "a.dat"))
    truth.check(load(tmp_path / "a.csv"))


def test_davis(tmp_path, truth, load):
    rows = columns(truth, 0)
    rows[0, 2:], rows[1, 2] = 0, 0
    header = '#DaVis 8.4.0 2D-vector 16 5 6 "" "mm" "" "mm" "velocity" "m/s"\n'
    (tmp_path / "B1.txt").write_text(header + text(rows[::-1], "\t").replace(".", ","))
    record = load(tmp_path)
    np.testing.assert_allclose(record.u[0, 0, :3], [np.nan, 0, 15])
    assert record.x[-1] == pytest.approx(0.01) and load(tmp_path, missing="none").u[0, 0, 0] == 0
    (tmp_path / "B1.txt").write_text(header)
    with pytest.raises(UserError, match="truncated"):
        load(tmp_path)


@pytest.mark.parametrize(
    "header, good, bad, options",
    [
        ("# x y u v flags mask\n", [0, 0], [1, 0], {}),
        ('VARIABLES="x","y","u","v","CHC"\nZONE I=6 J=5\n', [1], [-1], {}),
        ('VARIABLES="x","y","u","v","flag"\nZONE I=6 J=5\n', [0], [16], {}),
        ('VARIABLES="x","y","u","v","isNaN"\nZONE I=6 J=5\n', [0], [1], {}),
        ("x y u v flag\n", [1], [0], {"valid": "flag=1"}),
    ],
)
def test_flags(tmp_path, truth, load, header, good, bad, options):
    (tmp_path / "a.txt").write_text(header + text(np.hstack([columns(truth, 0), [bad] + [good] * 29])))
    assert np.flatnonzero(np.isnan(load(tmp_path, **options).v)).tolist() == [0]
    if options:
        with pytest.raises(UserError, match="--config.data.valid=flag=1"):
            load(tmp_path)


def test_a_layer_of_a_3d_zone(tmp_path, truth, load):
    rows = np.concatenate([np.insert(columns(truth, layer), 2, layer, 1) for layer in range(3)])
    (tmp_path / "a.dat").write_text("VARIABLES = x y z u v\nZONE I=6 J=5 K=3 F=POINT\n" + text(rows))
    with pytest.raises(UserError, match="3 entries along z.*select=z=INDEX"):
        load(tmp_path)
    assert (load(tmp_path, select="z=2").u == truth.u[2]).all()


@pytest.mark.parametrize("values", ["99999999999*0", "2*x", "3*0 1"])
def test_wrong_repeat_counts(tmp_path, load, values):
    (tmp_path / "a.dat").write_text(f"VARIABLES = x y u v\nZONE I=6 J=5 F=BLOCK\n1 {values}\n")
    with pytest.raises(UserError, match="damaged"):
        load(tmp_path)
