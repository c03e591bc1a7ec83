"""The classical MsFEM bases: a multiscale version of each coarse Lagrange shape function.

Their problems are solved on the basis grid, which the config's `fine` describes. The functions are
then held in the element's fine space, which is nested in it and resolves A. Nothing here
communicates.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from msfem_dolfinx.fem.backends import SolverName
from msfem_dolfinx.fem.charts import true_points
from msfem_dolfinx.fem.coefficient import component_tensors, estimate_coefficient
from msfem_dolfinx.fem.potential import PotentialProblem
from msfem_dolfinx.fem.sampling import Sampler
from msfem_dolfinx.fem.space import LocalSpace
from msfem_dolfinx.mesh.coarse import Element, Entity, Frame
from msfem_dolfinx.mesh.fine import Patch
from msfem_dolfinx.mesh.grid import Grid, single_cell
from msfem_dolfinx.mesh.reference import SubEntity
from msfem_dolfinx.mesh.transfer import evaluation, interpolation
from msfem_dolfinx.offline.cache.keys import digest
from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.offline.classical.nodal import nodal_functions
from msfem_dolfinx.offline.data import lifting
from msfem_dolfinx.offline.local_medium import LocalMedium
from msfem_dolfinx.offline.modes.coarse_space import LocalSkeleton
from msfem_dolfinx.offline.plan import Basis, BasisChoice, Plan
from msfem_dolfinx.problem.loads import has_degree

if TYPE_CHECKING:
    from msfem_dolfinx.offline.cell_problem import CellProblem
    from msfem_dolfinx.offline.modes.coarse_space import Traces


@dataclass(frozen=True)
class Functions:
    """(nodes, n) values of local functions on a grid of an element, with their identity."""

    key: bytes
    grid: Grid
    degree: int
    values: np.ndarray

    def on(self, element: Element) -> np.ndarray:
        """The same functions at the nodes of the element's fine space."""
        return interpolation(self.grid, self.degree, element.grid, element.degree) @ self.values


@dataclass(frozen=True)
class LocalBasis:
    """`shapes()` gives (fine nodes, coarse nodes in Basix order) values, and solves nothing."""

    key: bytes
    shapes: Callable[[], np.ndarray]


def local_basis(plan: Plan, basis: Basis, element: Element, cache: ResultCache) -> LocalBasis:
    """Solve the basis problems of one element, unless they are known."""
    choice = basis.choice(element)
    if basis.kind in ("composed", "taylor"):
        return composed_basis(plan, element, choice, basis.order, cache, basis.kind == "taylor")
    if basis.kind == "oscillatory":
        found = oscillatory_functions(plan, element, choice, cache)
    else:
        found = vertex_functions(plan, element, choice, cache, element)
    return LocalBasis(found.key, lambda: found.on(element))


def vertex_functions(
    plan: Plan, element: Element, choice: BasisChoice, cache: ResultCache, user: Element
) -> Functions:
    """A-harmonic on the patch, with the element's own vertex functions continued to its boundary.

    These are the patch's nodal functions after the paper's recombination. Without oversampling
    the patch is the element, and they are the `linear` basis.
    """
    grid = element.grid.coarsened(choice.stride)
    patch = plan.mesh.patch(element, choice.oversampling, choice.stride)
    medium = LocalMedium(plan.medium, patch.mesh, _stride(element, choice))
    inputs = medium, grid, patch.inner, choice.degree, plan.numerics.solver
    key, values = cache.get(user, harmonic_functions, *inputs, solves=["basis"])
    return Functions(key, grid, choice.degree, values)


def harmonic_functions(
    medium: LocalMedium, grid: Grid, inner: np.ndarray, degree: int, solver: SolverName
) -> np.ndarray:
    """-div(A grad phi_i) = 0 on a patch, on whose boundary phi_i is the i-th vertex function.

    Returns their values on the `inner` cells, which make up the element's `grid`.
    """
    patch, cell = Patch(medium.mesh, inner, inner[:0]), grid.cell
    vertices = [grid.entity_nodes(1, (0, at))[0] for at in (0, *cell.axis_vertices)]
    corners = patch.mesh.points[patch.inner_nodes(grid.topology, 1)[vertices]]
    frame = Frame(corners[0], (corners[1:] - corners[0]).T)
    linear = cell.shape_values(1, frame.invert(patch.mesh.node_points(degree)))
    values = _extend(medium, degree, solver, linear)[patch.inner_nodes(grid.topology, degree)]
    if cell.dim == 1:
        # The span does not depend on the patch in 1D, so the continuous basis of it is at hand.
        values = values @ np.linalg.inv(values[_ends(grid, degree)])
    return values


