"""Sampling the ideal space with multigrid, to pose the patch problems in what the samples span."""

from dolfinx_soc._sampling.sampler import expected_samples, sample_subspace
from dolfinx_soc._sampling.truncation import local_bases

__all__ = ["expected_samples", "local_bases", "sample_subspace"]
