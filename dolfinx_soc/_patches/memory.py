"""An estimate of the memory that a compression needs, before any of it is taken."""

import numpy as np

from dolfinx_soc._fine import Unknowns
from dolfinx_soc._patches.gather import patch_cells


def compression_bytes(unknowns: Unknowns, per_cell: float, layers: np.ndarray) -> float:
    """What this rank needs for its basis, its coarse matrix and its largest patch."""
    sizes = unknowns.interface_sizes
    if not unknowns.cells:
        return 0.0
    sample = np.unique(np.linspace(unknowns.cells[0], unknowns.cells[-1], 16).astype(np.int32))
    patches = patch_cells(unknowns.adjacency, sample, layers[sample])
    overlapping = patch_cells(unknowns.adjacency, sample, 2 * layers[sample] + 1)
    basis = (patches @ np.diff(unknowns.offsets)).mean() * per_cell * len(unknowns.cells)
    coarse = 10 * overlapping.nnz / len(sample) * per_cell**2 * len(unknowns.cells)

    interface = 2 * sizes[unknowns.cells].max()
    interior = max(len(closure.unknowns) for closure in unknowns.closures.values())
    cells, dim = int(np.diff(patches.indptr).max()), unknowns.V.mesh.topology.dim
    condensed = cells * (interior + 2 * interface) * interface
    fronts = 2 * (interface * cells ** (1 - 1 / dim) / 2) ** 2
    solutions = cells * per_cell * (cells * interface / 2 + 6 * cells * per_cell)
    return 8.0 * (basis + coarse + condensed + fronts + solutions)