def _extend(
    medium: LocalMedium,
    degree: int,
    solver: SolverName,
    values: np.ndarray,
    sampler: Sampler | None = None,
) -> np.ndarray:
    """The A-harmonic functions with (nodes, n) values on the boundary of a mesh of basis cells."""
    mesh = medium.mesh
    coefficient = estimate_coefficient(medium.whole, mesh.cells, degree, medium.stride, sampler)
    space = LocalSpace(mesh, coefficient, solver)
    return PotentialProblem(space, mesh.topology.boundary).solve(values)


def _stride(entity: Entity, choice: BasisChoice) -> int:
    return min(choice.stride, max(entity.grid.counts))


def _ends(interval: Grid, degree: int) -> list[int]:
    return [interval.entity_nodes(degree, (0, end))[0] for end in range(2)]


def composed_basis(
    plan: Plan,
    element: Element,
    choice: BasisChoice,
    order: int,
    cache: ResultCache,
    taylor: bool = False,
) -> LocalBasis:
    """Coarse shape functions of the harmonic coordinates w: phi(w), or phi + (w - x) . grad phi.

    Either is interpolated in the element's fine space. With `choice.source`, w is that of an
    ancestor, and no problem is solved that the ancestor has solved.
    """
    source = element if choice.source is None else plan.mesh.ancestor(choice.source)
    found = vertex_functions(plan, source, choice, cache, element)

    def inherited(points: np.ndarray) -> np.ndarray:
        at_points = evaluation(found.grid, found.degree, source.frame.invert(points))
        return source.frame.map(at_points @ found.values @ element.cell.vertices)

    def shapes() -> np.ndarray:
        cell, points = element.cell, element.grid.mesh.node_points(element.degree)
        if source is element:
            coordinates = replace(found, values=found.values @ cell.vertices).on(element)
        else:
            coordinates = element.frame.invert(inherited(element.frame.map(points)))
            if element.dim == 1:
                first, last = coordinates[_ends(element.grid, element.degree)]
                coordinates = (coordinates - first) / (last - first)
        if not taylor:
            composed = cell.shape_values(order, coordinates)
            if not choice.nodal:
                return composed
            return nodal_functions(element, order, composed, inherited if choice.source else None)
        slopes = cell.shape_gradients(order, points)
        return cell.shape_values(order, points) + np.einsum(
            "na,nai->ni", coordinates - points, slopes
        )

    place = None if source is element else element.key
    return LocalBasis(digest(found.key, order, taylor, choice.nodal, place), shapes)


def oscillatory_functions(
    plan: Plan, element: Element, choice: BasisChoice, cache: ResultCache
) -> Functions:
    """Vertex functions that solve the reduced problem on each edge, then each face, then inside.

    They stay linear on Dirichlet parts, so that linear data are met exactly.
    """

    @functools.cache
    def neighbour(index: int) -> tuple[Element, LocalMedium]:
        found = plan.mesh.element(index)
        return found, LocalMedium(plan.medium, found.fine_mesh())

    @functools.cache
    def functions(entity: Entity) -> Functions:
        grid, degree = entity.grid.coarsened(choice.stride), choice.degree
        if not entity.dim or plan.boundary.dirichlet_part(entity) is not None:
            values = entity.cell.shape_values(1, grid.mesh.node_points(degree))
            return Functions(digest("linear", grid.key, degree), grid, degree, values)
        sides = [functions(side) for side in entity.sides]
        around = [
            _Around(e, medium, _place(e, entity)) for e, medium in map(neighbour, entity.elements)
        ]
        inputs = entity, around, sides, choice, plan.numerics.solver
        solves = ["basis"] if entity is element else []
        key, values = cache.get(element, reduced_problem, *inputs, solves=solves)
        return Functions(key, grid, degree, values)

    return functions(element)


