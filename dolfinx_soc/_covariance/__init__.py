"""From a covariance function, or *kernel*, with no form: a localized basis, samples and kriging."""

from dolfinx_soc._covariance.coarse_cells import MOST_FUNCTIONS, USUAL_FUNCTIONS
from dolfinx_soc._covariance.compression import KernelCompressor, KernelModel, KernelOptions
from dolfinx_soc._covariance.evaluation import Kernel
from dolfinx_soc._covariance.kriging import Data, Kriging
from dolfinx_soc._covariance.matern_family import matern
from dolfinx_soc._covariance.places import Places
from dolfinx_soc._covariance.traits import Traits
from dolfinx_soc._covariance.vecchia import VecchiaFactor

__all__ = [
    "MOST_FUNCTIONS",
    "USUAL_FUNCTIONS",
    "Data",
    "Kernel",
    "KernelCompressor",
    "KernelModel",
    "KernelOptions",
    "Kriging",
    "Places",
    "Traits",
    "VecchiaFactor",
    "matern",
]
