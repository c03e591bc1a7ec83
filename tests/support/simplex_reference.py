"""Small simplex meshes, and a plain serial DOLFINx solve on them. Nothing here uses the solver."""

from dataclasses import dataclass, field, replace
from functools import cache
from itertools import combinations, permutations, product

import basix
import basix.ufl
import numpy as np
import ufl
from mpi4py import MPI
from scipy.sparse.linalg import splu

import dolfinx
from dolfinx import fem

CELLS = {1: "interval", 2: "triangle", 3: "tetrahedron"}
_QUADRATURE = 5


@dataclass(frozen=True)
class Sample:
    """`groups` maps names to rows of nodes: cells or facets."""

    points: np.ndarray
    cells: np.ndarray
    groups: dict = field(default_factory=dict)

    @property
    def facets(self):
        """All facets, and how many cells each has."""
        sides = list(combinations(range(self.cells.shape[1]), self.cells.shape[1] - 1))
        rows = np.sort(self.cells, axis=1)[:, sides].reshape(-1, len(sides[0]))
        return np.unique(rows, axis=0, return_counts=True)

    def marked(self, rows, **tests):
        """With a group of those rows whose (d, n) centres pass each test."""
        centres = self.points[rows].mean(axis=1).T
        found = {name: rows[test(centres)] for name, test in tests.items()}
        return replace(self, groups=self.groups | found)

    def with_parts(self, **tests):
        facets, uses = self.facets
        return self.marked(facets[uses == 1], **tests)

    def shuffled(self, seed):
        """The same mesh with other node numbers, cell order and orientations."""
        random = np.random.default_rng(seed)
        numbers = random.permutation(len(self.points))

        def mixed(rows):
            return random.permutation(random.permuted(numbers[rows], axis=1))

        groups = {name: mixed(rows) for name, rows in reversed(self.groups.items())}
        return Sample(self.points[np.argsort(numbers)], mixed(self.cells), groups)

    def write(self, path):
        """As Gmsh 2.2, with gaps in the node numbers."""
        kinds = {1: 15, 2: 1, 3: 2, 4: 4}
        blocks = list(enumerate([self.cells, *self.groups.values()]))
        names = [f'{r.shape[1] - 1} {t} "{n}"' for t, (n, r) in enumerate(self.groups.items(), 1)]
        padded = np.pad(self.points, ((0, 0), (0, 3 - self.points.shape[1])))
        nodes = [f"{3 * n + 2} {x!r} {y!r} {z!r}" for n, (x, y, z) in enumerate(padded.tolist())]
        elements = [
            f"{kinds[len(row)]} 2 {tag} 1 {' '.join(map(str, 3 * row + 2))}"
            for tag, rows in blocks
            for row in rows
        ]
        elements = [f"{number} {line}" for number, line in enumerate(elements, 1)]
        text = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
        for section, lines in (("PhysicalNames", names), ("Nodes", nodes), ("Elements", elements)):
            text += [f"${section}", str(len(lines)), *lines, f"$End{section}"]
        path.write_text("\n".join(text) + "\n")
        return str(path)

    def dolfinx_mesh(self):
        dim = self.cells.shape[1] - 1
        cells = np.ascontiguousarray(self.cells, dtype=np.int64)
        return dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, _geometry(dim), self.points)


def cube(counts, jitter=0.2, keep=None):
    """Simplices in the unit box. Nodes move at random, but not off the planes at 0, 1/2 and 1."""
    dim, shape = len(counts), np.add(counts, 1)
    lattice = np.array(list(product(*map(range, shape))))
    corners = lattice[(lattice < counts).all(axis=1)]
    paths = [
        np.eye(dim + 1, dim, -1, dtype=int).cumsum(0)[:, order]
        for order in permutations(range(dim))
    ]
    cells = np.concatenate([corners[:, None] + path for path in paths])
    cells = np.ravel_multi_index(tuple(np.moveaxis(cells, 2, 0)), shape)
    points = lattice / counts
    if keep is not None:
        cells = cells[keep(points[cells].mean(axis=1).T)]
    steps = np.random.default_rng(1).uniform(-jitter, jitter, points.shape) / counts
    used, cells = np.unique(cells, return_inverse=True)
    return Sample((points + steps * (2 * points % 1 > 0))[used], cells.reshape(-1, dim + 1))


