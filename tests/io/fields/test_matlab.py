"""MATLAB's cell and struct arrays, and PIVlab's files, in both of MATLAB's containers."""

import hdf5storage
import numpy as np
import pytest
import scipy.io

from t2f_jax.core.errors import UserError

EMPTY = np.empty((0, 0))


def cells(*rows):
    array = np.empty((len(rows), len(rows[0])), object)
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            array[i, j] = value
    return array


@pytest.fixture(params=["7", "7.3"])
def save(request, tmp_path):
    def save(**content):
        (path := tmp_path / "a.mat").unlink(missing_ok=True)
        if request.param == "7":
            scipy.io.savemat(path, content, do_compression=True)
        else:
            hdf5storage.savemat(str(path), content, store_python_metadata=False)
        return path

    return save


def test_cell_arrays_on_a_cube(save, make_truth, load):
    truth = make_truth(range(4), range(4), range(4))
    x, y = np.meshgrid(truth.x, truth.y)
    u = [truth.u[0], EMPTY, *truth.u[2:]]
    content = {"x": cells([x] * 4), "y": cells([y] * 4), "u": cells(u).T, "v": cells(truth.v), "t": cells(truth.time)}
    truth.check(load(save(**content)))
    with pytest.raises(UserError, match="moving mesh: x differs"):
        load(save(**content | {"x": cells([x, x, x, x + 1])}))


def test_a_struct_array(save, truth, load):
    frames = np.empty((1, 4), [(name, object) for name in ("x", "y", "vx", "vy")])
    for index in range(4):
        frames[0, index] = truth.x, truth.y, truth.u[index].T, truth.v[index].T
    truth.check(load(save(run={"field": frames}), frame_dt=0.5))
    structs = [
        {"x": truth.x, "y": truth.y, "u": u, "v": v, "t": t}
        for u, v, t in zip(truth.u, truth.v, truth.time, strict=True)
    ]
    truth.check(load(save(frames=cells(structs))))


def test_pivlab_takes_validated_vectors_where_there_are_any(save, truth, load):
    x, y = np.meshgrid(truth.x, truth.y)
    kind = np.where(x + y == 1, 0.0, 1.0)
    content = {"x": cells([x] * 4), "y": cells([y] * 4), "typevector_original": cells([kind] * 4)}
    content |= {"u_original": cells([truth.u[0], *-truth.u[1:]]), "v_original": cells([truth.v[0], *-truth.v[1:]])}
    content |= {"u_filtered": cells([EMPTY, *truth.u[1:]]), "v_filtered": cells([EMPTY, *truth.v[1:]])}
    path = save(**content, calxy=1.0, calu=1.0, calv=1.0, units="[px] respectively [px/frame]")
    record = load(path, frame_dt=0.5)
    np.testing.assert_allclose(record.u, np.where(kind, truth.u, np.nan) / 0.5)
    assert "mirror image" in record.notes
    assert load(path, frame_dt=1, variables="u=u_original,v=v_original").v[3, 1, 1] == -truth.v[3, 1, 1]


@pytest.mark.parametrize("nested", [False, True])
def test_a_pivlab_session_is_calibrated(save, truth, load, nested):
    """y rises to the top of an image that is 400 pixels high, with 100 pixels a metre."""
    x, y = np.meshgrid(100 * (truth.x + 2), 400 - 100 * truth.y[::-1])
    table = cells([x] * 4, [y] * 4, truth.u[:, ::-1] / 5, truth.v[:, ::-1] / -5, [np.ones(x.shape)] * 4, [EMPTY] * 4)
    session = {"resultslist": table, "calxy": 0.01, "calu": 5.0, "calv": -5.0, "offset_x_true": 2.0}
    session["size_of_the_image"] = np.array([[400.0, 1300.0]])
    record = load(save(pivlab_data=session) if nested else save(**session), frame_dt=0.5)
    truth.check(record)
    assert record.crs.units["u"] == "m/s" and "mirror" not in record.notes
    with pytest.raises(UserError, match="PIVlab file without vectors"):
        load(save(resultslist=EMPTY))
