"""The cells of an unstructured mesh in a NetCDF file, as UGRID, FVCOM and ADCIRC list them."""

import dataclasses

import numpy as np

from t2f_jax.base.errors import UserError
from t2f_jax.readers.common import limits, names
from t2f_jax.readers.common.options import FLOW
from t2f_jax.readers.flows import triangles
from t2f_jax.readers.flows.axes import Array
from t2f_jax.readers.flows.coordinates import Space, Survey
from t2f_jax.readers.flows.places import Places


def connectivity(survey: Survey, field: Array | None = None) -> tuple[Array, str] | None:
    """The array that lists each cell's nodes, and the dimension of the cells."""
    meshes = [array for array in survey.named.values() if array.text("cf_role") == "mesh_topology"]
    stated = [mesh.text("face_node_connectivity") for mesh in meshes if not field or field.text("mesh") in
              ("", mesh.label.name)]  # fmt: skip
    for name, array in survey.named.items():
        known = name in stated if meshes else names.key(name) in ("nv", "element", "triangles")
        if (known or (not meshes and array.text("cf_role") == "face_node_connectivity")) and len(array.long_dims) == 2:
            named = {mesh.text("face_dimension") for mesh in meshes} & set(array.long_dims)
            return array, named.pop() if named else max(array.long_dims, key=array.sizes.__getitem__)
    return None


def _nodes(survey: Survey, cells: str, cartesian: bool) -> Space | None:
    """Of the lists of points in the file, that of the nodes."""
    edges = {dim for a in survey.named.values() if "edge_node" in a.text("cf_role") for dim in a.long_dims}
    listed = {a.long_dims[0]: a.sizes for a in survey.named.values() if len(a.long_dims) == 1}
    for dim in sorted(listed.keys() - {cells, survey.time, *edges}, key=lambda dim: "nod" not in dim.lower()):
        probe = Array(names.Label(""), (listed[dim][dim],), np.asarray, (dim,))
        if (space := survey.space(probe, cartesian)) and space.places.kind == "points":
            return space
    return None


def with_cells(space: Space | None, survey: Survey, field: Array, cartesian: bool) -> Space | None:
    """`space` with the mesh's triangles. Values in cells that have no coordinates lie at the mean of the nodes."""
    if (space and space.places.kind != "points") or not (found := connectivity(survey, field)):
        return space
    array, cells = found
    nodes = _nodes(survey, cells, cartesian)
    if nodes is None or (space and space.degrees != nodes.degrees):
        return space
    limits.require_grid(array.sizes[cells], 1, survey.path)
    corners = array.whole() if array.long_dims[0] == cells else array.whole().T
    corners = np.nan_to_num(corners - float(array.attrs.get("start_index", np.nanmin(corners[:, :3]) > 0)), nan=-1)
    corners, x, y = corners.astype(int), nodes.places.x, nodes.places.y
    if corners.max() >= len(x) or corners.shape[1] < 3:
        raise UserError(
            f"{survey.path}: {array.label.name} does not list cells of the {len(x)} nodes in "
            f"{nodes.first.label.name}. Check its start_index, or set {FLOW}variables=x=NAME,y=NAME."
        )
    mesh = Places("points", x, y, triangles.of_polygons(corners))
    if space and space.dim_roles == nodes.dim_roles:
        return dataclasses.replace(space, places=dataclasses.replace(space.places, triangles=mesh.triangles))
    if space:
        return dataclasses.replace(space, places=dataclasses.replace(space.places, outline=mesh))
    if cells not in field.sizes:
        return None
    east = x[corners] - x[corners[:, :1]]
    east = (east + 180) % 360 - 180 if nodes.degrees else east
    centres = x[corners[:, 0]] + east.mean(1, where=corners >= 0), y[corners].mean(1, where=corners >= 0)
    places = Places("points", *centres, outline=mesh, mapping=survey.mapping(field))
    return dataclasses.replace(nodes, places=places, dim_roles={cells: "point"})
