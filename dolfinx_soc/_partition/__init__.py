"""Coarse cells: how they are made, ordered and shared among the ranks."""

from dolfinx_soc._partition.clustering import Pieces
from dolfinx_soc._partition.layout import Bisector, Cells, Layout, owner_ranges
from dolfinx_soc._partition.partition import (
    Partition,
    default_counts,
    even_partition,
    partition_box,
    partition_graph,
    partition_tags,
    require_partition,
)

__all__ = [
    "Bisector",
    "Cells",
    "Layout",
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
