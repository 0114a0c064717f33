"""Each public call has an example in its docstring, which runs after that of the package."""

import doctest
import inspect
from importlib.util import find_spec

from mpi4py import MPI

import matplotlib.pyplot as plt
import pytest

import dolfinx_soc as soc
from dolfinx_soc import plot
from dolfinx_soc._api.conditioned_field import ConditionedField
from dolfinx_soc._api.reduced_model import Transient

# Their set-up builds a model of each kind, so the first check runs them on one rank only.
pytestmark = [pytest.mark.slow] * (MPI.COMM_WORLD.size > 1)


def public_calls():
    named = {name: getattr(soc, name) for name in soc.__all__}
    named |= {f"plot.{name}": getattr(plot, name) for name in plot.__all__}
    calls = {name: item for name, item in named.items() if inspect.isfunction(item)}
    calls |= {"LinearProblem": soc.LinearProblem, "Parameter": soc.Parameter}
    for owner in (*filter(inspect.isclass, named.values()), ConditionedField, Transient):
        for name, method in inspect.getmembers(owner, inspect.isfunction):
            is_public = not name.startswith("_") or name == "__call__"
            if is_public and method.__module__.startswith("dolfinx_soc"):
                calls[method.__qualname__] = method
    return calls


def run_examples(item, names):
    """Run a docstring's examples among `names`, and return those with the ones that they add."""
    examples = doctest.DocTestParser().get_doctest(item.__doc__, names, item.__name__, None, None)
    report = []
    failed, attempted = doctest.DocTestRunner().run(examples, out=report.append, clear_globs=False)
    assert attempted, "It has no example."
    assert not failed, "".join(report)
    return examples.globs


@pytest.fixture(scope="module")
def names():
    return run_examples(soc, {})


@pytest.mark.parametrize("name", sorted(public_calls(), key=lambda name: name != "compress"))
def test_example(name, names, folder, monkeypatch):
    if name.endswith("to_pymor"):
        if not find_spec("pymor"):
            pytest.skip("pyMOR is not installed")
        names["reduced"].to_pymor()  # under MPI, pyMOR prints a line as it is first imported
    monkeypatch.chdir(folder)
    run_examples(public_calls()[name], names)
    plt.close("all")
    names["k"].value = 1.0
    names["op"].update()
