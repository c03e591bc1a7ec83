"""Solutions on an element's patch, from which the modes of its faces are learnt."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cache
from itertools import product

import numpy as np
from scipy.linalg import null_space, solve_triangular

from msfem_dolfinx.core.codec import stored_as
from msfem_dolfinx.fem.backends import SolverName
from msfem_dolfinx.fem.charts import true_points
from msfem_dolfinx.fem.coefficient import estimate_coefficient
from msfem_dolfinx.fem.flux import normal_fluxes
from msfem_dolfinx.fem.potential import PotentialProblem
from msfem_dolfinx.fem.space import LocalSpace
from msfem_dolfinx.media import tensors
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.fine import ARTIFICIAL
from msfem_dolfinx.mesh.reference import SubEntity
from msfem_dolfinx.offline.cache.results import UNNAMED, ResultCache
from msfem_dolfinx.offline.data.oscillation import DataTerms
from msfem_dolfinx.offline.local_medium import LocalMedium
from msfem_dolfinx.offline.modes.probes import PatchProbes, nearby_probes
from msfem_dolfinx.offline.modes.recovery import can_recover, recovered_fluxes
from msfem_dolfinx.offline.modes.surroundings import find_surroundings
from msfem_dolfinx.offline.modes.window import Samples, Window
from msfem_dolfinx.offline.plan import Plan

_CUT, _DIRICHLET, _NEUMANN, _WALL = range(4)

# The weight of a snapshot says how much of it a solution is expected to hold. Weights only rank
# the modes: the bound holds for any.
_DECAY = 0.5
"""Boundary data of degree n count n to the minus this much, as smooth solutions have few."""
_SOURCE_WEIGHT, _NEUMANN_WEIGHT = 0.4, 0.3
"""Like data of degree 6 and 11: the element's own load responses carry most of their effect."""
_PROBE_WEIGHT = 2.0
_DIRICHLET_SHARE = 0.5
"""For data that do not vanish on a Dirichlet part, since the user's are most often constant."""
_STIFF = 10
"""The Biot number from which a Robin part gets better modes as a Dirichlet part."""


@stored_as("Snapshots", void_vertices="dry")
@dataclass(frozen=True)
class Snapshots:
    """Potentials at the nodes of each edge and face, and flux moments on each side.

    A node or facet that voids close has no weight.

    Attributes:
        void_vertices: What the modes of an edge or face must span to undo the function of a vertex
            in a void. No snapshot has a value there, so none tells that vertex's coefficient.
        recovered: Whether the tractions come from the potentials, with no flux problem.
        probes: How many of the solutions are for the plan's `probes`. Each adds a mode.
    """

    key: bytes
    traces: dict[SubEntity, Samples]
    tractions: dict[int, Samples]
    void_vertices: dict[SubEntity, Samples] = field(default_factory=dict)
    recovered: bool = False
    probes: int = 0

    @property
    def solves(self) -> tuple[str, ...]:
        return ("patch", "flux patch") if self.tractions and not self.recovered else ("patch",)