@dataclass(frozen=True)
class _Around:
    """An element that has an entity as its sub-entity `at`."""

    element: Element
    medium: LocalMedium
    at: SubEntity


def reduced_problem(
    entity: Entity,
    around: Sequence[_Around],
    sides: Sequence[Functions],
    choice: BasisChoice,
    solver: SolverName,
) -> np.ndarray:
    """-div(A grad phi_i) = 0 along an entity, with the functions of its sides on its boundary."""
    grid, cell = entity.grid.coarsened(choice.stride), entity.cell
    values = np.zeros((grid.topology.node_count(choice.degree), len(cell.vertices)))
    for side, found in enumerate(sides):
        nodes = grid.entity_nodes(choice.degree, (cell.dim - 1, side))
        values[nodes[:, None], cell.entities[cell.dim - 1][side]] = found.values
    medium = LocalMedium(around[0].medium.whole, grid.mesh, _stride(entity, choice))
    return _extend(medium, choice.degree, solver, values, _tangential_sampler(entity, around))


def _place(element: Element, entity: Entity) -> SubEntity:
    held = (at for at, holder in element.holders.items() if holder.key == entity.key)
    return (element.dim, 0) if entity.dim == element.dim else next(held)


def _tangential_sampler(entity: Entity, around: Sequence[_Around]) -> Sampler:
    """The tangential part of A at an entity's reference points, averaged over its elements."""
    tangential, medium = np.linalg.pinv(entity.frame.axes), around[0].medium.whole

    def sampler(points: np.ndarray, _: np.ndarray | None) -> np.ndarray:
        tensors = []
        for element, at in ((place.element, place.at) for place in around):
            # A may jump across the entity, so each element samples just inside itself.
            inside = element.cell.embed(at, points)
            inside += 1e-9 * (element.cell.vertices.mean(axis=0) - inside)
            regions = None if element.region is None else np.full(len(points), element.region)
            places = true_points(medium.bends, element.frame.map(inside))
            found = medium.sample(places, regions).reshape(len(points), -1)
            tensors.append(np.tensordot(found, component_tensors(medium.dim, found.shape[1]), 1))
        return tangential @ np.mean(tensors, axis=0) @ tangential.T

    return sampler


@dataclass(frozen=True)
class ClassicalBasis:
    """The solution space of one element, where it is not the enriched one.

    Attributes:
        skeleton: The coarse Lagrange functions at the element's coarse nodes.
    """

    order: int
    conforming: bool
    petrov_galerkin: bool
    choice: BasisChoice
    functions: LocalBasis
    skeleton: LocalSkeleton


def dirichlet_correction(
    problem: CellProblem, basis: ClassicalBasis, shapes: np.ndarray, traces: Traces
) -> np.ndarray:
    """(fine nodes, loads): what turns the vertex interpolant of u_D into that of the basis grid.

    `traces` are at the coarse nodes. Constant data must give exactly zero: an adjoint's rounding
    errors on the boundary would weigh all that flows in and out there.
    """
    boundary, element, loads, choice = (
        problem.boundary,
        problem.element,
        problem.loads,
        basis.choice,
    )
    parts = set(lifting.dirichlet_entities(boundary, element).values())
    data = [load.dirichlet.get(part) for load in loads for part in parts]
    coarse = single_cell(element.grid)
    given, values = lifting.interpolate(boundary, element, coarse, basis.order, loads)
    correction = shapes @ traces.shortfall(given[:, None], values)
    if all(has_degree(datum, basis.order) for datum in data):
        return correction
    grid, mesh = element.grid.coarsened(choice.stride), element.fine_mesh(choice.stride)
    level = values[given.argmax()]
    on_grid = interpolation(coarse, basis.order, grid, choice.degree) @ (values - level)
    given, values = lifting.interpolate(boundary, element, grid, choice.degree, loads)
    medium = LocalMedium(problem.medium.whole, mesh, _stride(element, choice))
    lacking = given[:, None] * (values - level - on_grid)
    lifted = _extend(medium, choice.degree, problem.solver, lacking)
    return correction + Functions(b"", grid, choice.degree, lifted).on(element)
