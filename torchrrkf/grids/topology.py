"""The faces that a mesh lists for itself: by UGRID 1.0, or under a model's usual name."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import TypeVar

import numpy as np

from torchrrkf.grids.cf import Described

_Item = TypeVar("_Item", bound=Described)
_ROLE = "face_node_connectivity"
# FVCOM; ADCIRC and others; MPAS and ICON, whose cells are also the nodes of a dual mesh.
_USUAL = re.compile(
    r"nv|ele(m|ment)?s?|tri(angles)?|faces|(\w+_)?(face|elem(ent)?)_nodes?(_connectivity)?"
    r"|cellsonvertex|verticesoncell|vertex_of_cell|cells_of_vertex"
)
_MOST_CORNERS = 20


def listed_faces(
    items: Collection[_Item], coordinate: Described, read: Callable[[_Item], np.ndarray]
) -> np.ndarray | None:
    """The faces (count, corners) whose nodes have this `coordinate`, or None if none are listed.

    Nodes count from 0, and a face with fewer corners is padded with −1.
    """
    meshes = [item.attrs for item in items if _ROLE in item.attrs]
    own = [m for m in meshes if coordinate.name in str(m.get("node_coordinates")).split()]
    stated = {str(mesh[_ROLE]): mesh for mesh in own}
    foreign = {str(mesh[_ROLE]) for mesh in meshes} - stated.keys()
    count = max(coordinate.sizes.values())
    for item in sorted(items, key=lambda item: item.name not in stated):
        usual = item.attrs.get("cf_role") == _ROLE or _USUAL.fullmatch(str(item.name).lower())
        if item.name not in stated and (not usual or item.name in foreign):
            continue
        if len(item.sizes) != 2 or item.sizes.keys() & coordinate.sizes.keys():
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
    turned = columns < 3 or 3 <= rows < columns
    if (axis := mesh.get("face_dimension")) in item.sizes:
        turned = list(item.sizes).index(axis) == 1
    elif mesh and 3 <= columns <= 4:
        turned = False
    gaps = np.isnan(numbers) | (numbers == item.attrs.get("_FillValue", np.nan))
    numbers = np.where(gaps, -1.0, numbers)
    return numbers.T if turned else numbers


def as_quadrilaterals(faces: np.ndarray) -> np.ndarray:
    """(count, 4) in the order of a curvilinear cell's corners. A triangle repeats its last."""
    faces = np.take_along_axis(faces, np.argsort(faces < 0, axis=1, kind="stable"), 1)
    corners, parts = (faces >= 0).sum(1), []
    for first in range(1, faces.shape[1] - 1, 2):
        own = faces[corners > first + 1]
        last = own[:, min(first + 2, faces.shape[1] - 1)]
        last = np.where(last < 0, own[:, first + 1], last)
        parts.append(np.column_stack([own[:, 0], own[:, first], last, own[:, first + 1]]))
    return np.concatenate(parts)
