"""Sampling the ideal space with multigrid, to pose the patch problems in what the samples span."""

from dolfinx_soc._sampling.multigrid import Multigrid
from dolfinx_soc._sampling.sampler import expected_samples, sampled_subspace

__all__ = ["Multigrid", "expected_samples", "sampled_subspace"]
