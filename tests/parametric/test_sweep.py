"""The promise, for seeded random models with wide ranges and offsets, beside SciPy's solves."""

import itertools

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.sparse.linalg import spsolve

import dolfinx_soc as soc

import materials
import parametric_cases as families

TOL = 1e-2


class RandomModel:
    """A plate that conducts, decays and is cooled. One to four of its numbers are parameters.

    The truth is solved for the rise above the ambient value, and so has no rounding from that.
    """

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        V, u, v = families.space("triangle", int(rng.integers(20, 33)))
        self.V, x = V, ufl.SpatialCoordinate(V.mesh)
        is_held = rng.random() < 0.5
        self.ambient = fem.Constant(V.mesh, rng.choice([0.0, 293.0, -40.0, 1e4]))
        names = "log_k", "fibres", "angle", "decay", "film", "power", "second"
        c = {name: fem.Constant(V.mesh, 0.0) for name in names}
        c["film"].value, c["power"].value = 10 ** rng.uniform(-1, 6), 1.0
        c["angle"].value = rng.uniform(0, 180)
        k, count = families.ones(V.mesh), int(rng.integers(1, 4))
        centres = rng.uniform(0.1, 0.9, (count, 2))

        def nearest(x):
            distances = np.linalg.norm(x[:2].T[:, None] - centres, axis=2)
            return np.where(distances.min(axis=1) < 0.25, distances.argmin(axis=1), -1)

        tags = materials.tags(V.mesh, nearest)
        ranges = {
            "k": (k, *self.decades(-3, 3)),
            "log_k": (c["log_k"], -rng.uniform(1, 7), rng.uniform(1, 7)),
            "fibres": (c["fibres"], *self.decades(-2, 4, may_be_zero=True)),
            "angle": (c["angle"], *rng.choice([(1, 179), (-90, 90), (0, 360)])),
            "decay": (c["decay"], *self.decades(-2, 4, may_be_zero=True)),
            "film": (c["film"], *self.decades(-1, 7, may_be_zero=is_held)),
            "power": (c["power"], *rng.choice([(0, 100), (-5, 20), (1e-3, 1e3)])),
            "second": (c["second"], *rng.choice([(0, 10), (-3, 3)])),
        } | ({} if is_held else {"ambient": (self.ambient, *rng.choice([(-10, 40), (273, 373)]))})
        self.parameters, left = [], int(rng.integers(1, 5))
        for name in rng.permutation(list(ranges)):
            size = len(set(tags.values)) if name == "k" else 1
            if size <= left:
                regions = tags if name == "k" else None
                self.parameters.append(
                    soc.Parameter(*ranges[name], regions=regions, name=str(name))
                )
                left -= size
        if any(p.name == "angle" for p in self.parameters):
            c["fibres"].value = 10 ** rng.uniform(0, 2)

        turn = c["angle"] * np.pi / 180
        along = ufl.as_vector([ufl.cos(turn), ufl.sin(turn)])
        medium = materials.checkerboard(V.mesh, 10, rng.choice([1, 100]), seed)
        bulk = k * medium * ufl.exp(c["log_k"]) * ufl.dot(ufl.grad(u), ufl.grad(v))
        bulk += c["fibres"] * ufl.dot(along, ufl.grad(u)) * ufl.dot(along, ufl.grad(v))
        right = ufl.conditional(x[0] > 0.999, 1, 0)

        def losses(w):
            return c["decay"] * w * v * ufl.dx + c["film"] * right * w * v * ufl.ds

        spots = [fem.Function(V) for _ in range(2)]
        for spot, width in zip(spots, rng.choice([0.03, 0.3], 2), strict=True):
            centre = rng.uniform(0.2, 0.8, (2, 1))
            spot.interpolate(lambda x, c=centre, w=width: np.exp(-((x[:2] - c) ** 2).sum(0) / w**2))
        source = (c["power"] * spots[0] + c["second"] * spots[1]) * v * ufl.dx
        self.a, self.L = bulk * ufl.dx + losses(u), source + losses(self.ambient)
        self.forms = fem.form([self.a, bulk * ufl.dx, source])
        left_side = fem.locate_dofs_geometrical(V, lambda x: is_held & (x[0] < 1e-9))
        self.bcs = [fem.dirichletbc(float(self.ambient.value), left_side, V)] * is_held
        self.free = np.setdiff1d(np.arange(V.dofmap.index_map.size_local), left_side)
        self.probes = families.probes(V, int(rng.integers(3, 7)), seed)

    def decades(self, least, most, may_be_zero=False):
        width = self.rng.uniform(1, 6)
        low = 10 ** self.rng.uniform(least, most - width)
        return 0 if may_be_zero and self.rng.random() < 0.5 else low, low * 10**width

    def points(self, low, high):
        """Parameters to test at, a row each: every corner, even draws and logarithmic draws."""
        corners = np.array(list(itertools.product(*zip(low, high, strict=True))))
        even, shares, signs = self.rng.random((3, 12, len(low)))
        ends = np.where((signs < 0.5) & (low < 0), low, high)
        least = np.where(low > 0, low, 1e-6 * ends)
        return np.vstack([corners, low + (high - low) * even, least * (ends / least) ** shares])

    def errors(self, model, mu):
        """The errors of the rise at mu: in all the energy, in conduction's, and in outputs."""
        materials.assign(self.parameters, mu)
        A, bulk = (fem.assemble_matrix(form).to_scipy().tocsr() for form in self.forms[:2])
        rise, free, offset = np.zeros(A.shape[0]), self.free, float(self.ambient.value)
        rise[free] = spsolve(A[free][:, free], fem.assemble_vector(self.forms[2]).array[free])
        gap = model.solve(mu).x.array - offset - rise
        outputs = np.array([probe.array @ rise for probe in self.probes])
        # Rounding in A moves any solver's offset by so much. The floor is the manual's.
        noise = 1e-15 * A.trace() / A[free][:, free].sum() * abs(offset) + 1e-9 * abs(offset)
        floor = 1e-4 * np.abs(rise).max() + noise / TOL + 1e-100
        least = (1e-7 * offset) ** 2 * bulk.diagonal().mean() + 1e-200
        sizes = rise @ A @ rise + (noise / TOL) ** 2 * A[free][:, free].sum(), rise @ bulk @ rise
        fields = np.sqrt(np.abs([gap @ A @ gap, gap @ bulk @ gap]) / np.maximum(sizes, least))
        missed = np.abs(model(mu) - offset - outputs).max() - 3 * noise
        return *fields, missed / max(np.abs(outputs).max(), floor)


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(150))
def test_no_random_model_breaks_the_promise(seed):
    case = RandomModel(seed)
    model = soc.parametric(case.a, case.parameters, case.L, case.probes, bcs=case.bcs)
    errors = np.array([case.errors(model, mu) for mu in case.points(*model.bounds)])
    assert model.error <= TOL
    assert (errors.max(axis=0) <= [2 * TOL, 2 * TOL, TOL / 2]).all(), case.parameters
