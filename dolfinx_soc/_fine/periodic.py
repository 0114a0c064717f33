"""Identification of the nodes that a lattice's vectors take to each other."""

import itertools
from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy.spatial import KDTree

from dolfinx_soc._host import are_in_mesh, bounding_box, elements
from dolfinx_soc._support import Exchange, allreduce, anywhere, concatenate

#: The axes along which the bounding box wraps, or the lattice vectors.
Periodic = Sequence[Any]
#: Nodes match within this share of the mesh's size.
_TOLERANCE = 4e-8


def representatives(V: fem.FunctionSpace, periodic: Periodic) -> np.ndarray:
    """For each local node, the global node that stands for it: the lowest of its images."""
    comm = V.mesh.comm
    index_map = V.dofmap.index_map
    owned = np.arange(*index_map.local_range, dtype=np.int64)
    nodes = np.concatenate([owned, index_map.ghosts])
    if not periodic:
        return nodes
    lower, upper = bounding_box(V.mesh)
    lattice = np.array(periodic)
    size = (upper - lower).max()
    lattice = np.diag(upper - lower)[lattice] if lattice.ndim == 1 else lattice
    x = elements.local_nodes(V).T
    duals = np.linalg.pinv(lattice)
    fractions = x @ duals
    slack = _TOLERANCE * size * np.linalg.norm(duals, axis=0)
    ends = [sign * fractions for sign in (-1, 1)]
    least, most = allreduce(comm, np.max(ends, axis=1, initial=-np.inf), MPI.MAX) * [[-1], [1]]
    if ((most - least < 1 - slack) | (most - least > 3)).any():
        raise _not_periodic("it does not span one period along each of the lattice vectors")

    # Only these nodes can have an image. The part of a mixed element is one more coordinate.
    (near,) = (
        ((fractions > least + 1 - slack) | (fractions < most - 1 + slack)).any(axis=1).nonzero()
    )
    parts = elements.on_nodes(V, np.broadcast_to(elements.part_of_nodes(V), V.dofmap.list.shape))
    points = np.column_stack([x, parts * size])[near]
    is_owned = near < len(owned)
    names = concatenate(comm, nodes[near[is_owned]])
    tree = KDTree(concatenate(comm, points[is_owned]))
    steps = [range(-count, count + 1) for count in (most - least + slack).astype(int)]
    used = []
    unmatched = [np.empty((0, x.shape[1]))]
    # From the highest image down, so that the lowest is the last to be written.
    for step in filter(any, reversed(list(itertools.product(*steps)))):
        moved = fractions[near] + step
        (inside,) = ((moved > least - slack) & (moved < most + slack)).all(axis=1).nonzero()
        images = points[inside] + np.append(step @ lattice, 0)
        distances, nearest = tree.query(images, distance_upper_bound=_TOLERANCE * size)
        has_image = np.isfinite(distances)
        used += [step] * bool(has_image.any())
        unmatched.append(images[~has_image & is_owned[inside], :-1])
        if step < (0,) * len(step):
            nodes[near[inside[has_image]]] = names[nearest[has_image]]

    # Beyond a cell that is no box, a node's image may just be outside the mesh.
    strays = concatenate(comm, np.concatenate(unmatched))
    if len(strays) and (np.ndim(periodic) == 1 or are_in_mesh(V.mesh, strays).any()):
        raise _not_periodic("the nodes on opposite faces do not match")
    taken = concatenate(comm, np.reshape(used, (-1, len(lattice))))
    if len(taken) == 0 or np.linalg.matrix_rank(taken) < len(lattice):
        raise _not_periodic("along some direction no node has an image")
    return nodes


def _not_periodic(reason: str) -> ValueError:
    return ValueError(
        f"The mesh is not periodic: {reason}. Mesh opposite faces alike, and for a cell that is no "
        "box pass its lattice vectors as `periodic`."
    )


class PeriodicDirichlet:
    """Dirichlet values on a periodic mesh, where one on a node holds for all the node's images.

    Args:
        comm: The communicator.
        to_image: The route from each owned node to the one that stands for it.
        is_given: Whether a condition names each degree of freedom, as (owned node, component).

    Attributes:
        is_fixed: Whether a condition names any image of each owned degree of freedom.
    """

    def __init__(self, comm: MPI.Comm, to_image: Exchange, is_given: np.ndarray):
        self._comm = comm
        self._to_image = to_image
        self._is_given = is_given
        self.is_fixed = self._highest(np.zeros(is_given.size)) == 0

    def spread(self, dirichlet: np.ndarray) -> np.ndarray:
        """The owned Dirichlet values, copied to all images. Conflicting values are refused."""
        highest, lowest = (s * self._highest(s * dirichlet)[self.is_fixed] for s in (1, -1))
        scale = self._comm.allreduce(np.abs([highest, lowest]).max(initial=0), MPI.MAX)
        # Values that are all as small as sin(2π) are meant to be zero.
        if anywhere(self._comm, (highest - lowest > 1e-10 * scale).any()) and scale > 1e-14:
            raise ValueError(
                "The Dirichlet values conflict: they differ between periodic images of one node. "
                "Give the images one value, or fix just one of them."
            )
        spread = np.zeros_like(dirichlet)
        spread[self.is_fixed] = (highest + lowest) / 2
        return spread

    def _highest(self, values: np.ndarray) -> np.ndarray:
        """For each owned degree of freedom, the highest value given on its images, or -inf."""
        given = np.where(self._is_given, values.reshape(self._is_given.shape), -np.inf)
        return self._to_image.fetch(self._to_image.reduce(given, np.maximum, -np.inf)).ravel()