def element_snapshots(plan: Plan, element: Element, cache: ResultCache) -> Snapshots:
    enrichment, with_fluxes = plan.enrichment, not plan.estimator.eet
    wanted = max(enrichment.face_modes(element), enrichment.face_tractions(element) - 1)
    patch = plan.mesh.patch(element, enrichment.patch_thickness(element, wanted))
    if enrichment.layer_widths and not patch.mesh.congruent:  # a query has graded it
        enrichment = replace(enrichment, layer_widths=())
        patch = plan.mesh.patch(element, enrichment.patch_thickness(element, wanted))
    # There are 2 harmonic polynomials of each degree in 2D, and (n + 1)^2 up to degree n in 3D.
    order = max(3, wanted // 2 + 1 if element.dim == 2 else int(np.sqrt(wanted + 1)))
    if enrichment.chequered and element.dim == 2:  # one patch then gives what two would
        order = max(order, wanted - 1)
    holding = plan.boundary.dirichlet | stiff_parts(plan, element, patch.labels)
    is_dirichlet = np.array([part in holding for part in plan.mesh.parts] + [False])
    kinds = np.where(is_dirichlet[patch.labels], _DIRICHLET, _NEUMANN)
    kinds[patch.labels == ARTIFICIAL] = _CUT
    around = find_surroundings(plan.medium, element, patch.mesh, enrichment.layer_widths)
    return cache.get(
        element,
        solve_patch,
        LocalMedium(plan.medium, patch.mesh, around=around),
        element,
        patch.inner,
        kinds,
        order,
        with_fluxes,
        plan.numerics.solver,
        *nearby_probes(plan, patch),
    ).result


def stiff_parts(plan: Plan, element: Element, labels: np.ndarray | None = None) -> set[str]:
    """The Robin parts, among those with these labels, whose Biot number on the element is large.

    Modes are learnt as if they were Dirichlet parts, and the others Neumann parts.
    """
    parts = set(plan.boundary.robin)
    if parts and labels is not None:
        parts &= {plan.mesh.parts[label] for label in np.unique(labels[labels != ARTIFICIAL])}
    if not parts:
        return parts
    cells = element.fine_mesh().cells
    centres = true_points(plan.medium.bends, cells.centres)
    values = tensors.diagonal(plan.medium.sample(centres, cells.regions))
    least = _STIFF * np.median(values[values > 0]) / element.size if values.any() else np.inf
    return {part for part in parts if plan.boundary.robin[part].largest > least}


def solve_patch(
    medium: LocalMedium,
    element: Element,
    inner_cells: np.ndarray,
    kinds: np.ndarray,
    order: int,
    with_fluxes: bool,
    solver: SolverName,
    *probes: PatchProbes,
) -> Snapshots:
    """-div(A grad u) = 0 with harmonic polynomials around the patch; then probes, f = 1 and g = 1.

    The solutions are made orthonormal in energy, weighted, and restricted to the element's
    boundary. `kinds` tells for each boundary facet where the patch ends.
    """
    conducting, full, around = medium.conducting, medium.mesh.topology, medium.around
    if conducting.numbers[inner_cells].max() < 0:
        return Snapshots(UNNAMED, {}, {})
    mesh, topology = conducting.mesh, conducting.mesh.topology
    outer, ends = conducting.facets(full.boundary), kinds
    kinds = np.full(len(topology.boundary), _WALL)
    kinds[np.searchsorted(topology.boundary, outer[outer >= 0])] = ends[outer >= 0]
    coefficient = medium.coefficient(element.degree, estimate_coefficient)
    space = LocalSpace(mesh, coefficient, solver)
    artificial, dirichlet, neumann = (
        topology.boundary[kinds == kind] for kind in (_CUT, _DIRICHLET, _NEUMANN)
    )
    held = topology.boundary[np.isin(kinds, (_CUT, _DIRICHLET))]
    tables = space.shapes

    # A patch that nothing holds is the whole of an insulated domain.
    if not len(held):
        held, neumann = neumann, held
    posed = space if around is None else around.compress(space)
    problem = PotentialProblem(posed, held)
    nodes = np.flatnonzero(problem.fixed)
    points = mesh.node_points(space.degree, nodes)
    points = points if around is None else around.expand(mesh, points)
    polynomials, orders = _boundary_data(points, order)
    importance = orders**-_DECAY
    if len(dirichlet) and len(artificial):
        away = ~topology.node_mask(space.degree, dirichlet)[nodes, None]
        polynomials = np.hstack([away, away * polynomials, polynomials])
        importance = np.concatenate([[1], (orders + 1) ** -_DECAY, _DIRICHLET_SHARE * importance])
    count = len(importance)
    units = [_SOURCE_WEIGHT, _NEUMANN_WEIGHT][: 1 + bool(len(neumann))]
    data, given = (
        probes[0].posed(space, outer) if probes else (None, np.zeros((space.node_count, 0)))
    )
    added = given.shape[1]
    importance = np.concatenate([importance, [_PROBE_WEIGHT] * added, units])

    loads = np.zeros((space.node_count, len(importance) - count))
    if data is not None:
        loads[:, :added] = data.work
    volumes = mesh.cells.measures * (1 if around is None else around.volumes)
    unit = np.outer(tables.weights @ tables.values, volumes)
    loads[:, added] = np.bincount(space.dofmap.T.ravel(), unit.ravel())
    if len(neumann):
        unit = np.outer(mesh.facets(neumann).measures, tables.facet_pairing[0])
        np.add.at(loads[:, -1], topology.facet_nodes(space.degree, neumann), unit)
    loads[nodes] = 0
    columns = np.zeros((space.node_count, len(importance)))
    columns[nodes, :count], columns[:, count:] = polynomials, loads
    columns[:, count : count + added] += given
    potentials = problem.complete(columns)

    mixing = _orthonormalising(problem.energy_products(potentials, loads))
    mixing *= _distinct(importance)
    del problem  # its factor makes room for that of the fluxes
    window = Window(element, space, conducting, inner_cells, kinds == _WALL)
    traces, void_vertices = window.traces(potentials, mixing)
    if not with_fluxes:
        return Snapshots(UNNAMED, traces, {}, void_vertices)
    cells, sides = window.open_sides()
    if recovered := conducting.is_full and can_recover(space):
        width = 1 if around is None else around.nearest
        moments, conductances = recovered_fluxes(posed, potentials, cells, sides, width)
    else:
        driving = *_flux_loads(space, volumes, neumann, data, len(importance)), potentials
        moments, conductances = normal_fluxes(posed, held, driving, cells, sides)
    tractions = window.tractions(np.tensordot(moments, mixing, 1), 1 / conductances)
    return Snapshots(UNNAMED, traces, tractions, void_vertices, recovered, added)


def _flux_loads(
    space: LocalSpace,
    volumes: np.ndarray,
    neumann: np.ndarray,
    probes: DataTerms | None,
    width: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The tractions and divergences of the probes, f = 1 and, with `neumann` facets, g = 1."""
    topology, tables = space.topology, space.shapes
    tractions = np.zeros((len(topology.boundary), tables.facet_dofs, width))
    divergence = np.zeros((len(topology), tables.tests.shape[1], 1 + bool(len(neumann))))
    divergence[:, 0, 0] = -volumes
    if len(neumann):
        rows = np.searchsorted(topology.boundary, neumann)
        tractions[rows, 0, -1] = space.mesh.facets(neumann).measures
    if probes is not None:
        divergence = np.concatenate([-probes.source_moments, divergence], axis=2)
        tractions[:, :, -divergence.shape[2] :][:, :, : probes.tractions.shape[2]] = (
            probes.tractions
        )
    return tractions, divergence


def _boundary_data(points: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Harmonic polynomials at points scaled to the unit box, and the degree of each."""
    lower, upper = points.min(axis=0), points.max(axis=0)
    scaled = (2 * points - lower - upper) / np.maximum(upper - lower, 1e-6 * (upper - lower).max())
    powers = np.ones((degree + 1, *scaled.T.shape))
    for order in range(degree):
        powers[order + 1] = powers[order] * scaled.T
    blocks = []
    for order in range(1, degree + 1):
        exponents, coefficients = _harmonics(points.shape[1], order)
        blocks.append(powers[exponents, np.arange(points.shape[1])].prod(axis=1).T @ coefficients)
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
    # On flat cells rounding can leave a column no energy, and it is then dropped.
    scales = np.where(np.diag(gram) > 0, np.diag(gram), np.inf) ** -0.5
    scaled, ridge = scales[:, None] * gram * scales, 1e-9
    while np.linalg.eigvalsh(scaled)[0] < -ridge / 2:
        ridge *= 100
    factor = np.linalg.cholesky(scaled + ridge * np.eye(len(gram)))
    return solve_triangular(factor, np.diag(scales), lower=True).T


def _distinct(importance: np.ndarray) -> np.ndarray:
    """Equal weights would tie singular values in symmetric media, and leave modes to rounding."""
    return importance * (1 + 0.2 * (np.arange(len(importance)) * (np.sqrt(5) - 1) / 2 % 1))
