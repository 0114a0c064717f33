"""Partitions of a fine mesh into coarse cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags

from dolfinx_soc._host import compat, geometry
from dolfinx_soc._partition import clustering
from dolfinx_soc._partition.layout import Bisector, bounding_boxes
from dolfinx_soc._support import (
    agreed,
    check,
    collective_on,
    distinct_everywhere,
    require_same,
    warn,
)


class Partition:
    """Coarse cells of a mesh. Made by `partition_box`, `partition_graph` or `partition_tags`.

    Coarse cells are numbered along a space-filling curve that depends on geometry alone.

    Attributes:
        mesh: The fine mesh.
        num_cells: The number of coarse cells.
        labels: The coarse cell of each fine cell that this rank owns.
    """

    def __init__(self, mesh: Mesh, groups: np.ndarray, is_ordered: bool = False):
        comm = mesh.comm
        present = distinct_everywhere(comm, groups)
        groups = np.searchsorted(present, groups)
        self.mesh = mesh
        self.num_cells = len(present)

        order = np.arange(self.num_cells)
        if not is_ordered:
            order = Bisector(*bounding_boxes(mesh, groups, self.num_cells)).order_together(comm)
        self.labels = np.argsort(order).astype(np.int32)[groups]

    def tags(self) -> MeshTags:
        """The labels as cell tags, which DOLFINx's writers take.

        Example:
            >>> op.partition.tags().name
            'coarse cell'
        """
        cells = np.arange(len(self.labels), dtype=np.int32)
        tags = meshtags(self.mesh, self.mesh.topology.dim, cells, self.labels)
        tags.name = "coarse cell"
        return tags

    def __len__(self) -> int:
        return self.num_cells

    def __repr__(self) -> str:
        return f"Partition({self.num_cells} coarse cells)"


@collective_on("mesh")
def partition_box(mesh: Mesh, cells: Sequence[int]) -> Partition:
    """Make coarse cells from a grid over the mesh's bounding box.

    A fine cell goes by its midpoint, and empty boxes are dropped.

    Args:
        mesh: The fine mesh.
        cells: The number of boxes along each axis.

    Example:
        >>> soc.partition_box(domain, (4, 2))
        Partition(8 coarse cells)
    """
    with agreed(check.communicator(mesh)):
        require_mesh(mesh)
        check.instance("cells", cells, (tuple, list, np.ndarray), "a tuple of counts, one per axis")
        counts = [check.integer("cells", count, 1) for count in cells]
        if len(counts) != mesh.geometry.dim:
            raise ValueError(
                f"`cells` needs one count per axis: the mesh has {mesh.geometry.dim} axes, "
                f"but `cells` is {cells}."
            )
    require_same(mesh.comm, cells=counts)
    return Partition(mesh, grid_boxes(mesh, counts))


@collective_on("mesh")
def partition_graph(mesh: Mesh, n: int) -> Partition:
    """Make about `n` connected, compact coarse cells on any mesh.

    The result does not depend on the number of ranks.

    Args:
        mesh: The fine mesh.
        n: The number of coarse cells to aim for.

    Example:
        >>> soc.partition_graph(domain, 16)
        Partition(16 coarse cells)
    """
    with agreed(check.communicator(mesh)):
        require_mesh(mesh)
        n = check.integer("n", n, 1)
        available = mesh.topology.index_map(mesh.topology.dim).size_global
        if n > available:
            raise ValueError(
                f"Coarse cells too small: {n} cannot be made from {available} fine cells. "
                "Ask for fewer, or refine the mesh."
            )
    require_same(mesh.comm, n=n)
    return Partition(mesh, clustering.cluster(mesh, n))


@collective_on("mesh")
def partition_tags(mesh: Mesh, tags: MeshTags) -> Partition:
    """Make one coarse cell per value of some cell tags.

    Args:
        mesh: The fine mesh.
        tags: A value for every cell. The cells of one value should be connected.

    Example:
        >>> cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
        >>> is_right = mesh.compute_midpoints(domain, 2, cells)[:, 0] > 0.5
        >>> halves = mesh.meshtags(domain, 2, cells, is_right.astype(np.int32))
        >>> soc.partition_tags(domain, halves)
        Partition(2 coarse cells)
    """
    with agreed(check.communicator(mesh)):
        require_mesh(mesh)
        check.instance("tags", tags, MeshTags, "a dolfinx.mesh.MeshTags")
        if not compat.tags_belong_to(tags, mesh):
            raise ValueError("The tags are from another mesh. Make them on the mesh that you pass.")
        if tags.dim != mesh.topology.dim:
            raise ValueError(f"The tags mark entities of dimension {tags.dim}. Pass cell tags.")
        owned = tags.indices < geometry.num_owned_cells(mesh)
        cells, first = np.unique(tags.indices[owned], return_index=True)
        if len(cells) < geometry.num_owned_cells(mesh):
            raise ValueError("Some cells have no tag. Give every cell of the mesh a value.")
    partition = Partition(mesh, tags.values[owned][first])
    pieces = len(clustering.Pieces(mesh, partition.labels).sizes)
    if pieces > partition.num_cells:
        warn(
            f"The {partition.num_cells} tagged regions are not connected: they fall into {pieces} "
            "pieces, which costs accuracy. Give each piece its own value, or use partition_graph."
        )
    return partition


def grid_boxes(mesh: Mesh, counts: Any) -> np.ndarray:
    """For each owned cell, the box that holds its midpoint, in a grid with `counts` per axis."""
    lower, upper = geometry.bounding_box(mesh)
    sides = np.maximum((upper - lower) / (upper - lower).max() * geometry.LATTICE_STEPS, 1e3)
    # Two steps up, so that midpoints on a grid line all fall on the same side of it.
    fractions = (geometry.lattice_midpoints(mesh) + 2) / sides[:, None]
    boxes = (fractions * np.array(counts)[:, None]).astype(np.int64)
    return np.ravel_multi_index(tuple(boxes), counts, mode="clip")


def require_partition(partition: Partition, mesh: Mesh) -> None:
    """Refuse anything but a partition of this mesh."""
    check.instance("partition", partition, Partition, "a partition, as from partition_box")
    if not compat.is_same_mesh(partition.mesh, mesh):
        raise ValueError(
            "The partition is from another mesh. Partition the mesh that the space is defined on."
        )


def require_mesh(mesh: Mesh) -> None:
    """Refuse anything but a mesh with finite coordinates in float64."""
    check.instance("mesh", mesh, Mesh, "a dolfinx.mesh.Mesh")
    if mesh.geometry.x.dtype != np.float64:
        raise TypeError(
            f"The scalar type {mesh.geometry.x.dtype} is not supported. Create the mesh in float64."
        )
    if not np.isfinite(mesh.geometry.x).all():
        raise ValueError("The mesh's coordinates are not finite. Repair the mesh.")
