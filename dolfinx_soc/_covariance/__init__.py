"""From a covariance function, or *kernel*, with no form: a localized basis, samples and kriging."""

from dolfinx_soc._covariance.coarse_cells import MOST_FUNCTIONS, USUAL_FUNCTIONS, partition_for
from dolfinx_soc._covariance.evaluation import Kernel, Traits
from dolfinx_soc._covariance.kernel_basis import IdealSpace, KernelBasis, captured_variance
from dolfinx_soc._covariance.kernel_matrix import KernelMatrix
from dolfinx_soc._covariance.kriging import Data, Kriging
from dolfinx_soc._covariance.matern_family import matern
from dolfinx_soc._covariance.places import Places
from dolfinx_soc._covariance.vecchia import VecchiaFactor

__all__ = [
    "MOST_FUNCTIONS",
    "USUAL_FUNCTIONS",
    "Data",
    "IdealSpace",
    "Kernel",
    "KernelBasis",
    "KernelMatrix",
    "Kriging",
    "Places",
    "Traits",
    "VecchiaFactor",
    "captured_variance",
    "matern",
    "partition_for",
]
