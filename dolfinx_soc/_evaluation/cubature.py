"""Outputs that are neither affine nor quadratic in the solution, as sums over a few points."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._evaluation.tape import Tape


class Cubature(NamedTuple):
    """y = W f(μ, Rc), where f has an integrand's value at each of some points.

    Attributes:
        tape: Of f. Its parameters are μ and then the taps.
        taps: R, with the axes (taps, functions). See `Feedback`.
        weights: W, with the axes (outputs, places on the tape).
    """

    tape: Tape
    taps: sp.csr_array
    weights: sp.csr_array

    def outputs(self, mu: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The cubature's part of the outputs, with the axes (outputs, columns of coefficients)."""
        return self.weights @ self._values(mu, coefficients).T

    def derivatives(
        self, mu: np.ndarray, coefficients: np.ndarray, mixtures: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of some sums of the outputs, by the parameters and by the coefficients.

        Args:
            mu: The parameters.
            coefficients: With the axes (functions, inputs).
            mixtures: The weights of the outputs, with the axes (sums, outputs, inputs).

        Returns:
            Arrays with the axes (parameters or functions, sums × inputs).
        """
        pairs = zip(self._values(mu, coefficients), mixtures.transpose(2, 1, 0), strict=True)
        by_input = [self.tape.pull_back(values, self.weights.T @ own) for values, own in pairs]
        found = np.stack(by_input, axis=2).reshape(self.tape.num_parameters, -1)
        return found[: len(mu)], self.taps.T @ found[len(mu) :]

    def _values(self, mu: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        taps = (self.taps @ coefficients).T
        return self.tape.values(np.hstack([np.tile(mu, (len(taps), 1)), taps]))
