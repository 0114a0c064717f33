"""A solid's reduced model, whose few fine solves take steps of CG in place of a factor."""

import numpy as np
import pytest

import dolfinx_soc as soc
from dolfinx_soc._solvers import FineSolver

import materials
from exact import Exact, misfit
from problems import problem


@pytest.mark.parametrize(("steps", "has_factor"), [(200, False), (4, True)])
def test_the_fine_matrix_is_factored_only_where_steps_cost_more(monkeypatch, steps, has_factor):
    monkeypatch.setattr(FineSolver, "steps_worth_a_factor", steps)
    p = problem(cell="hexahedron", n=9, squares=3, contrast=10)
    ports = [soc.point_load(p.V, x) for x in ((0.3, 0.4, 0.5), (0.6, 0.7, 0.4))]
    signals = np.random.default_rng(0).random((20, 2))
    op = p.compress(3)
    ours = op.reduced_model(ports, ports).transient(signals, 0.1).outputs
    exact = Exact(p.a, materials.mass(p.V), p.bcs, ports, ports).first_order(signals, 0.1)
    assert misfit(ours, exact) < 2e-3
    assert (" factor " in repr(op)) == has_factor
