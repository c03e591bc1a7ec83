"""The classical MsFEM bases: a multiscale version of each coarse Lagrange shape function."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from msfem_dolfinx.mesh.coarse import Element, Entity
from msfem_dolfinx.mesh.fine import Patch
from msfem_dolfinx.mesh.grid import Grid, single_cell
from msfem_dolfinx.mesh.transfer import entity_nodes, evaluation, interpolation
from msfem_dolfinx.offline import dirichlet
from msfem_dolfinx.offline.coefficient import component_tensors, estimate_coefficient
from msfem_dolfinx.offline.loads import Load, has_degree
from msfem_dolfinx.offline.memo import Memo, digest, medium_key
from msfem_dolfinx.offline.plan import Basis, BasisChoice, Plan
from msfem_dolfinx.offline.potential import PotentialProblem
from msfem_dolfinx.offline.space import LocalSpace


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


def local_basis(plan: Plan, basis: Basis, element: Element, memo: Memo) -> LocalBasis:
    """Solve the basis problems of one element, unless they are known."""
    choice = basis.choice(element)
    if basis.kind in ("composed", "taylor"):
        return composed_basis(plan, element, choice, basis.order, memo, basis.kind == "taylor")
    if basis.kind == "oscillatory":
        grid = element.grid.coarsened(choice.stride)
        key = digest("oscillatory", element.key, grid.key, choice)
        values = memo.get(element.key, key, lambda: _oscillatory(plan, element, choice), "basis")
        found = Functions(key, grid, choice.degree, values)
    else:
        found = vertex_functions(plan, element, choice, memo, element.key)
    return LocalBasis(found.key, lambda: found.on(element))


def vertex_functions(
    plan: Plan, element: Element, choice: BasisChoice, memo: Memo, user: object
) -> Functions:
    """A-harmonic on the patch, with the element's own vertex functions continued to its boundary.

    These are the patch's nodal functions after the paper's recombination.
    """
    grid = element.grid.coarsened(choice.stride)
    patch = plan.mesh.patch(element, choice.oversampling, choice.stride)
    surroundings = medium_key(plan.medium, patch.mesh, choice.stride)
    key = digest("vertex functions", surroundings, patch.inner, grid.key, choice.degree)
    values = memo.get(user, key, lambda: _harmonic(plan, element, patch, choice), "basis")
    return Functions(key, grid, choice.degree, values)


def _harmonic(plan: Plan, element: Element, patch: Patch, choice: BasisChoice) -> np.ndarray:
    mesh, degree = patch.mesh, choice.degree
    coefficient = estimate_coefficient(plan.medium, mesh.cells, degree, _stride(element, choice))
    problem = PotentialProblem(LocalSpace(mesh, coefficient), mesh.topology.boundary)
    linear = element.cell.shape_values(1, element.frame.invert(mesh.node_points(degree)))
    grid = element.grid.coarsened(choice.stride)
    values = problem.solve(linear)[patch.inner_nodes(grid.topology, degree)]
    if element.dim == 1:
        # The span does not depend on the patch in 1D, so the continuous basis of it is at hand.
        ends = [entity_nodes(grid, degree, (0, end))[0] for end in range(2)]
        values = values @ np.linalg.inv(values[ends])
    return values


def composed_basis(
    plan: Plan, element: Element, choice: BasisChoice, order: int, memo: Memo, taylor: bool = False
) -> LocalBasis:
    """Coarse shape functions of the harmonic coordinates, or their expansion to first order."""
    source = element if choice.source is None else plan.mesh.ancestor(choice.source)
    found = vertex_functions(plan, source, choice, memo, element.key)

    def shapes() -> np.ndarray:
        cell, points = element.cell, element.grid.mesh.node_points(element.degree)
        at_nodes = evaluation(
            found.grid, found.degree, source.frame.invert(element.frame.map(points))
        )
        harmonic = source.frame.map(at_nodes @ (found.values @ cell.vertices))
        coordinates = element.frame.invert(harmonic)
        if element.dim == 1:
            coordinates = (coordinates - coordinates.min()) / np.ptp(coordinates)
        if not taylor:
            return cell.shape_values(order, coordinates)
        slopes = cell.shape_gradients(order, points)
        return cell.shape_values(order, points) + np.einsum(
            "na,nai->ni", coordinates - points, slopes
        )

    place = None if source is element else element.key
    return LocalBasis(digest(found.key, order, taylor, place), shapes)


def _oscillatory(plan: Plan, entity: Entity, choice: BasisChoice) -> np.ndarray:
    """Vertex functions that solve the reduced problem on each edge and face, then inside."""
    grid, degree, cell = entity.grid.coarsened(choice.stride), choice.degree, entity.cell
    values = cell.shape_values(1, grid.mesh.node_points(degree))
    if not entity.dim or plan.dirichlet_part(entity) is not None:
        return values
    for side, holder in enumerate(entity.sides):
        nodes = entity_nodes(grid, degree, (cell.dim - 1, side))
        values[nodes[:, None], cell.entities[cell.dim - 1][side]] = _oscillatory(
            plan, holder, choice
        )
    around = [plan.mesh.element(index) for index in entity.elements]
    tangential = np.linalg.pinv(entity.frame.axes)

    def sampler(points: np.ndarray, _: np.ndarray | None) -> np.ndarray:
        """The tangential part of A, averaged over the elements: it may jump across the entity."""
        on_entity, tensors = entity.frame.map(points), []
        for element in around:
            inward = element.frame.map(element.cell.vertices.mean(axis=0)) - on_entity
            regions = None if element.region is None else np.full(len(points), element.region)
            found = plan.medium.sample(on_entity + 1e-9 * inward, regions).reshape(len(points), -1)
            tensors.append(np.tensordot(found, component_tensors(element.dim, found.shape[1]), 1))
        return tangential @ np.mean(tensors, axis=0) @ tangential.T

    stride = _stride(entity, choice)
    coefficient = estimate_coefficient(plan.medium, grid.mesh.cells, degree, stride, sampler)
    return PotentialProblem(LocalSpace(grid.mesh, coefficient), grid.topology.boundary).solve(
        values
    )


def _stride(entity: Entity, choice: BasisChoice) -> int:
    return min(choice.stride, max(entity.grid.counts))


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
    parts = set(dirichlet.dirichlet_entities(plan, element).values())
    data = [load.dirichlet.get(part) for load in loads for part in parts]
    coarse = single_cell(element.grid)
    given, values = dirichlet.interpolate(plan, element, coarse, basis.order, loads)
    correction = shapes @ (given[:, None] * (values - interpolant))
    if all(has_degree(datum, basis.order) for datum in data):
        return correction
    choice = basis.choice(element)
    grid, mesh = element.grid.coarsened(choice.stride), element.fine_mesh(choice.stride)
    on_grid = interpolation(coarse, basis.order, grid, choice.degree) @ values
    given, values = dirichlet.interpolate(plan, element, grid, choice.degree, loads)
    coefficient = estimate_coefficient(
        plan.medium, mesh.cells, choice.degree, _stride(element, choice)
    )
    problem = PotentialProblem(LocalSpace(mesh, coefficient), mesh.topology.boundary)
    lifted = problem.solve(given[:, None] * (values - on_grid))
    return correction + Functions(b"", grid, choice.degree, lifted).on(element)
