"""The faces that a mesh lists for itself: by UGRID 1.0, or under a model's usual name."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TypeVar

import numpy as np

from torchrrkf.grids.cf import Described, evidence, in_degrees
from torchrrkf.grids.meshes import Mesh

_Item = TypeVar("_Item", bound=Described)
_ROLE = "face_node_connectivity"
# FVCOM; ADCIRC and others; MPAS and ICON, whose cells are also the nodes of a dual mesh.
_USUAL = re.compile(
    r"nv|ele(m|ment)?s?|tri(angles)?|faces|(\w+_)?(face|elem(ent)?)_nodes?(_connectivity)?"
    r"|cellsonvertex|verticesoncell|vertex_of_cell|cells_of_vertex"
)
_MOST_CORNERS = 20


def listed_mesh(
    dim: str,
    columns: Mapping[str, np.ndarray],
    spherical: bool,
    coordinates: Sequence[Described],
    items: Collection[_Item],
    read: Callable[[_Item], np.ndarray],
) -> Mesh:
    """The mesh of points along `dim`, with the faces among `items` whose nodes or centres they are.

    `columns` are the values of the two `coordinates`.
    """
    count = coordinates[0].sizes[dim]
    if (faces := _faces(items, coordinates[0].name, dim, count, read)) is not None:
        return Mesh((dim,), columns, spherical, faces=faces)
    kinds = ("lat", "lon") if spherical else ("y", "x")
    roles = [max(kinds, key=lambda role: evidence(own, role)) for own in coordinates]
    lines = [item for item in items if len(item.sizes) == 1 and dim not in item.sizes]
    claims = [{tuple(i.sizes.items()): i for i in lines if evidence(i, role)} for role in roles]
    for axis in (own for own in claims[0] if own in claims[1] and roles[0] != roles[1]):
        nodes, ((other, length),) = [own[axis] for own in claims], axis
        on_faces = [item for item in items if dim in item.sizes or not item.sizes]
        if (faces := _faces(on_faces, nodes[0].name, other, length, read)) is not None:
            values = [in_degrees(own, read(own)) if spherical else read(own) for own in nodes]
            placed = {name: own.astype(float) for name, own in zip(columns, values, strict=True)}
            return Mesh(
                (dim,), columns, spherical, within=Mesh((other,), placed, spherical, faces=faces)
            )
    return Mesh((dim,), columns, spherical)


def _faces(
    items: Collection[_Item],
    coordinate: str,
    dim: str,
    count: int,
    read: Callable[[_Item], np.ndarray],
) -> np.ndarray | None:
    """The faces (count, corners) whose nodes have this `coordinate`, or None if none are listed.

    Nodes count from 0, and a face with fewer corners is padded with −1.
    """
    meshes = [item.attrs for item in items if _ROLE in item.attrs]
    own = [m for m in meshes if coordinate in str(m.get("node_coordinates")).split()]
    stated = {str(mesh[_ROLE]): mesh for mesh in own}
    foreign = {str(mesh[_ROLE]) for mesh in meshes} - stated.keys()
    for item in sorted(items, key=lambda item: item.name not in stated):
        usual = item.attrs.get("cf_role") == _ROLE or _USUAL.fullmatch(str(item.name).lower())
        if item.name not in stated and (not usual or item.name in foreign):
            continue
        if len(item.sizes) != 2 or dim in item.sizes:
            continue
        faces = _by_face(read(item), item, stated.get(item.name, {}))
        if not len(faces) or not 3 <= faces.shape[1] <= _MOST_CORNERS:
            continue
        last = faces.max()
        start = float(np.ravel(item.attrs.get("start_index", last == count))[0])
        # Without a word on whose nodes they are, the last of them tells.
        if last - start == count - 1 or (item.name in stated and last - start < count):
            return (faces - start).clip(-1).astype(int)
    return None


def _by_face(numbers: np.ndarray, item: Described, mesh: Mapping[str, object]) -> np.ndarray:
    rows, columns = numbers.shape
    corners_first = str(item.name) in ("nv", "vertex_of_cell", "cells_of_vertex")
    turned = columns < 3 or (3 <= rows < columns and (columns > 4 or corners_first))
    if (axis := mesh.get("face_dimension")) in item.sizes:
        turned = list(item.sizes).index(axis) == 1
    gaps = np.isnan(numbers) | (numbers == item.attrs.get("_FillValue", np.nan))
    numbers = np.where(gaps, -1.0, numbers)
    return numbers.T if turned else numbers
