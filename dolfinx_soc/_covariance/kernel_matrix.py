"""Products with the fine matrix of a covariance function, formed a tile at a time."""

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._covariance.matern_family import Kernel
from dolfinx_soc._fine import Unknowns
from dolfinx_soc._support import Report, agreed

_TILE = 256


class KernelMatrix:
    """The matrix kernel(x_i, x_j) over the nodes of a scalar space."""

    def __init__(self, kernel: Kernel, unknowns: Unknowns, report: Report):
        self._kernel, self._comm, self._report = kernel, unknowns.comm, report
        V = unknowns.V
        x = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local, : V.mesh.geometry.dim]
        self._points = unknowns.restrict(x.T)
        self._size = int(unknowns.offsets[-1])
        with agreed(self._comm):
            some = self._points[:, :: max(1, unknowns.size // _TILE)]
            tile = self._tile(some, some)
            if (np.abs(tile - tile.T) > 1e-10 * np.abs(tile).max(initial=0)).any():
                raise ValueError(
                    "The kernel is not symmetric. A covariance has kernel(x, y) = kernel(y, x)."
                )

    def times(self, columns: sp.csr_array) -> np.ndarray:
        """This rank's rows of the product with some columns, given by this rank's rows."""
        product = np.zeros((self._points.shape[1], columns.shape[1]))
        with self._report.progress(self._size, "node") as bar:
            # One rank's nodes at a time, so that no rank holds them all.
            for source in range(self._comm.size):
                points, rows = self._comm.bcast((self._points, columns), root=source)
                with agreed(self._comm):
                    for j in range(0, points.shape[1], _TILE):
                        self._add(product, points[:, j : j + _TILE], rows[j : j + _TILE])
                        bar.update(min(_TILE, points.shape[1] - j))
        return product

    def _add(self, product: np.ndarray, y: np.ndarray, rows: sp.csr_array) -> None:
        active = np.unique(rows.indices)
        dense = rows[:, active].toarray()
        for i in range(0, len(product), _TILE):
            product[i : i + _TILE, active] += self._tile(self._points[:, i : i + _TILE], y) @ dense

    def _tile(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        shape = (x.shape[1], y.shape[1])
        if 0 in shape:
            return np.zeros(shape)
        values = np.asarray(self._kernel(x[:, :, None], y[:, None, :]))
        if values.shape not in (shape, (1, *shape)) or values.dtype.kind not in "fiu":
            raise ValueError(
                f"The kernel returned {values.dtype} of shape {values.shape} for {shape} pairs of "
                "points. It must give one real number per pair; the first axis is the coordinate."
            )
        if not np.isfinite(values).all():
            raise ValueError("The kernel is not finite. Check it where x = y.")
        return values.reshape(shape)
