"""The fine problem's transients, exact in time, and ways to compare a model with them."""

import warnings
from contextlib import contextmanager
from importlib.util import find_spec

import numpy as np
import pytest
from dolfinx import fem
from scipy.linalg import eigh, expm

import dolfinx_soc as soc

from problems import assembled, dense, free_dofs, whole


def vector(port):
    return whole(port if hasattr(port, "getArray") else assembled(port))


def misfit(ours, exact):
    """The worst output's error, against its own peak or a tenth of the highest."""
    peaks = np.abs(exact).max(axis=0)
    return (np.abs(ours - exact).max(axis=0) / np.maximum(peaks, peaks.max() / 10)).max()


def as_pymor(model, *arguments):
    """A model's `to_pymor`, or a skip. `importorskip` would let pyMOR take over the other ranks."""
    if not find_spec("pymor"):
        pytest.skip("pyMOR is not installed")
    return model.to_pymor(*arguments)


@contextmanager
def recording():
    """Collect the warnings that a result is off. Any other `AccuracyWarning` is an error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", soc.AccuracyWarning)
        off = r".*(may be more than \d+% off|misses \S+ of the initial state)"
        warnings.filterwarnings("always", off, soc.AccuracyWarning)
        yield caught


class Exact:
    """The fine problem in its modes, whose runs give outputs with the axes (steps, outputs).

    The fixed conditions are zero. A Dirichlet input is lifted orthogonally in the mass.
    """

    def __init__(self, a, m, bcs, inputs, outputs):
        V = a.arguments()[0].ufl_function_space()
        A, self.M, self.free = dense(a), dense(m), free_dofs(V, bcs)
        inner = np.ix_(self.free, self.free)
        inverses, modes = eigh(self.M[inner], A[inner])
        self.values, self.modes = 1 / inverses, np.zeros((len(A), len(inverses)))
        self.modes[self.free] = modes / np.sqrt(inverses)
        self.is_support = np.array([isinstance(port, fem.DirichletBC) for port in inputs], bool)
        loads, lifts = np.zeros((2, len(A), len(inputs)))
        for j, port in enumerate(inputs):
            if self.is_support[j]:
                port.set((g := fem.Function(V)).x.array)
                lifts[:, j] = whole(g)
            else:
                loads[:, j] = vector(port)
        lifts -= self.modes @ (self.modes.T @ (self.M @ lifts))
        probes = np.array([vector(port) for port in outputs])
        self.B, self.C, self.D = (
            self.modes.T @ (loads - A @ lifts),
            probes @ self.modes,
            probes @ lifts,
        )

    def amplitudes(self, u):
        return self.modes.T @ (self.M @ (whole(u) * self.free))

    def first_order(self, signals, dt, initial=None):
        q, outputs = 0.0 if initial is None else self.amplitudes(initial), []
        for s in signals:
            q = (
                np.exp(-dt * self.values) * q
                - np.expm1(-dt * self.values) * (self.B @ s) / self.values
            )
            outputs.append(self.C @ q + self.D @ s)
        return np.array(outputs)

    def second_order(self, signals, dt, damping=(0, 0)):
        omegas, (alpha, beta) = np.sqrt(self.values), damping
        rates = np.array([[0 * omegas, omegas], [-omegas, -alpha - beta * self.values]])
        steps, state, outputs = expm(dt * rates.transpose(2, 0, 1)), np.zeros((len(omegas), 2)), []
        for s, jump in zip(signals, np.diff(signals, axis=0, prepend=0), strict=True):
            rest = np.column_stack([self.B @ s / self.values, 0 * omegas])
            state[:, 1] += beta * self.B @ (self.is_support * jump) / omegas
            state = rest + np.einsum("kij,kj->ki", steps, state - rest)
            outputs.append(self.C @ state[:, 0] + self.D @ s)
        return np.array(outputs)
