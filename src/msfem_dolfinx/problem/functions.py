"""From an expression with DOLFINx Functions or subdomains to the `CellData` of a rank's cells."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from hashlib import sha256
from typing import TYPE_CHECKING, Any

import basix
import numpy as np
from mpi4py import MPI

from msfem_dolfinx.config import Expression, Field, make_field
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import fetch, together
from msfem_dolfinx.fem.charts import true_points
from msfem_dolfinx.formula.tree import AXES
from msfem_dolfinx.media.bends import Bends
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.domain import Domain
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.reference import SIMPLEX_CELLS, ReferenceCell, reference_cell
from msfem_dolfinx.problem.boundary import is_jump
from msfem_dolfinx.problem.cell_data import CellData, CellTerm, nodes_of
from msfem_dolfinx.problem.integrals import part_facets
from msfem_dolfinx.problem.loads import describe_point

if TYPE_CHECKING:
    from msfem_dolfinx.formula.ufl_terms import Term

_MOST_LIFTED = 5  # the degree of Dirichlet data that any element lifts exactly
_MOST_DEGREE = 8  # up to which a polynomial formula is multiplied into the nodal values


def bind(given: Expression, comm: MPI.Intracomm, domain: Domain, where: str) -> Field:
    """`make_field`, for any expression. Collective."""
    axes, held = domain.medium.axes, domain.mesh.held
    if not given.terms:
        return make_field(given, axes, where)
    assert held is not None
    assert held.numbers is not None
    mesh = next(mesh for term in given.terms for mesh in term.meshes)
    own, cells = _OwnCells(mesh, axes, where, domain.medium.bends), held.mesh.cells
    with together(comm):
        terms = [own.term(term) for term in given.terms]
    for term in given.terms:
        own.require_ids(term)

    def fetched(rows: np.ndarray) -> np.ndarray:
        assert held.numbers is not None
        return fetch(mesh.comm, rows, held.numbers)

    key = sha256("".join(mesh.comm.allgather(own.digest(terms))).encode()).hexdigest()
    if any(term.degree or term.sides is not None for term in terms):  # in DOLFINx's vertex order
        cells = Cells.from_corners(cells.cell, fetched(own.corners()))
    terms = [
        CellTerm(
            t.degree, fetched(t.nodal), None if t.sides is None else fetched(t.sides), t.factor
        )
        for t in terms
    ]
    return CellData(cells, terms, key, axes, where)


def trace(
    datum: CellData,
    part: str,
    comm: MPI.Intracomm,
    domain: Domain,
    elements: Callable[[], Iterable[Element]],
) -> CellData:
    """Dirichlet data on a part, which any rank can evaluate anywhere on it. Collective."""
    if datum.degree is None or datum.degree > _MOST_LIFTED:
        raise InputError(
            f"{datum.where}: with a Function, it must be a polynomial of degree {_MOST_LIFTED} at "
            "most on each cell; interpolate it into a Lagrange function"
        )
    found = [np.zeros((0, 2), dtype=np.int64)]
    with together(comm):
        for facets in (f for e in elements() for f in part_facets(domain.medium, e, part)):
            assert facets.parents is not None
            sides = datum.sides_at(facets.parents, facets.centres)
            found.append(np.column_stack([facets.parents, sides]))
    rows, opposite = np.unique(np.vstack(found), axis=0).T
    own = datum.cells
    arrays = opposite, own.origins[rows], own.jacobians[rows], *(t.nodal[rows] for t in datum.terms)
    opposite, origins, jacobians, *nodal = map(
        np.concatenate, zip(*comm.allgather(arrays), strict=True)
    )
    terms = [CellTerm(term.degree, values) for term, values in zip(datum.terms, nodal, strict=True)]
    cells, key = Cells(own.cell, origins, jacobians), f"{datum.key} on {part}"
    on_part = CellData(cells, terms, key, datum.axes, datum.where, opposite)
    _require_continuous(on_part, part)
    return on_part


def _require_continuous(datum: CellData, part: str) -> None:
    """Polynomials that agree at the nodes which their facets share agree all along."""
    from scipy.spatial import KDTree  # slow to import

    cell = datum.cells.cell
    nodes = cell.nodes(max(datum.degree or 0, 1))
    rows, at = np.nonzero(cell.shape_values(1, nodes).T[datum.opposite] < 1e-9)
    points, values = datum.cells.map(nodes)[rows, at], np.zeros(len(rows))
    for term in datum.terms:
        shapes = (
            cell.shape_values(term.degree, nodes).T if term.degree else np.ones((1, len(nodes)))
        )
        values += (term.nodal @ shapes)[rows, at]
    pairs = KDTree(points).query_pairs(64 * datum.grain.max(), output_type="ndarray")
    steps, size = np.ptp(values[pairs], axis=1), max(np.abs(t.nodal).max() for t in datum.terms)
    if is_jump(steps.max(initial=0), -size, size):
        pair = pairs[steps.argmax()]
        low, high = np.sort(values[pair])
        raise InputError(
            f"{datum.where}: the function jumps from {low:.14g} to {high:.14g} at "
            f"{describe_point(points[pair[0]])} on {part}, and Dirichlet data must be continuous; "
            "interpolate it into a Lagrange function, and give each lip of a slit its own group"
        )


@dataclass(frozen=True)
class _OwnCells:
    """Those that this rank owns of DOLFINx's C++ mesh."""

    mesh: Any
    axes: tuple[str, ...]
    where: str
    bends: Bends | None

    def __len__(self) -> int:
        return self.mesh.topology.index_map(len(self.axes)).size_local

    def corners(self) -> np.ndarray:
        points = self.mesh.geometry.x[:, list(map(AXES.index, self.axes))].astype(np.float64)
        return points[self.mesh.geometry.dofmaps[0][: len(self), : len(self.axes) + 1]]

    def digest(self, terms: Sequence[CellTerm]) -> str:
        geometry = self.mesh.geometry
        hasher = sha256(repr([term.factor and term.factor.key for term in terms]).encode())
        arrays = (array for t in terms for array in (t.nodal, t.sides) if array is not None)
        for array in (geometry.x, geometry.dofmaps[0], *arrays):
            hasher.update(repr(array.shape).encode())
            hasher.update(np.ascontiguousarray(array))
        return hasher.hexdigest()

    def term(self, term: Term) -> CellTerm:
        formula, cell = make_field(Expression(term.formula, ""), self.axes, self.where), self._cell
        raised = (formula.degree or 0) * (1 if self.bends is None else self.bends.order)
        is_folded = formula.degree is not None and raised <= _MOST_DEGREE
        degree = term.degree + raised * is_folded
        nodes = nodes_of(cell, degree)
        nodal = self._values(term.cellwise, nodes)
        if formula.constant is not None:
            nodal = formula.constant * nodal
        elif is_folded:
            points = true_points(self.bends, Cells.from_corners(cell, self.corners()).map(nodes))
            nodal = nodal * formula(points.reshape(-1, cell.dim)).reshape(nodal.shape)
        sides = None
        if term.tags is not None:
            is_in = self._tagged(term)
            nodal = np.where(is_in.any(axis=1, keepdims=True), nodal, 0)
            sides = is_in if term.tags.dim < cell.dim else None
        if len(bad := np.argwhere(~np.isfinite(nodal))):
            place = describe_point(self.corners()[bad[0, 0]].mean(axis=0))
            raise InputError(f"{self.where}: is {nodal[*bad[0]]} in the cell around {place}")
        return CellTerm(degree, nodal, sides, None if is_folded else formula)

    def require_ids(self, term: Term) -> None:
        """Collective."""
        if term.tags is not None:
            known = set(self.mesh.comm.allreduce(np.unique(term.tags.values).tolist()))
            if unknown := set(term.ids) - known:
                raise InputError(
                    f"{self.where}: nothing has the subdomain id {min(unknown)}; the measure's "
                    f"tags have {', '.join(map(str, sorted(known))) or 'none'}"
                )

    @property
    def _cell(self) -> ReferenceCell:
        return reference_cell(SIMPLEX_CELLS[len(self.axes)])

    def _values(self, cellwise: Any, nodes: np.ndarray) -> np.ndarray:
        """(cells, nodes)."""
        from ufl.algorithms import extract_coefficients

        from dolfinx import fem

        if cellwise is None:
            return np.ones((len(self), len(nodes)))
        if isinstance(cellwise, fem.Function) and cellwise.ufl_element().family_name == "P":
            # This needs no compiler, and is exact for single precision too.
            own = cellwise.ufl_element()
            element = basix.create_element(
                basix.ElementFamily.P,
                own.cell_type,
                own.degree,
                own.lagrange_variant,
                discontinuous=True,
            )
            dofs = cellwise.function_space.dofmap.list[: len(self)]
            values = cellwise.x.array[dofs] @ element.tabulate(0, nodes)[0, :, :, 0].T
        else:
            function = extract_coefficients(cellwise)[0]
            mesh = function.function_space.mesh
            compiled = fem.Expression(
                cellwise, nodes.astype(mesh.geometry.x.dtype), MPI.COMM_SELF, dtype=function.dtype
            )
            values = compiled.eval(mesh, np.arange(len(self), dtype=np.int32))
        if np.iscomplexobj(values):
            raise InputError(f"{self.where}: the function must be real")
        return values.reshape(len(self), len(nodes)).astype(np.float64)

    def _tagged(self, term: Term) -> np.ndarray:
        """(cells, 1), or (cells, vertices) for the facets opposite them."""
        topology, dim = self.mesh.topology, len(self.axes)
        chosen = term.tags.indices[np.isin(term.tags.values, term.ids)]
        if term.tags.dim == dim:
            return np.isin(np.arange(len(self)), chosen)[:, None]
        facets = topology.connectivity(dim, dim - 1).array.reshape(-1, dim + 1)[: len(self)]
        return np.isin(facets[:, ::-1] if dim == 1 else facets, chosen)
