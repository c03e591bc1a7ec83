"""Interpolate a field that is spread over the ranks' cells into a caller's function space."""

from __future__ import annotations

from dataclasses import dataclass
from math import ceil

import basix
import numpy as np
import ufl
from mpi4py import MPI
from scipy.linalg import block_diag

import dolfinx

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import anywhere, exchange, together
from msfem_dolfinx.core.wording import describe
from msfem_dolfinx.mesh.fine import overlaps
from msfem_dolfinx.mesh.grid import BoxGrid, SimplexGrid
from msfem_dolfinx.mesh.reference import quadrature, reference_cell
from msfem_dolfinx.output.locating import Locator
from msfem_dolfinx.output.rank_fields import PointValues
from msfem_dolfinx.results.outcome import Outcome

_INWARD = 1e-8
"""The share of the way to its own cell's centre by which a point moves to choose a side."""
_AT_ONCE = 1 << 21
"""Points that a rank asks for at a time."""


@dataclass(frozen=True)
class Source:
    """A field on this rank's cells.

    Attributes:
        call: The method's name, for messages.
    """

    call: str
    locator: Locator
    values: PointValues
    is_flux: bool = False


def interpolate(
    outcome: Outcome, source: Source, space: dolfinx.fem.FunctionSpace, name: str
) -> dolfinx.fem.Function:
    """Collective on the outcome's ranks, and on the mesh's, which may be others."""
    is_space = isinstance(space, dolfinx.fem.FunctionSpace)
    with together(space.mesh.comm if is_space else MPI.COMM_SELF), together(outcome.comm):
        columns = _check(outcome, source, space)
    mesh, element = space.mesh, space.ufl_element()
    function = dolfinx.fem.Function(space, name=name, dtype=mesh.geometry.x.dtype)
    cell_count = outcome.comm.allreduce(len(source.locator.cells))
    own_points = space.element.interpolation_points
    reference, projection = own_points, None
    if element.pullback == ufl.contravariant_piola:
        topology = mesh.topology
        ratio = cell_count / max(topology.index_map(topology.dim).size_global, 1)
        splits = max(ceil(ratio ** (1 / topology.dim) - 1e-9), 1)
        reference, projection = _moment_rule(space.element.basix_element, outcome.degree, splits)
    middle = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
    shape_values = _geometry_basis(mesh, np.vstack([reference, middle]))
    nodes, x = mesh.geometry.dofmaps[0], mesh.geometry.x.astype(np.float64)
    rounding = 4 * float(np.finfo(mesh.geometry.x.dtype).eps) * np.abs(outcome.box).max()
    rounds = outcome.comm.allreduce(1 + len(nodes) * len(reference) // _AT_ONCE, op=MPI.MAX)

    is_broken = element.sobolev_space == ufl.L2
    values = np.zeros((space.value_size, len(nodes), len(own_points)))
    components = columns if source.is_flux else [0]
    with together(mesh.comm):  # the block fails on all of the outcome's ranks or on none
        for cells in np.array_split(np.arange(len(nodes)), rounds):
            corners = x[nodes[cells]][:, :, columns]
            points = corners[:, :1] + shape_values @ (corners - corners[:, :1])
            found = _sample(outcome, source, points[:, :-1], points[:, -1], rounding, is_broken)
            found = found if projection is None else projection @ found
            for component, own in zip(components, np.moveaxis(found, 2, 0), strict=True):
                values[component, cells] = own
    function.interpolate(lambda _: values.reshape(len(values), values[0].size))
    function.x.scatter_forward()
    return function


def _check(outcome: Outcome, source: Source, space: object) -> list[int]:
    """Returns which of the mesh's coordinates are the outcome's."""
    if not isinstance(space, dolfinx.fem.FunctionSpace):
        raise InputError(
            f"{source.call}: expected a dolfinx.fem.FunctionSpace, not {describe(space)}"
        )
    geometry, dim = space.mesh.geometry, len(outcome.axes)
    columns = ["xyz".index(axis) for axis in outcome.axes] if geometry.dim > dim else [*range(dim)]
    if geometry.dim < dim or max(columns) >= geometry.dim:
        raise InputError(
            f"{source.call}: the space's mesh has {geometry.dim} coordinates, and the domain has "
            f"{', '.join(outcome.axes)}"
        )
    if space.ufl_element().is_mixed or len(space.component()):
        raise InputError(
            f"{source.call}: the space is mixed, or a part of another; pass W.sub(i).collapse()[0]"
        )
    wanted, found = (geometry.dim,) * source.is_flux, tuple(space.value_shape)
    if found != wanted:
        example = f'("RT", 1) or ("DG", 0, {wanted})' if source.is_flux else '("DG", 0) or ("P", 1)'
        raise InputError(
            f"{source.call}: the space has values of shape {found}, and needs {wanted}, as in "
            f"{example}"
        )
    beside = np.delete(geometry.x - geometry.x[:1], columns, axis=1)
    if np.abs(beside).max(initial=0) > 1e-6 * np.ptp(outcome.box, axis=0).max():
        raise InputError(
            f"{source.call}: the space's mesh extends beyond the domain's axes, "
            f"{', '.join(outcome.axes)}"
        )
    return columns


def _geometry_basis(mesh: dolfinx.mesh.Mesh, points: np.ndarray) -> np.ndarray:
    """(points, nodes) the functions that map a cell, curved or not."""
    cmap = mesh.geometry.cmaps[0]
    variant = basix.LagrangeVariant(cmap.variant)
    element = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), cmap.degree, variant)
    return element.tabulate(0, points.astype(np.float64))[0, :, :, 0]


