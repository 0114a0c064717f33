"""A localized basis from a covariance function, or *kernel*, with no form."""

from dolfinx_soc._covariance.coarse_cells import partition_for
from dolfinx_soc._covariance.evaluation import Kernel, Traits
from dolfinx_soc._covariance.kernel_basis import IdealSpace, KernelBasis, captured_variance
from dolfinx_soc._covariance.kernel_matrix import KernelMatrix
from dolfinx_soc._covariance.matern_family import matern

__all__ = [
    "IdealSpace",
    "Kernel",
    "KernelBasis",
    "KernelMatrix",
    "Traits",
    "captured_variance",
    "matern",
    "partition_for",
]