class Reference:
    """Degree 2 on the sample refined `halvings` times. Data are functions of (d, n) coordinates.

    `dirichlet` and `neumann` are lists of (test of position, datum); A gives (n,) or (d, d, n).
    """

    def __init__(self, sample, halvings, coefficient, source, dirichlet, neumann=()):
        mesh = sample.dolfinx_mesh()
        dim = mesh.topology.dim
        for _ in range(halvings):
            for entities in range(1, dim):
                mesh.topology.create_entities(entities)
            mesh = dolfinx.mesh.uniform_refine(mesh)
        rule, weights = basix.make_quadrature(basix.CellType[CELLS[dim]], _QUADRATURE)
        corners = mesh.geometry.x[mesh.geometry.dofmaps[0]][:, :, :dim]
        edges = corners[:, 1:] - corners[:, :1]
        self.points = (corners[:, :1] + rule @ edges).reshape(-1, dim)
        self.weights = np.outer(np.abs(np.linalg.det(edges)), weights).ravel()
        tensors = coefficient(self.points.T)
        self.tensors = tensors.T if tensors.ndim == 3 else tensors[:, None, None] * np.eye(dim)
        space = fem.functionspace(mesh, ("Lagrange", 2))

        def form(name, spaces, values, facets=None):
            compiled = _forms(dim)[name]
            (symbol,) = compiled.ufl_form.coefficients()
            datum = fem.Function(fem.functionspace(mesh, symbol.ufl_element()))
            domains = {}
            if facets is None:
                rows = datum.x.array.reshape(len(values), -1)
                rows[datum.function_space.dofmap.list.ravel()] = values.reshape(rows.shape)
            else:
                datum.interpolate(lambda x: values(x[:dim]))
                kind = fem.IntegralType.exterior_facet
                domains[kind] = [(1, fem.compute_integration_domains(kind, mesh.topology, facets))]
            return fem.create_form(compiled, spaces, mesh, domains, {symbol: datum}, {}, [])

        def facets(test):
            return dolfinx.mesh.locate_entities_boundary(mesh, dim - 1, lambda x: test(x[:dim]))

        matrix = fem.assemble_matrix(form("stiffness", [space] * 2, self.tensors))
        matrix = matrix.to_scipy().tocsr().copy()
        load = fem.assemble_vector(form("source", [space], source(self.points.T))).array.copy()
        for test, datum in neumann:
            load += fem.assemble_vector(form("traction", [space], datum, facets(test))).array
        u, free, held = np.zeros(len(load)), np.ones(len(load), dtype=bool), []
        for test, datum in dirichlet:
            held.append(dofs := fem.locate_dofs_topological(space, dim - 1, facets(test)))
            u[dofs], free[dofs] = datum(space.tabulate_dof_coordinates()[dofs, :dim].T), False
        factors = splu(matrix[free][:, free].tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        u[free] = factors.solve((load - matrix @ u)[free])

        self._located = {}
        self.fluxes = [(matrix @ u - load)[dofs].sum() for dofs in held]
        table = space.element.basix_element.tabulate(1, rule)[:, :, :, 0]
        by_cell = np.einsum("aqn,cn->cqa", table, u[space.dofmap.list])
        self.values = by_cell[:, :, 0].ravel()
        self.gradient = (by_cell[:, :, 1:] @ np.linalg.inv(edges).mT).reshape(-1, dim)

    def error(self, result):
        """The broken energy norm of its difference from a serial result."""
        gap = np.full(self.gradient.shape, np.nan)
        for fine in result._outcome.fields():
            rows, cells, local, inverses = self._locate(fine.points[fine.cells])
            element = basix.create_element(
                basix.ElementFamily.P,
                basix.CellType[fine.cell],
                fine.degree,
                basix.LagrangeVariant.equispaced,
            )
            table = element.tabulate(1, local)[1:, :, :, 0]
            slopes = np.einsum("apn,pn->pa", table, fine.cell_solution[cells])
            gap[rows] = self.gradient[rows] - np.einsum("pa,pab->pb", slopes, inverses)
        return np.sqrt(np.einsum("p,pa,pab,pb->", self.weights, gap, self.tensors, gap))

    def _locate(self, corners):
        """The points in these cells, each with its cell, coordinates there and inverse Jacobian."""
        if (key := corners.tobytes()) not in self._located:
            low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
            near = np.flatnonzero(((self.points >= low) & (self.points <= high)).all(axis=1))
            inverses = np.linalg.inv((corners[:, 1:] - corners[:, :1]).mT)
            local = inverses @ (self.points[near].T - corners[:, 0, :, None])
            cells, at = np.nonzero((local.min(axis=1) > -1e-12) & (local.sum(axis=1) < 1 + 1e-12))
            self._located[key] = near[at], cells, local[cells, :, at], inverses[cells]
        return self._located[key]

    def mean(self, box):
        inside = ((self.points > box[0]) & (self.points < box[1])).all(axis=1)
        return np.average(self.values[inside], weights=self.weights[inside])


def _geometry(dim):
    return basix.ufl.element("Lagrange", CELLS[dim], 1, shape=(dim,))


@cache
def _forms(dim):
    domain = ufl.Mesh(_geometry(dim))
    space = ufl.FunctionSpace(domain, basix.ufl.element("Lagrange", CELLS[dim], 2))
    scalar, tensor = (
        ufl.Coefficient(
            ufl.FunctionSpace(
                domain, basix.ufl.quadrature_element(CELLS[dim], shape, degree=_QUADRATURE)
            )
        )
        for shape in ((), (dim, dim))
    )
    u, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(degree=_QUADRATURE)
    forms = {
        "stiffness": ufl.dot(tensor * ufl.grad(u), ufl.grad(v)) * dx,
        "source": scalar * v * dx,
        "traction": ufl.Coefficient(space) * v * ufl.ds(1),
    }
    options = {"cffi_extra_compile_args": ["-O1"]}
    return {
        name: fem.compile_form(MPI.COMM_SELF, form, {"scalar_type": np.float64}, options)
        for name, form in forms.items()
    }
