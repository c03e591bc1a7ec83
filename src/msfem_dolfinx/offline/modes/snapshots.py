"""Solutions on an element's patch, from which the modes of its faces are learnt."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy.linalg import null_space, solve_triangular

from msfem_dolfinx.codec import stored_as
from msfem_dolfinx.fem.backends.native.hybrid import Hybrid, facet_moments
from msfem_dolfinx.fem.coefficient import estimate_coefficient
from msfem_dolfinx.fem.potential import PotentialProblem
from msfem_dolfinx.fem.space import LocalSpace
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.fine import ARTIFICIAL, Patch
from msfem_dolfinx.mesh.reference import SubEntity
from msfem_dolfinx.mesh.transfer import entity_nodes
from msfem_dolfinx.offline.cache.results import ResultCache, digest, medium_key
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.offline.reduce import green

_DECAY = 0.5
"""Boundary data of degree n count n to the minus this much."""


@stored_as("Samples")
@dataclass(frozen=True)
class Samples:
    """Columns on one sub-entity, with (rows,) weights that make their squares like energies."""

    values: np.ndarray
    weights: np.ndarray


@stored_as("Snapshots")
@dataclass(frozen=True)
class Snapshots:
    """Potentials at the nodes of each edge and face, and flux moments on each side."""

    key: bytes
    traces: dict[SubEntity, Samples]
    tractions: dict[int, Samples]


def element_snapshots(plan: Plan, element: Element, result_cache: ResultCache) -> Snapshots:
    wanted = max(plan.face_modes(element), plan.face_tractions(element) - 1)
    patch = plan.mesh.patch(element, plan.patch_thickness(element, wanted))
    degree = max(3, wanted // 2 + 1 if element.dim == 2 else int(np.sqrt(wanted + 1)))
    is_dirichlet = np.array([part in plan.dirichlet for part in plan.mesh.parts] + [False])
    kinds = np.where(patch.labels == ARTIFICIAL, 0, np.where(is_dirichlet[patch.labels], 1, 2))
    surroundings = medium_key(plan.medium, patch.mesh)
    key = digest("snapshots", surroundings, patch.inner, kinds, element.degree, degree, plan.eet)
    solves = ("patch",) if plan.eet else ("patch", "flux patch")
    return result_cache.get(
        element.key, key, lambda: _solve(plan, element, patch, kinds, degree, key), *solves
    )


def _solve(
    plan: Plan, element: Element, patch: Patch, kinds: np.ndarray, degree: int, key: bytes
) -> Snapshots:
    mesh, topology = patch.mesh, patch.mesh.topology
    space = LocalSpace(mesh, estimate_coefficient(plan.medium, mesh.folded_cells, element.degree))
    artificial, dirichlet, neumann = (topology.boundary[kinds == kind] for kind in range(3))
    held = topology.boundary[kinds < 2]
    tables = space.shapes

    # A patch that nothing holds is the whole of an insulated domain.
    if not len(held):
        held, neumann = neumann, held
    problem = PotentialProblem(space, held)
    nodes = np.flatnonzero(problem.fixed)
    polynomials, orders = _boundary_data(mesh.node_points(space.degree, nodes), degree)
    importance = orders**-_DECAY
    if len(dirichlet) and len(artificial):
        away = ~topology.node_mask(space.degree, dirichlet)[nodes, None]
        polynomials = np.hstack([away, away * polynomials, polynomials])
        importance = np.concatenate([[1], (orders + 1) ** -_DECAY, importance / 2])
    count = len(importance)
    importance = np.concatenate([importance, [0.4, 0.3][: 1 + bool(len(neumann))]])

    values = np.zeros((space.node_count, len(importance)))
    values[nodes, :count] = polynomials
    loads = np.zeros_like(values)
    tractions = np.zeros((len(topology.boundary), tables.facet_dofs, len(importance)))
    divergence = np.zeros((len(topology), tables.tests.shape[1], len(importance) - count))
    divergence[:, 0, 0] = -mesh.cells.measures
    unit = np.outer(mesh.cells.measures, tables.weights @ tables.values)
    loads[:, count] = np.bincount(space.dofmap.ravel(), unit.ravel())
    if len(neumann):
        areas = mesh.facets(neumann).measures
        tractions[kinds == 2, 0, -1] = areas
        unit = np.outer(areas, tables.facet_pairing[0])
        np.add.at(loads[:, -1], topology.facet_nodes(space.degree, neumann), unit)
    potentials = problem.solve(values, loads)

    inner = patch.inner_nodes(element.grid.topology, space.degree)
    own = element.grid.topology.dofmap(space.degree)
    gram = green.potential_products(problem, potentials, loads[:, count:]).gram
    mixing = _orthonormalising(gram) * _distinct(importance)
    weights = np.bincount(own.ravel(), np.einsum("cii->ci", space.stiffness)[patch.inner].ravel())
    traces = {}
    for at in element.holders:
        if at[0]:
            on = entity_nodes(element.grid, space.degree, at)
            traces[at] = Samples(potentials[inner[on]] @ mixing, weights[on])
    if plan.eet:
        return Snapshots(key, traces, {})

    hybrid = Hybrid(space, held)
    multipliers = hybrid.potentials(tractions, divergence, facet_moments(space, held, potentials))
    by_side = {}
    for side in range(element.cell.side_count):
        cells, local = element.grid.topology.facet_cells(element.grid.side_facets(side))
        moments = hybrid.normal_fluxes(multipliers, divergence, patch.inner[cells], local)
        resistance = 1 / hybrid.conductances[patch.inner[cells], local * tables.facet_dofs]
        values = moments.reshape(-1, len(mixing)) @ mixing
        by_side[side] = Samples(values, np.repeat(resistance, tables.facet_dofs))
    return Snapshots(key, traces, by_side)


def _boundary_data(points: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Harmonic polynomials at points scaled to the unit box, and the degree of each."""
    lower, upper = points.min(axis=0), points.max(axis=0)
    scaled = (2 * points - lower - upper) / np.maximum(upper - lower, 1e-6 * (upper - lower).max())
    powers = scaled[:, :, None] ** np.arange(degree + 1)
    blocks = []
    for order in range(1, degree + 1):
        exponents, coefficients = _harmonics(points.shape[1], order)
        blocks.append(powers[:, np.arange(points.shape[1]), exponents].prod(axis=2) @ coefficients)
    orders = np.repeat(np.arange(1.0, degree + 1), [block.shape[1] for block in blocks])
    return np.hstack(blocks), orders


