"""The plain local solver: a DOLFINx subproblem and a PETSc KSP on `COMM_SELF`.

The rest of the program numbers nodes and flux moments by itself, alike on all ranks. A sparse
matrix, `to_dolfinx`, takes its vectors to DOLFINx's.
"""

from __future__ import annotations

import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache, partial

import numpy as np
from scipy.sparse import csr_array

from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from msfem_dolfinx.core.errors import SolverError
from msfem_dolfinx.core.mumps import shortage, with_enough_room
from msfem_dolfinx.fem.backends import BOOSTS, INDEFINITE
from msfem_dolfinx.fem.coefficient import component_tensors
from msfem_dolfinx.fem.compiled import FormName, Subproblem, compiled_form, create_mesh
from msfem_dolfinx.fem.raviart_thomas import flux_layout
from msfem_dolfinx.fem.space import LocalSpace
from msfem_dolfinx.mesh.topology import Topology, best_of_each

_ROOM = 200
"""Per cent of workspace beyond MUMPS's estimate, for the pivots that it delays."""


class LagrangeSystem:
    """A `ScalarSystem`: a(u, v) = load(v) for all v that vanish at the fixed nodes."""

    def __init__(self, form: FormName, space: LocalSpace, fixed: np.ndarray) -> None:
        V, a, _, cells = _pose(form, space)
        self._fixed = fixed
        self._dofs = V.dofmap.list[cells].ravel()[space.topology.node_slots(space.degree)]
        bc = fem.dirichletbc(0.0, np.sort(self._dofs[fixed]), V)
        matrix = assemble_matrix(a)
        if form == "energy" and space.robin is not None:
            nodes = space.topology.facet_nodes(space.degree, space.robin.facets)
            _add(matrix, self._dofs[nodes], space.robin.stiffness(space.degree))
        self._solver = _Solver(matrix, bc, definite=True)

    def solve(self, columns: np.ndarray) -> np.ndarray:
        ordered = np.empty_like(columns)
        ordered[self._dofs] = columns
        return self._solver.solve(ordered)[self._dofs]

    def reaction_work(self, columns: np.ndarray) -> np.ndarray:
        reactions = self._solver.rows[self._dofs[self._fixed]][:, self._dofs] @ columns
        return columns[self._fixed].T @ reactions


class RaviartThomasSystem:
    """A `MixedSystem`: for all t without traction, and all q,

    (A^-1 s, t) + (p, div t) = (u, t . n) on the Dirichlet facets,    (div s, q) = divergence(q).

    On a Robin facet u stands for the ambient value less (s . n - g) / h.
    """

    def __init__(self, space: LocalSpace, dirichlet: np.ndarray) -> None:
        W, a, _, order = _pose("mixed", space)
        topology = space.topology
        layout = flux_layout(topology, space.degree)
        self._to_dolfinx, self._from_dolfinx = _flux_maps(W.sub(0), order, space)
        self._multipliers = W.sub(1).dofmap.list[order]
        self._robin, outlets = space.robin, space.outlets(dirichlet)
        self._outlets = layout.facet_dofs(outlets)
        self._test_scale = np.sqrt(topology.cell.volume)  # ours have mean square 1

        neumann = layout.facet_dofs(np.setdiff1d(topology.boundary, outlets)).ravel()
        # Where no potential is given, p is known up to a constant: fix it in the best conductor.
        best = best_of_each(topology.pieces, space.coefficient.means)
        pinned = self._multipliers[best[space.closed_pieces(outlets)], 0]
        self._fixed = np.union1d(self._from_dolfinx[neumann].indices, pinned).astype(np.int32)
        bc = fem.dirichletbc(fem.Function(W), self._fixed)
        matrix = assemble_matrix(a)
        if space.robin is not None and len(space.robin.open_facets):
            facets = space.robin.open_facets
            dofs = W.sub(0).dofmap.list[order[topology.facet_cells(facets)[0]]]
            rows, columns = np.broadcast_arrays(layout.facet_dofs(facets)[..., None], dofs[:, None])
            maps = self._from_dolfinx[rows.ravel(), columns.ravel()].reshape(rows.shape)
            _add(matrix, dofs, maps.mT @ space.robin.resistance @ maps)
        self._solver = _Solver(matrix, bc, definite=False)

    def solve(self, fluxes: np.ndarray, divergence: np.ndarray, given: np.ndarray) -> np.ndarray:
        if self._robin is not None and (count := len(self._robin.open_facets)):
            given[-count:] += self._robin.resistance @ fluxes[self._outlets[-count:]]
        columns = self._from_dolfinx[self._outlets.ravel()].T @ given.reshape(-1, fluxes.shape[1])
        columns[self._multipliers] = divergence / self._test_scale
        columns[self._fixed] = (self._to_dolfinx @ fluxes)[self._fixed]
        return self._from_dolfinx @ self._solver.solve(columns)


