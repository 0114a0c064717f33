"""Identification of the nodes on opposite faces of the bounding box."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy.spatial import KDTree

from dolfinx_soc._host import bounding_box, elements
from dolfinx_soc._support import Exchange, agreed, anywhere, concatenate


def representatives(V: fem.FunctionSpace, axes: Sequence[int]) -> np.ndarray:
    """For each local node, the global node that stands for it: its image on the lower faces."""
    comm, index_map = V.mesh.comm, V.dofmap.index_map
    owned = np.arange(*index_map.local_range, dtype=np.int64)
    nodes = np.concatenate([owned, index_map.ghosts])
    if not axes:
        return nodes

    lower, upper = bounding_box(V.mesh)
    x = elements.local_nodes(V).T - lower
    lengths = upper - lower
    tolerance = 1e-8 * lengths.max()
    wraps = np.isin(np.arange(len(lower)), axes)
    on_lower, on_upper = wraps & (x < tolerance), wraps & (x > lengths - tolerance)
    is_image, is_copy = on_lower.any(axis=1) & ~on_upper.any(axis=1), on_upper.any(axis=1)
    is_image[len(owned) :] = False
    # The part of a mixed element is one more coordinate.
    parts = elements.on_nodes(V, np.broadcast_to(elements.part_of_nodes(V), V.dofmap.list.shape))
    x = np.column_stack([x - on_upper * lengths, parts * lengths.max()])
    images, image_points = concatenate(comm, nodes[is_image]), concatenate(comm, x[is_image])
    surplus = comm.allreduce(on_upper[: len(owned)].sum(0) - on_lower[: len(owned)].sum(0))
    with agreed(comm):
        distances, nearest = KDTree(image_points).query(x[is_copy])
        if surplus.any() or (distances > 4 * tolerance).any():
            raise ValueError(
                "The mesh is not periodic: the nodes on opposite faces of its bounding box do "
                "not match. Mesh both faces alike."
            )
    nodes[is_copy] = images[nearest]
    return nodes


class Pins:
    """A Dirichlet value on one copy of a node holds for all its copies.

    Args:
        comm: The communicator.
        to_image: From each owned node to the one that stands for it.
        is_given: Whether a condition names each owned node and component.

    Attributes:
        is_fixed: Whether one names any copy of each owned degree of freedom.
    """

    def __init__(self, comm: MPI.Comm, to_image: Exchange, is_given: np.ndarray):
        self._comm, self._to_image, self._is_given = comm, to_image, is_given
        self.is_fixed = self._highest(np.zeros(is_given.size)) == 0

    def spread(self, dirichlet: np.ndarray) -> np.ndarray:
        """The values on all the copies. Conflicting ones are refused."""
        highest, lowest = (s * self._highest(s * dirichlet)[self.is_fixed] for s in (1, -1))
        scale = self._comm.allreduce(np.abs([highest, lowest]).max(initial=0), MPI.MAX)
        # Values that are all as small as sin(2π) are meant to be zero.
        if anywhere(self._comm, (highest - lowest > 1e-10 * scale).any()) and scale > 1e-14:
            raise ValueError(
                "The Dirichlet values conflict: they differ between periodic copies of one node. "
                "Give the copies one value, or fix just one of them."
            )
        spread = np.zeros_like(dirichlet)
        spread[self.is_fixed] = (highest + lowest) / 2
        return spread

    def _highest(self, values: np.ndarray) -> np.ndarray:
        given = np.where(self._is_given, values.reshape(self._is_given.shape), -np.inf)
        return self._to_image.fetch(self._to_image.reduce(given, np.maximum, -np.inf)).ravel()
