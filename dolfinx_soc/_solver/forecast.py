"""What can be said of layers before any patch is solved. The probes check the outcome."""

import numpy as np

from dolfinx_soc._fine import Unknowns
from dolfinx_soc._host import geometry
from dolfinx_soc._patches import patch_cells, sample_of
from dolfinx_soc._solver.groundwork import Groundwork
from dolfinx_soc._support import anywhere

#: The range of the default target. Dirichlet data have no other error to be compared with.
TIGHTEST, LOOSEST, LOOSEST_DIRICHLET = 1e-5, 1e-2, 1e-3
#: In 3D, patches cost more than the global basis if they cover this share of the domain, or if
#: that basis is this small. The size is for two layers, and grows with their cost.
_MOST, _SMALL_BYTES = 0.25, 200e6
#: Unknowns times functions per coarse cell, from which a third layer in 3D takes 5 GB more.
_LARGE = 3e6


def target(groundwork: Groundwork) -> float:
    """About the localization error that the probes will ask for."""
    fine, setting = groundwork.fine, groundwork.setting
    rate = fine.order + setting.polynomials.degree + 1
    loosest = LOOSEST_DIRICHLET if anywhere(fine.comm, fine.dirichlet_values().any()) else LOOSEST
    return setting.tol or float(
        np.clip(0.1 / _cells_across(fine.unknowns) ** rate, TIGHTEST, loosest)
    )


def first_patches(groundwork: Groundwork) -> tuple[int, float | None]:
    """The layers to solve for, and the residual to aim for if a sweep can choose among them."""
    unknowns, k = groundwork.fine.unknowns, groundwork.fine.order
    if not groundwork.setting.method.shares_solves or unknowns.coarse_dimension == 3:
        return 2, None
    # The error was 0.15 to 0.3 times this many residuals, for orders 2 and 4 and any contrast.
    amplification = _cells_across(unknowns) ** k * unknowns.nodes_across ** (k - 0.5)
    goal = target(groundwork) / (0.3 * amplification)
    return 3 + (goal < 1e-3 ** (k + 1)), goal


def is_global_cheaper(groundwork: Groundwork, layers: np.ndarray) -> bool:
    """Whether the exact basis, whose patches are the whole domain, is the cheaper one to build."""
    unknowns = groundwork.fine.unknowns
    if not groundwork.setting.method.shares_solves or unknowns.coarse_dimension < 3:
        return False
    if (
        8.0 * unknowns.offsets[-1] * groundwork.measurements.offsets[-1]
        < _SMALL_BYTES * (layers.max() - 1) ** 3
    ):
        return True
    sample = np.sort(sample_of(np.arange(len(layers)), 500))
    covered = patch_cells(unknowns.adjacency, sample, layers[sample]).nnz
    return covered >= _MOST * len(sample) * len(layers)


def is_a_layer_dear(groundwork: Groundwork) -> bool:
    """Whether one more would take several times the time and the memory of the first two."""
    unknowns, measurements = groundwork.fine.unknowns, groundwork.measurements
    per_cell = measurements.offsets[-1] / unknowns.partition.num_cells
    return unknowns.coarse_dimension == 3 and unknowns.offsets[-1] * per_cell > _LARGE


def _cells_across(unknowns: Unknowns) -> float:
    lower, upper = geometry.bounding_box(unknowns.V.mesh)
    return float(((upper - lower) / np.median(unknowns.layout.extents, axis=1)).max())
