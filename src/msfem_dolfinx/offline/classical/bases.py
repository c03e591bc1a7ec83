"""The classical MsFEM bases: a multiscale version of each coarse Lagrange shape function.

Their problems are solved on the basis grid, which the config's `fine` describes. The functions are
then held in the element's fine space, which is nested in it and resolves A. Nothing here
communicates.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from msfem_dolfinx.fem.coefficient import component_tensors, estimate_coefficient
from msfem_dolfinx.fem.potential import PotentialProblem
from msfem_dolfinx.fem.sampling import Sampler
from msfem_dolfinx.fem.space import LocalSpace
from msfem_dolfinx.media import Medium
from msfem_dolfinx.mesh.coarse import Element, Entity
from msfem_dolfinx.mesh.fine import FineMesh, Patch
from msfem_dolfinx.mesh.grid import Grid, single_cell
from msfem_dolfinx.mesh.reference import SubEntity
from msfem_dolfinx.mesh.transfer import entity_nodes, evaluation, interpolation
from msfem_dolfinx.offline.cache.results import ResultCache, digest, medium_key
from msfem_dolfinx.offline.classical.nodal import nodal_functions
from msfem_dolfinx.offline.data import lifting
from msfem_dolfinx.offline.plan import Basis, BasisChoice, Plan
from msfem_dolfinx.problem.loads import Load, has_degree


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


def local_basis(
    plan: Plan, basis: Basis, element: Element, result_cache: ResultCache
) -> LocalBasis:
    """Solve the basis problems of one element, unless they are known."""
    choice = basis.choice(element)
    if basis.kind in ("composed", "taylor"):
        return composed_basis(
            plan, element, choice, basis.order, result_cache, basis.kind == "taylor"
        )
    if basis.kind == "oscillatory":
        found = oscillatory_functions(plan, element, choice, result_cache)
    else:
        found = vertex_functions(plan, element, choice, result_cache, element.key)
    return LocalBasis(found.key, lambda: found.on(element))


def vertex_functions(
    plan: Plan, element: Element, choice: BasisChoice, result_cache: ResultCache, user: object
) -> Functions:
    """A-harmonic on the patch, with the element's own vertex functions continued to its boundary.

    These are the patch's nodal functions after the paper's recombination. Without oversampling
    the patch is the element, and they are the `linear` basis.
    """
    grid = element.grid.coarsened(choice.stride)
    patch = plan.mesh.patch(element, choice.oversampling, choice.stride)
    surroundings = medium_key(plan.medium, patch.mesh, choice.stride)
    key = digest("vertex functions", surroundings, patch.inner, grid.key, choice.degree)
    values = result_cache.get(user, key, lambda: _harmonic(plan, element, patch, choice), "basis")
    return Functions(key, grid, choice.degree, values)


def _harmonic(plan: Plan, element: Element, patch: Patch, choice: BasisChoice) -> np.ndarray:
    grid, points = element.grid.coarsened(choice.stride), patch.mesh.node_points(choice.degree)
    linear = element.cell.shape_values(1, element.frame.invert(points))
    values = _extend(plan, element, choice, patch.mesh, linear)
    values = values[patch.inner_nodes(grid.topology, choice.degree)]
    if element.dim == 1:
        # The span does not depend on the patch in 1D, so the continuous basis of it is at hand.
        values = values @ np.linalg.inv(values[_ends(grid, choice.degree)])
    return values


def _extend(
    plan: Plan,
    entity: Entity,
    choice: BasisChoice,
    mesh: FineMesh,
    values: np.ndarray,
    sampler: Sampler | None = None,
) -> np.ndarray:
    """The A-harmonic functions with (nodes, n) values on the boundary of a mesh of basis cells."""
    stride = min(choice.stride, max(entity.grid.counts))
    coefficient = estimate_coefficient(plan.medium, mesh.cells, choice.degree, stride, sampler)
    return PotentialProblem(LocalSpace(mesh, coefficient), mesh.topology.boundary).solve(values)


def _ends(interval: Grid, degree: int) -> list[int]:
    return [entity_nodes(interval, degree, (0, end))[0] for end in range(2)]


def composed_basis(
    plan: Plan,
    element: Element,
    choice: BasisChoice,
    order: int,
    result_cache: ResultCache,
    taylor: bool = False,
) -> LocalBasis:
    """Coarse shape functions of the harmonic coordinates w: phi(w), or phi + (w - x) . grad phi.

    Either is interpolated in the element's fine space. With `choice.source`, w is that of an
    ancestor, and no problem is solved that the ancestor has solved.
    """
    source = element if choice.source is None else plan.mesh.ancestor(choice.source)
    found = vertex_functions(plan, source, choice, result_cache, element.key)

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
    plan: Plan, element: Element, choice: BasisChoice, result_cache: ResultCache
) -> Functions:
    """Vertex functions that solve the reduced problem on each edge, then each face, then inside.

    They stay linear on Dirichlet parts, so that linear data are met exactly.
    """
    neighbour = cache(plan.mesh.element)

    @cache
    def medium(index: int) -> bytes:
        return medium_key(plan.medium, neighbour(index).fine_mesh())

    @cache
    def functions(entity: Entity) -> Functions:
        grid, degree, cell = entity.grid.coarsened(choice.stride), choice.degree, entity.cell
        values = cell.shape_values(1, grid.mesh.node_points(degree))
        if not entity.dim or plan.dirichlet_part(entity) is not None:
            return Functions(digest("linear", grid.key, degree), grid, degree, values)
        sides = [functions(side) for side in entity.sides]
        around = [(e, _place(e, entity)) for e in map(neighbour, entity.elements)]

        def solve() -> np.ndarray:
            for side, found in enumerate(sides):
                nodes = entity_nodes(grid, degree, (cell.dim - 1, side))
                values[nodes[:, None], cell.entities[cell.dim - 1][side]] = found.values
            sampler = _tangential_sampler(plan.medium, entity, around)
            return _extend(plan, entity, choice, grid.mesh, values, sampler)

        places = sorted((medium(e.index), at) for e, at in around)
        key = digest("oscillatory", places, [found.key for found in sides], choice)
        solves = ["basis"] if entity is element else []
        return Functions(key, grid, degree, result_cache.get(element.key, key, solve, *solves))

    return functions(element)


def _place(element: Element, entity: Entity) -> SubEntity:
    held = (at for at, holder in element.holders.items() if holder.key == entity.key)
    return (element.dim, 0) if entity.dim == element.dim else next(held)


def _tangential_sampler(
    medium: Medium, entity: Entity, around: Sequence[tuple[Element, SubEntity]]
) -> Sampler:
    """The tangential part of A at an entity's reference points, averaged over its elements."""
    tangential = np.linalg.pinv(entity.frame.axes)

    def sampler(points: np.ndarray, _: np.ndarray | None) -> np.ndarray:
        tensors = []
        for element, at in around:
            # A may jump across the entity, so each element samples just inside itself.
            inside = element.cell.embed(at, points)
            inside += 1e-9 * (element.cell.vertices.mean(axis=0) - inside)
            regions = None if element.region is None else np.full(len(points), element.region)
            found = medium.sample(element.frame.map(inside), regions).reshape(len(points), -1)
            tensors.append(np.tensordot(found, component_tensors(medium.dim, found.shape[1]), 1))
        return tangential @ np.mean(tensors, axis=0) @ tangential.T

    return sampler


def dirichlet_correction(
    plan: Plan,
    basis: Basis,
    element: Element,
    shapes: np.ndarray,
    interpolant: np.ndarray,
    loads: Sequence[Load],
) -> np.ndarray:
    """(fine nodes, loads): what turns the vertex interpolant of u_D into that of the basis grid.

    `interpolant` is the former, at the coarse nodes.
    """
    parts = set(lifting.dirichlet_entities(plan, element).values())
    data = [load.dirichlet.get(part) for load in loads for part in parts]
    coarse = single_cell(element.grid)
    given, values = lifting.interpolate(plan, element, coarse, basis.order, loads)
    correction = shapes @ (given[:, None] * (values - interpolant))
    if all(has_degree(datum, basis.order) for datum in data):
        return correction
    choice = basis.choice(element)
    grid, mesh = element.grid.coarsened(choice.stride), element.fine_mesh(choice.stride)
    on_grid = interpolation(coarse, basis.order, grid, choice.degree) @ values
    given, values = lifting.interpolate(plan, element, grid, choice.degree, loads)
    lifted = _extend(plan, element, choice, mesh, given[:, None] * (values - on_grid))
    return correction + Functions(b"", grid, choice.degree, lifted).on(element)
