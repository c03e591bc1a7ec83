"""Independent answers: a plain serial DOLFINx solve, and values known beforehand.

Nothing here imports the solver. A function of position takes (d, n) coordinates, as in DOLFINx.

    exact = solve(uniform([64, 64]), voxels(array), source=1, boundary={"xmin": {"dirichlet": 0}})
    assert result.error_bound >= exact.error(result)
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import basix
import basix.ufl
import numpy as np
import scipy.sparse
import ufl
from mpi4py import MPI
from scipy.sparse.linalg import splu
from scipy.spatial import cKDTree

import dolfinx
from dolfinx import fem

ENERGY_NORM = {"oned": 0.023805446, "periodic": 0.247323, "fibre": 0.62977, "crack": 0.944513}
# Intervals for J(u) = B(u, u)/2 - F(u). Those of `oned` and `crack` are their last digits.
POTENTIAL_ENERGY = {
    "oned": (-2.8334965e-4, -2.8334963e-4),
    "periodic": (-0.03058437, -0.03058422),
    "fibre": (0.4882531, 0.4882555),
    "crack": (0.4460515, 0.4460525),
}
# The error over the norm of u, with 5 elements and fine cells of degree 1, by their size.
ONED_ERRORS = {"0.2": 0.7046, "eps/5": 0.5074, "eps/20": 0.2989}
ONED_EXACT_BASIS_ERROR = 0.2634
HOMOGENIZED = {"periodic": 1 / (2 * np.sqrt(4 - 1.8**2)), "crack": 1.0}
# In mD, between two fixed sides: along y for the layers of SPE10 model 2, along x for model 1.
PERMEABILITY = {
    "layer85": (107.982, 110.880),
    "layer1": (1.43285, 1.43546),
    "model1": (129.008, 129.780),
}
LAYER_ENERGY_PER_PERMEABILITY = 1200 / 2200
SPE1_ALONG = (20 * 500 + 30 * 50 + 50 * 200) / 100
SPE1_ACROSS = 100 / (20 / 500 + 30 / 50 + 50 / 200)
CAST_IRON_UPPER = 85.249267

_CELLS = {1: "interval", 2: "quadrilateral", 3: "hexahedron"}


def example_error(example, summary):
    """An interval for the true error of a conforming solution that meets the Dirichlet data."""
    low, high = POTENTIAL_ENERGY[example]
    return tuple(np.sqrt(2 * max(summary["potential_energy"] - j, 0)) for j in (high, low))


def uniform(counts, box=None):
    """The nodes along each axis of an even grid on the box (the unit box by default)."""
    low, high = np.reshape(box, (2, -1)) if box is not None else np.outer([0, 1], [1] * len(counts))
    return [np.linspace(a, b, n + 1) for a, b, n in zip(low, high, counts, strict=True)]


def split(nodes, parts):
    """The same grid with each cell cut into `parts` along each axis."""
    return [np.interp(np.arange((len(x) - 1) * parts + 1) / parts, range(len(x)), x) for x in nodes]


def voxels(values, nodes=None):
    """A coefficient from `values[i, j, ...]` in x, y, z order, with tensor axes last.

    The voxels fill the unit box unless `nodes` are given, as they must be for tensors.
    """
    nodes = uniform(np.shape(values)) if nodes is None else nodes

    def coefficient(x):
        index = tuple(np.searchsorted(n[1:-1], c) for n, c in zip(nodes, x, strict=True))
        return np.moveaxis(np.asarray(values)[index], 0, -1)

    return coefficient


def solve(
    nodes, coefficient, source=0, boundary=None, degree=2, remove=None, slits=None, points=None
):
    """Solve -div(A grad u) = f with Lagrange elements on a tensor-product grid.

    `boundary`, `remove` and `slits` are written as in a config, with numbers or functions for
    formulas. A coefficient function returns (n,), (d, n) for a diagonal, or (d, d, n). Boundary
    data are interpolated. Cells are integrated with `points` Gauss points along each axis; each
    new combination of dimension, degree and points compiles new forms.
    """
    nodes = [np.asarray(x, dtype=float) for x in nodes]
    boundary = {"all": {"dirichlet": 0}} if boundary is None else boundary
    mesh = _create_mesh(nodes, remove or {}, slits or {})
    parts = _boundary_parts(mesh, nodes, {**(remove or {}), **(slits or {})})
    conditions = {name: boundary.get(name, boundary.get("all", {"neumann": 0})) for name in parts}
    return Reference(mesh, degree, points or degree + 2, coefficient, source, parts, conditions)


@dataclass(eq=False)
class Reference:
    """A fine solution. Its methods integrate over its own cells, so let them be the finer ones."""

    mesh: dolfinx.mesh.Mesh
    degree: int
    gauss: int
    coefficient: object
    source: object
    parts: dict
    conditions: dict

    def __post_init__(self):
        self.dim = dim = self.mesh.topology.dim
        self._cell = basix.CellType[_CELLS[dim]]
        self._rule, weights = basix.make_quadrature(self._cell, 2 * self.gauss - 1)
        corners = self.mesh.geometry.x[self.mesh.geometry.dofmaps[0]][:, :, :dim]
        self._sizes = corners[:, -1] - corners[:, 0]
        self.points = (corners[:, :1] + self._rule * self._sizes[:, None]).reshape(-1, dim)
        self.weights = np.outer(self._sizes.prod(axis=1), weights).ravel()
        self.tensors = _tensors(self.coefficient, self.points)
        self.space = fem.functionspace(self.mesh, _lagrange(dim, self.degree))
        self._solve()

    @cached_property
    def gradient(self):
        """(points, d) values of grad u."""
        table = self.space.element.basix_element.tabulate(1, self._rule)[1:, :, :, 0]
        nodal = self._shifted[self.space.dofmap.list]
        slopes = np.einsum("aqn,cn->cqa", table, nodal - nodal[:, :1])
        return (slopes / self._sizes[:, None]).reshape(-1, self.dim)

    @cached_property
    def values(self):
        table = self.space.element.basix_element.tabulate(0, self._rule)[0, :, :, 0]
        return (self.u[self.space.dofmap.list] @ table.T).ravel()

    @property
    def energy_norm(self):
        return self.norm(self.gradient)

    @property
    def potential_energy(self):
        return self.energy_norm**2 / 2 - self._load @ self.u

    @property
    def rounding(self):
        """The energy norm of an error of a few units in the last place of every nodal value."""
        return 8 * np.finfo(float).eps * np.abs(self.u).max() * np.sqrt(self._matrix.trace())

    def norm(self, gradient):
        return np.sqrt(np.einsum("p,pa,pab,pb->", self.weights, gradient, self.tensors, gradient))

    def error(self, result):
        """The broken energy norm of u - u_H, for a serial `Result`, `Outcome` or list of fields.

        Where this space holds a conforming u_H and the integrals are exact, the true error is
        between this and hypot(this, accuracy). Otherwise it differs by at most `accuracy`.
        """
        return self.norm(self.gradient - broken_gradient(result, self.points))

    def mean(self, box):
        """The mean of u over a box of whole cells."""
        inside = _inside(self.points, box)
        return np.average(self.values[inside], weights=self.weights[inside])

    def flux(self, part):
        """The integral of (A grad u) . n over a Dirichlet part that touches no other."""
        return -self._residual(self._shifted)[self._dofs(self.parts[part])].sum()

    def flux_rounding(self, part):
        """What `rounding` can do to that flux."""
        return self.rounding * np.sqrt(self._matrix.diagonal()[self._dofs(self.parts[part])].sum())

    @cached_property
    def accuracy(self):
        """Prager and Synge's bound on this solution's own error, from a mixed solve.

        It is strict for a coefficient that is constant on cells and data of lower degree.
        """
        fluxes, pressures = (fem.functionspace(self.mesh, e) for e in _mixed(self.dim, self.degree))
        forms = _mixed_forms(self.dim, self.degree, self.gauss)
        inverse = np.linalg.inv(self.tensors)
        stress = np.einsum("pab,pb->pa", self.tensors, self.gradient)
        mass = self._assemble(forms["mass"], [fluxes, fluxes], inverse)
        divergence = self._assemble(forms["divergence"], [pressures, fluxes])
        drive = self._assemble(forms["drive"], [fluxes], self.gradient)
        balance = -self._assemble(forms["source"], [pressures], _sample(self.source, self.points))

        given, fixed = np.zeros(mass.shape[0]), np.zeros(mass.shape[0], dtype=bool)
        for facets, datum in self._data("neumann"):
            dofs = self._dofs(facets, fluxes)
            gram = self._assemble(forms["normal"], [fluxes, fluxes], facets=facets)
            moments = self._assemble(forms["traction"], [fluxes], self._nodal(datum), facets)
            given[dofs], fixed[dofs] = splu(gram[dofs][:, dofs].tocsc()).solve(moments[dofs]), True
        system = scipy.sparse.bmat([[mass, divergence.T], [divergence, None]]).tocsr()
        scales = mass.diagonal() ** -0.5
        scales = np.append(scales, (divergence.power(2) @ scales**2) ** -0.5)
        extra = np.zeros(len(balance))
        solution = _constrained(
            system,
            lambda unknowns: np.append(drive, balance) - system @ unknowns,
            np.append(given, extra),
            np.append(fixed, extra.astype(bool)),
            scales,
        )
        flux = fem.Function(fluxes)
        flux.x.array[:] = solution[: len(given)]
        cells = np.arange(len(self._sizes), dtype=np.int32)
        at = np.pad(self.points, ((0, 0), (0, 3 - self.dim)))
        gap = flux.eval(at, np.repeat(cells, len(self._rule))).reshape(stress.shape) - stress
        return self.norm(np.einsum("pab,pb->pa", inverse, gap))

    def _solve(self):
        forms, space = _primal_forms(self.dim, self.degree, self.gauss), self.space
        self._matrix = self._assemble(forms["stiffness"], [space, space], self.tensors)
        self._load = self._assemble(forms["source"], [space], _sample(self.source, self.points))
        for facets, datum in self._data("neumann"):
            self._load += self._assemble(forms["traction"], [space], self._nodal(datum), facets)
        given, fixed = np.zeros_like(self._load), np.zeros(len(self._load), dtype=bool)
        for facets, datum in self._data("dirichlet"):
            dofs = self._dofs(facets)
            given[dofs], fixed[dofs] = self._nodal(datum).x.array[dofs], True
        offset = given[fixed][0]  # a large one would drown the solution in rounding
        scales = self._matrix.diagonal() ** -0.5
        self._shifted = _constrained(
            self._matrix, self._residual, given - offset, fixed, scales, definite=True
        )
        self.u = self._shifted + offset

    def _residual(self, u):
        """Taken from differences, so that rounding does not tie good conductors to zero."""
        entries = self._matrix.tocoo()
        return self._load - np.bincount(
            entries.row, entries.data * (u[entries.col] - u[entries.row])
        )

    def _data(self, kind):
        chosen = [(name, c[kind]) for name, c in self.conditions.items() if kind in c]
        return [(self.parts[name], datum) for name, datum in chosen if len(self.parts[name])]

    def _dofs(self, facets, space=None):
        return fem.locate_dofs_topological(space or self.space, self.dim - 1, facets)

    def _nodal(self, datum):
        function = fem.Function(self.space)
        function.interpolate(lambda x: _sample(datum, x[: self.dim].T))
        return function

    def _assemble(self, compiled, spaces, datum=None, facets=None):
        functions = {}
        for symbol in compiled.ufl_form.coefficients():
            if not isinstance(datum, fem.Function):
                space = fem.functionspace(self.mesh, symbol.ufl_element())
                values, datum = datum, fem.Function(space)
                rows = datum.x.array.reshape(len(self.points), -1)
                rows[space.dofmap.list.ravel()] = values.reshape(rows.shape)
            functions[symbol] = datum
        domains = {}
        if facets is not None:
            kind = fem.IntegralType.exterior_facet
            domains[kind] = [(1, fem.compute_integration_domains(kind, self.mesh.topology, facets))]
        form = fem.create_form(compiled, spaces, self.mesh, domains, functions, {}, [])
        if len(spaces) == 1:
            return fem.assemble_vector(form).array.copy()
        return fem.assemble_matrix(form).to_scipy().tocsr().copy()


def broken_gradient(result, points):
    """(n, d) values of grad u_H at points inside the fine cells of a serial result."""
    outcome = getattr(result, "_outcome", result)
    gradient = np.full(points.shape, np.nan)
    for field in outcome.fields() if hasattr(outcome, "fields") else outcome:
        corners = field.points[field.cells]
        dim = points.shape[1]
        is_box = field.cell in _CELLS.values()
        ends = [2**axis if is_box else axis + 1 for axis in range(dim)]
        inverses = np.linalg.inv((corners[:, ends] - corners[:, :1]).transpose(0, 2, 1))
        near = np.flatnonzero(_inside(points, [field.points.min(axis=0), field.points.max(axis=0)]))
        cells = (_find_box if is_box else _find_simplex)(corners, inverses, points[near])
        near, cells = near[cells >= 0], cells[cells >= 0]
        if not len(near):
            continue
        local = np.einsum("pab,pb->pa", inverses[cells], points[near] - corners[cells, 0])
        element = basix.create_element(
            basix.ElementFamily.P,
            basix.CellType[field.cell],
            field.degree,
            basix.LagrangeVariant.equispaced,
        )
        values = (field.cell_solution - field.cell_solution[:, :1])[cells]
        slopes = np.einsum("apn,pn->pa", element.tabulate(1, local)[1:, :, :, 0], values)
        gradient[near] = np.einsum("pa,pab->pb", slopes, inverses[cells])
    assert not np.isnan(gradient).any(), "the result does not cover the reference's domain"
    return gradient


def _find_box(corners, inverses, points):
    starts = [np.unique(x) for x in corners[:, 0].T]

    def index(at):
        return tuple(np.searchsorted(s, x, "right") - 1 for s, x in zip(starts, at.T, strict=True))

    numbers = np.full([len(s) for s in starts], -1)
    numbers[index(corners[:, 0])] = range(len(corners))
    return numbers[index(points)]


def _find_simplex(corners, inverses, points):
    count = min(len(corners), 24)
    nearest = cKDTree(corners.mean(axis=1)).query(points, list(range(1, count + 1)))[1]
    local = np.einsum("pkab,pkb->pka", inverses[nearest], points[:, None] - corners[nearest, 0])
    depth = np.minimum(local.min(axis=2), 1 - local.sum(axis=2))
    best = nearest[np.arange(len(points)), depth.argmax(axis=1)]
    return np.where(depth.max(axis=1) > -1e-12, best, -1)


def _inside(points, box, slack=0):
    low, high = np.reshape(box, (2, -1))
    return ((points >= low - slack) & (points <= high + slack)).all(axis=-1)


def _sample(datum, points):
    values = np.asarray(datum(points.T) if callable(datum) else datum, dtype=float)
    return values * np.ones(len(points))


def _tensors(coefficient, points):
    values, identity = np.moveaxis(_sample(coefficient, points), -1, 0), np.eye(points.shape[1])
    return values if values.ndim == 3 else values.reshape(len(points), -1, 1) * identity


def _constrained(matrix, residual, given, fixed, scales, definite=False):
    free, solution = ~fixed, np.where(fixed, given, 0)
    if not free.any():
        return solution
    scaling = scipy.sparse.diags(scales[free])
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0} if definite else {}
    factors = splu((scaling @ matrix[free][:, free] @ scaling).tocsc(), **options)
    for _ in range(4):
        solution[free] += scaling @ factors.solve(scaling @ residual(solution)[free])
    return solution


def _create_mesh(nodes, remove, slits):
    dim, shape = len(nodes), [len(x) for x in nodes]
    points = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1).reshape(-1, dim)
    numbers = np.arange(len(points)).reshape(shape)
    ends = (slice(None, -1), slice(1, None))
    cells = np.column_stack([numbers[at[::-1]].ravel() for at in product(ends, repeat=dim)])
    for box in remove.values():
        cells = cells[~_inside(points[cells].mean(axis=1), box)]
    outer, slack = np.array([points[0], points[-1]]), _slack(nodes)
    for slit in slits.values():
        low, high = slit = np.array(slit, dtype=float)
        # The lips share the vertices on the slit's rim, except where that meets the boundary.
        rim = (np.abs(points[:, None] - slit) < slack) & (np.abs(slit - outer) > slack)
        doubled = _inside(points, slit, slack) & ~rim[:, :, high > low].any(axis=(1, 2))
        above = (points[cells].mean(axis=1) > low)[:, high == low]
        cells = np.where(above & doubled[cells], cells + len(points), cells)
        points = np.vstack([points, points])
    used, cells = np.unique(cells, return_inverse=True)
    return dolfinx.mesh.create_mesh(
        MPI.COMM_SELF, cells.reshape(-1, 2**dim).astype(np.int64), _geometry(dim), points[used]
    )


def _boundary_parts(mesh, nodes, cuts):
    dim = len(nodes)
    mesh.topology.create_connectivity(dim - 1, dim)
    mesh.topology.create_connectivity(dim, dim - 1)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    centres = dolfinx.mesh.compute_midpoints(mesh, dim - 1, facets)[:, :dim]
    found = {
        "xyz"[axis] + side: np.abs(centres[:, axis] - nodes[axis][end]) < _slack(nodes)[axis]
        for axis in range(dim)
        for side, end in (("min", 0), ("max", -1))
    }
    found |= {name: _inside(centres, box, _slack(nodes)) for name, box in cuts.items()}
    return {name: facets[chosen] for name, chosen in found.items()}


def _slack(nodes):
    return np.array([np.diff(x).min() / 100 for x in nodes])


def _geometry(dim):
    return basix.ufl.element("Lagrange", _CELLS[dim], 1, shape=(dim,))


def _lagrange(dim, degree):
    return basix.ufl.element("Lagrange", _CELLS[dim], degree)


def _mixed(dim, degree):
    fluxes = {1: "Lagrange", 2: "RTCF", 3: "NCF"}[dim]
    return (
        basix.ufl.element(fluxes, _CELLS[dim], degree),
        basix.ufl.element("DG", _CELLS[dim], degree - 1),
    )


def _symbols(dim, degree, gauss):
    """The domain, its measures, and data of rank 0 to 2 at the quadrature points."""
    domain = ufl.Mesh(_geometry(dim))
    data = [
        ufl.Coefficient(ufl.FunctionSpace(domain, element))
        for element in (
            *(
                basix.ufl.quadrature_element(_CELLS[dim], (dim,) * rank, degree=2 * gauss - 1)
                for rank in range(3)
            ),
            _lagrange(dim, degree),
        )
    ]
    dx = ufl.dx(domain=domain, degree=2 * gauss - 1)
    return domain, dx, ufl.ds(1, domain=domain, degree=2 * degree), *data


def _compile(**forms):
    options = {"cffi_extra_compile_args": ["-O1"]}
    return {
        name: fem.compile_form(MPI.COMM_SELF, form, {"scalar_type": np.float64}, options)
        for name, form in forms.items()
    }


@cache
def _primal_forms(dim, degree, gauss):
    domain, dx, ds, scalar, _, tensor, nodal = _symbols(dim, degree, gauss)
    space = ufl.FunctionSpace(domain, _lagrange(dim, degree))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return _compile(
        stiffness=ufl.dot(tensor * ufl.grad(u), ufl.grad(v)) * dx,
        source=scalar * v * dx,
        traction=nodal * v * ds,
    )


@cache
def _mixed_forms(dim, degree, gauss):
    domain, dx, ds, scalar, vector, tensor, nodal = _symbols(dim, degree, gauss)
    fluxes, pressures = (ufl.FunctionSpace(domain, e) for e in _mixed(dim, degree))
    s, t, q = ufl.TrialFunction(fluxes), ufl.TestFunction(fluxes), ufl.TestFunction(pressures)
    if dim == 1:
        s, t = ufl.as_vector([s]), ufl.as_vector([t])
    n = ufl.FacetNormal(domain)
    return _compile(
        mass=ufl.dot(tensor * s, t) * dx,
        divergence=ufl.div(s) * q * dx,
        drive=ufl.dot(vector, t) * dx,
        source=scalar * q * dx,
        normal=ufl.dot(s, n) * ufl.dot(t, n) * ds,
        traction=nodal * ufl.dot(t, n) * ds,
    )
