"""A finished basis: Ψ as dense blocks or a product of such, and the factored matrix ΨᵀAΨ."""

from dolfinx_soc._basis.blocks import (
    Block,
    Blocks,
    Pool,
    blocks_of,
    join,
    number_functions,
    side_by_side,
)
from dolfinx_soc._basis.coarse import CoarseSpace, add_transpose
from dolfinx_soc._basis.factored import FactoredBlocks, Subspace

__all__ = [
    "Block",
    "Blocks",
    "CoarseSpace",
    "FactoredBlocks",
    "Pool",
    "Subspace",
    "add_transpose",
    "blocks_of",
    "join",
    "number_functions",
    "side_by_side",
]