mixed_system = RaviartThomasSystem
_recent: deque[tuple[Subproblem, list[np.ndarray], LagrangeSystem]] = deque(maxlen=6)
_MOST_KEPT_NODES = 20_000  # kept factors outlive the run, so only small ones are


def scalar_system(form: FormName, space: LocalSpace, fixed: np.ndarray) -> LagrangeSystem:
    """Elements of a periodic medium differ in their modes, but can share the factorisation.

    That halves the time of the paper's periodic example.
    """
    if space.robin is not None or len(fixed) > _MOST_KEPT_NODES:
        return LagrangeSystem(form, space, fixed)
    subproblem, medium = _subproblem(form, space.topology, space.degree), space.coefficient
    inputs = [fixed.copy(), space.mesh.cells.jacobians, medium.direct, medium.inverse]
    for known, known_inputs, system in _recent:
        if known is subproblem and all(map(_same, inputs, known_inputs)):
            return system
    _recent.append((subproblem, inputs, system := LagrangeSystem(form, space, fixed)))
    return system


def _same(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """To the rounding of coordinates. The bounds measure the fields, whatever matrix gave them."""
    return ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-12, atol=0)


def _add(matrix: PETSc.Mat, dofs: np.ndarray, blocks: np.ndarray) -> None:
    """Add the (facets, n, n) matrices of the Robin layer at their (facets, n) unknowns."""
    dofs = dofs.astype(PETSc.IntType)
    matrix.setValuesRCV(dofs, dofs, blocks.reshape(len(dofs), -1), addv=True)


def _pose(name: FormName, space: LocalSpace) -> Subproblem:
    """The form on this fine mesh, with this coefficient."""
    V, _, coefficient, cells = subproblem = _subproblem(name, space.topology, space.degree)
    geometry, dim = V.mesh.geometry, space.topology.cell.dim
    geometry.x[:, :dim] = (space.mesh.points - space.mesh.points[0])[geometry.input_global_indices]
    values = space.coefficient.direct if name == "energy" else space.coefficient.inverse
    tensors = values @ component_tensors(dim, values.shape[2]).reshape(-1, dim * dim)
    points = coefficient.function_space.dofmap.list[cells]
    coefficient.x.array.reshape(-1, dim * dim)[points] = tensors
    return subproblem


# Each DOLFINx object holds communicators, of which MPI has few: keep only the recent shapes.
@lru_cache(maxsize=24)
def _subproblem(name: FormName, topology: Topology, degree: int) -> Subproblem:
    """One form on one grid shape. Each element only moves the vertices and sets the coefficient."""
    points = np.zeros((topology.node_count(1), topology.cell.dim))
    mesh = create_mesh(topology.cell, topology.cells, points)
    mesh.topology.create_entity_permutations()
    return compiled_form(name, topology.cell, degree).on(mesh)


def _flux_maps(
    V: fem.FunctionSpace, cells: np.ndarray, space: LocalSpace
) -> tuple[csr_array, csr_array]:
    """From our flux moments to DOLFINx's coefficients, and back."""
    layout, size = flux_layout(space.topology, space.degree), V.element.space_dimension
    # DOLFINx turns each facet's functions to suit its own vertex numbers, by a matrix T.
    turns = np.tile(np.eye(size), (len(cells), 1, 1))
    if V.element.needs_dof_transformations:
        V.element.T_apply(
            turns.reshape(-1), V.mesh.topology.get_cell_permutation_info()[cells], size
        )
    # Its Piola map divides by det J, and ours by the absolute value.
    orientation = np.sign(np.linalg.det(space.mesh.cells.jacobians))[:, None]
    scales = layout.signs * space.shapes.flux_scales * orientation
    cell, local = layout.first_uses
    places = np.repeat(np.arange(layout.size), size), V.dofmap.list[cells][cell].ravel()
    shape = layout.size, V.dofmap.index_map.size_local
    to_dolfinx, from_dolfinx = (
        csr_array((values[cell, :, local].ravel(), places), shape)
        for values in (np.linalg.inv(turns).mT * scales[:, None], turns / scales[:, None])
    )
    from_dolfinx.eliminate_zeros()
    return to_dolfinx.T, from_dolfinx


