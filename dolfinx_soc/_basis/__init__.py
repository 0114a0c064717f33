"""A finished basis: Ψ as dense blocks, and the factored matrix ΨᵀAΨ."""

from dolfinx_soc._basis.blocks import Block, Blocks, Pool, blocks_of, join, numbered, side_by_side
from dolfinx_soc._basis.coarse import CoarseSpace

__all__ = [
    "Block",
    "Blocks",
    "CoarseSpace",
    "Pool",
    "blocks_of",
    "join",
    "numbered",
    "side_by_side",
]
