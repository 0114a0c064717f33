"""A finished basis: Ψ as dense blocks, and the factored matrix ΨᵀAΨ."""

from dolfinx_soc._basis.blocks import Block, Blocks, Pool, join
from dolfinx_soc._basis.coarse import CoarseSpace

__all__ = ["Block", "Blocks", "CoarseSpace", "Pool", "join"]
