"""The fine matrix of a covariance function, which is never held."""

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._covariance.boxes import Boxes
from dolfinx_soc._covariance.evaluation import Traits, paired
from dolfinx_soc._covariance.product import KernelProduct
from dolfinx_soc._fine import Unknowns
from dolfinx_soc._host import elements
from dolfinx_soc._support import Report, agreed, concatenate, stack_rows


class KernelMatrix:
    """The matrix kernel(x_i, x_j) over the nodes of a scalar space.

    Attributes:
        accuracy: Of its entries, relative to the variance: below `tol`, and far below what tells
            neighbouring coarse cells apart.
    """

    def __init__(self, traits: Traits, unknowns: Unknowns, tol: float | None, report: Report):
        self._kernel, self.unknowns, self._report = traits.kernel, unknowns, report
        comm, self._x = unknowns.comm, unknowns.restrict(elements.owned_nodes(unknowns.V))
        roughness = traits.roughness(comm, np.median(unknowns.layout.extents, axis=1))
        self.accuracy = min(float(np.clip(3e-3 * roughness, 1e-6, 1e-4)), max(tol or 1, 1e-13))
        everywhere = concatenate(comm, self._x.T).T.copy()
        tolerance = self.accuracy * traits.variance
        with agreed(comm):
            self._boxes = Boxes(traits, everywhere, unknowns.offsets, tolerance)

    def product(self, rows: sp.csr_array) -> KernelProduct:
        """With some columns, given by this rank's rows."""
        columns = stack_rows(self.unknowns.comm, rows)
        return KernelProduct(self._kernel, self._boxes, self.unknowns, columns, self._report)

    def diagonal(self) -> np.ndarray:
        """This rank's variances."""
        with agreed(self.unknowns.comm):
            variances = paired(self._kernel, self._x, self._x)
        return variances
