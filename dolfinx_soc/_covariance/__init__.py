"""A localized basis from a covariance function, or *kernel*, with no form."""

from dolfinx_soc._covariance.kernel_basis import IdealSpace, KernelBasis
from dolfinx_soc._covariance.kernel_matrix import KernelMatrix
from dolfinx_soc._covariance.matern_family import Kernel, matern

__all__ = ["IdealSpace", "Kernel", "KernelBasis", "KernelMatrix", "matern"]
