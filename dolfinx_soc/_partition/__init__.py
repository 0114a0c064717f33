"""Coarse cells: how they are made, ordered and shared among the ranks."""

from dolfinx_soc._partition.clustering import Pieces
from dolfinx_soc._partition.default import default_counts, even_partition
from dolfinx_soc._partition.layout import Bisector, CellLayout, Cells, owner_ranges
from dolfinx_soc._partition.partition import (
    Partition,
    partition_box,
    partition_graph,
    partition_tags,
    require_partition,
)

__all__ = [
    "Bisector",
    "CellLayout",
    "Cells",
    "Partition",
    "Pieces",
    "default_counts",
    "even_partition",
    "owner_ranges",
    "partition_box",
    "partition_graph",
    "partition_tags",
    "require_partition",
]
