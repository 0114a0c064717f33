"""Identification of the nodes on opposite faces of the bounding box."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from scipy.spatial import KDTree

from dolfinx_soc._host import bounding_box
from dolfinx_soc._support import agreed, concatenate


def representatives(V: fem.FunctionSpace, axes: Sequence[int]) -> np.ndarray:
    """For each local node, the global node that stands for it: its image on the lower faces."""
    comm, index_map = V.mesh.comm, V.dofmap.index_map
    owned = np.arange(*index_map.local_range, dtype=np.int64)
    nodes = np.concatenate([owned, index_map.ghosts])
    if not axes:
        return nodes

    lower, upper = bounding_box(V.mesh)
    x = V.tabulate_dof_coordinates()[:, : len(lower)] - lower
    lengths = upper - lower
    tolerance = 1e-8 * lengths.max()
    wraps = np.isin(np.arange(len(lower)), axes)
    on_lower, on_upper = wraps & (x < tolerance), wraps & (x > lengths - tolerance)
    is_image, is_copy = on_lower.any(axis=1) & ~on_upper.any(axis=1), on_upper.any(axis=1)
    is_image[len(owned) :] = False
    images, image_points = concatenate(comm, nodes[is_image]), concatenate(comm, x[is_image])
    surplus = comm.allreduce(on_upper[: len(owned)].sum(0) - on_lower[: len(owned)].sum(0))
    with agreed(comm):
        distances, nearest = KDTree(image_points).query((x - on_upper * lengths)[is_copy])
        if surplus.any() or (distances > 4 * tolerance).any():
            raise ValueError(
                "The mesh is not periodic: the nodes on opposite faces of its bounding box do "
                "not match. Mesh both faces alike."
            )
    nodes[is_copy] = images[nearest]
    return nodes