@cache
def _harmonics(dim: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The monomials of one degree, and their combinations that the Laplacian annuls."""

    def monomials(total: int) -> list[tuple[int, ...]]:
        return [powers for powers in product(range(total + 1), repeat=dim) if sum(powers) == total]

    exponents, lower = monomials(order), monomials(order - 2)
    laplacian = np.zeros((len(lower) + 1, len(exponents)))
    for (column, powers), axis in product(enumerate(exponents), range(dim)):
        if powers[axis] > 1:
            row = lower.index((*powers[:axis], powers[axis] - 2, *powers[axis + 1 :]))
            laplacian[row, column] = powers[axis] * (powers[axis] - 1)
    return np.array(exponents), null_space(laplacian)


def _orthonormalising(gram: np.ndarray) -> np.ndarray:
    """Gram-Schmidt as a matrix. Columns that depend on earlier ones fade instead of blowing up."""
    scales = 1 / np.sqrt(np.maximum(np.diag(gram), 1e-300))
    scaled, ridge = gram * np.outer(scales, scales), 1e-9
    while np.linalg.eigvalsh(scaled)[0] < -ridge / 2:
        ridge *= 100
    factor = np.linalg.cholesky(scaled + ridge * np.eye(len(gram)))
    return solve_triangular(factor, np.diag(scales), lower=True).T


def _distinct(importance: np.ndarray) -> np.ndarray:
    """Equal weights would tie singular values in symmetric media, and leave modes to rounding."""
    return importance * (1 + 0.2 * (np.arange(len(importance)) * (np.sqrt(5) - 1) / 2 % 1))