class _Solver:
    """A direct KSP for many right-hand sides, each with its own values for the condition `bc`.

    Attributes:
        rows: The matrix's rows at those values, and zero elsewhere. They lift all right-hand
            sides in one product, where `apply_lifting` would assemble for each.
    """

    def __init__(self, matrix: PETSc.Mat, bc: fem.DirichletBC, definite: bool) -> None:
        matrix.assemble()
        self._fixed = fixed = bc.dof_indices()[0].copy()
        chosen = csr_array((np.ones(len(fixed)), (fixed, fixed)), matrix.size)
        self.rows = chosen @ csr_array(matrix.getValuesCSR()[::-1])
        matrix.zeroRowsColumns(fixed)
        self._scales = _equilibrate(matrix)
        matrix.setOption(PETSc.Mat.Option.SPD if definite else PETSc.Mat.Option.SYMMETRIC, True)
        diagonal = matrix.getDiagonal()
        for boost in BOOSTS:
            if boost:
                matrix.setDiagonal(diagonal * (1 + boost))
            with _explaining_shortages():
                self._ksp = with_enough_room(partial(_factorised, matrix), _ROOM)
            weakref.finalize(self, self._ksp.destroy)
            if not self._ksp.getPC().getFailedReason():
                matrix.destroy()
                return
            if lack := shortage(self._ksp):
                raise _out_of_memory(lack)
            self._ksp.destroy()
        raise SolverError(f"a local problem {INDEFINITE}")

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """From (dofs, k) values where `bc` holds, and loads elsewhere."""
        loads = columns - self.rows.T @ columns
        loads[self._fixed] = columns[self._fixed]
        solution = np.empty(loads.shape, order="F")
        given, found = (
            PETSc.Mat().createDense(loads.shape, array=array, comm=PETSc.COMM_SELF)
            for array in (np.multiply(loads, self._scales, order="F"), solution)
        )
        with _explaining_shortages():
            self._ksp.matSolve(given, found)
        given.destroy()
        found.destroy()
        return np.multiply(solution, self._scales, order="C")


def _factorised(matrix: PETSc.Mat, room: int) -> PETSc.KSP:
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    ksp.setOptionsPrefix("msfem_cell_")
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    factor = ksp.getPC()
    factor.setType("cholesky")
    factor.setFactorSolverType("mumps")
    factor.setFactorSetUpSolverType()
    factor.getFactorMatrix().setMumpsIcntl(7, 0)  # AMD: at this size METIS costs the most
    factor.getFactorMatrix().setMumpsIcntl(14, room)
    ksp.setUp()
    return ksp


@contextmanager
def _explaining_shortages() -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        if lack := shortage(error):
            raise _out_of_memory(lack) from error
        raise


def _out_of_memory(lack: str) -> SolverError:
    return SolverError(
        f"a local problem failed: {lack}. Give each rank more memory, raise coarse.cells so that "
        "the elements are smaller, or set fine.assembly to tensor."
    )


def _equilibrate(matrix: PETSc.Mat) -> np.ndarray:
    """Scale to a unit diagonal, and the constraints to unit rows. Returns the (n, 1) factors."""
    scales = matrix.getDiagonal()
    diagonal = scales.array
    diagonal[diagonal > 0] **= -0.5
    if len(constraints := np.flatnonzero(diagonal == 0)):
        rows = csr_array(matrix.getValuesCSR()[::-1])[constraints]
        diagonal[constraints] = (rows.power(2) @ diagonal**2) ** -0.5
    matrix.diagonalScale(scales, scales)
    return diagonal[:, None].copy()