def _moment_rule(
    element: basix.finite_element.FiniteElement, degree: int, splits: int
) -> tuple[np.ndarray, np.ndarray]:
    """Points, and the matrix from values there to values at the element's own points.

    Its own rules are exact only for its own functions, which would cost a richer flux its balance.
    So on each facet, and inside, the flux is first projected on polynomials with the same moments.
    """
    cell, order = reference_cell(element.cell_type.name), element.embedded_subdegree
    points, blocks = [], []
    for dim, entities in enumerate(element.x):
        for local, own in enumerate(entities):
            if not len(own):
                continue
            grid = BoxGrid([splits] * dim) if cell.is_box else SimplexGrid(dim, splits)
            rule, weights = quadrature(grid.cell, degree + order - (dim < cell.dim))
            rule = grid.mesh.cells.map(rule).reshape(-1, dim)
            frame = cell.embed((dim, local), np.eye(dim + 1, dim, k=-1))
            at = (own - frame[0]) @ np.linalg.pinv(frame[1:] - frame[0])
            tests = grid.cell.orthonormal(order, rule).T * np.tile(weights, splits**dim)
            points.append(cell.embed((dim, local), rule))
            blocks.append(grid.cell.orthonormal(order, at) @ tests / splits**dim)
    return np.concatenate(points), block_diag(*blocks)


def _sample(
    outcome: Outcome,
    source: Source,
    points: np.ndarray,
    centres: np.ndarray,
    rounding: float,
    is_broken: bool,
) -> np.ndarray:
    """(cells, n, components) at (cells, n, d) points, from their own cells' side. Collective."""
    inward = centres[:, None] - points
    lengths = np.maximum(np.abs(inward).max(axis=2, keepdims=True), np.finfo(np.float64).tiny)
    moved = points + inward * (np.minimum(_INWARD * lengths + 16 * rounding, lengths / 2) / lengths)
    given = points
    if (bends := outcome.bends) is not None:
        # Rounding may put a point outside a curved wall, where F has no inverse.
        moved = np.nan_to_num(bends.invert(moved), nan=2 * np.abs(outcome.box).max())
        points = np.where(np.isnan(points := bends.invert(points)), moved, points)
    values, found = _ask(outcome, source, points, moved, centres, 0.0)
    # On the wall of a void a continuous function has the value of the other side.
    if anywhere(outcome.comm, not found.all()):
        retried = ~found & (outcome.voxels is None or not is_broken)
        left = points[retried][:, None]
        again, hit = _ask(outcome, source, left, left, left[:, 0], rounding)
        values[retried], found[retried] = again[:, 0], hit[:, 0]
        _require_voids(outcome, source.call, given[~found], rounding)
        values[~found] = 0 if source.is_flux else np.nan
    return values


def _ask(
    outcome: Outcome,
    source: Source,
    points: np.ndarray,
    moved: np.ndarray,
    hints: np.ndarray,
    reach: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The values at (m, n, d) points in the cells that hold the moved ones, and whether any do."""
    comm, locator, rows = outcome.comm, source.locator, {}
    count = len(outcome.axes) if source.is_flux else 1
    lower, upper = moved.min(axis=1), moved.max(axis=1)
    margin = reach + 1e-9 * np.abs(outcome.box).max()
    for rank, box in enumerate(comm.allgather(locator.box)):
        if len(near := np.flatnonzero(overlaps((lower - margin, upper + margin), box))):
            rows[rank] = near
    asked = exchange(comm, {r: (points[at], moved[at], hints[at]) for r, at in rows.items()})
    replies = {}
    with together(comm):
        for rank, (exact, inside, centres) in asked.items():
            cells = locator.find(inside, centres, reach)
            held = cells[cells >= 0]
            reference = locator.reference(held, exact[cells >= 0])
            replies[rank] = cells >= 0, source.values(held, reference)
    values, found = np.zeros((*points.shape[:2], count)), np.zeros(points.shape[:2], dtype=bool)
    for rank, (hit, answers) in exchange(comm, replies).items():
        row, column = np.nonzero(hit)
        values[rows[rank][row], column], found[rows[rank][row], column] = answers, True
    return values, found


def _require_voids(outcome: Outcome, call: str, points: np.ndarray, rounding: float) -> None:
    """Points that no fine cell holds must still lie in an element. Collective."""
    if outcome.voxels is not None:
        rows = points[:, None]
        elements = Source(call, Locator(outcome.element_cells), lambda at, _: at[:, None])
        points = points[~_ask(outcome, elements, rows, rows, points, rounding)[1][:, 0]]
    with together(outcome.comm):
        if len(points):
            spans = zip(outcome.axes, *outcome.box, strict=True)
            raise InputError(
                f"{call}: the space's mesh reaches outside the domain, as at "
                f"({', '.join(f'{x:.9g}' for x in points[0])}). The domain lies within "
                f"{', '.join(f'{low:.9g} <= {axis} <= {high:.9g}' for axis, low, high in spans)}. "
                "Use a mesh that lies in it, or evaluate(points), which gives NaN outside"
            )
