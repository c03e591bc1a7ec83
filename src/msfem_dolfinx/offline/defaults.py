"""The plan that a config asks for, and the choices that it leaves open."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from math import prod

from petsc4py import PETSc

from msfem_dolfinx.config import Config
from msfem_dolfinx.fem.backends import SolverName
from msfem_dolfinx.media import Medium, VoxelMedium
from msfem_dolfinx.mesh.boxes import BoxMesh
from msfem_dolfinx.mesh.coarse import CoarseMesh, Element
from msfem_dolfinx.mesh.domain import Domain
from msfem_dolfinx.mesh.groups.mesh import GroupMesh
from msfem_dolfinx.offline.modes.surroundings import is_compressible, is_smooth
from msfem_dolfinx.offline.plan import (
    Basis,
    BasisChoice,
    Enrichment,
    Estimator,
    Numerics,
    Plan,
    is_large_brick,
)
from msfem_dolfinx.problem.boundary_kinds import BoundaryKinds

_LONG_FACE_NODES = 72  # beyond which a face in 2D needs 10 modes for what 8 do on a shorter one
_BRICK_MODES = 20_000  # per face, times the elements: the coarse matrices grow with their square
_LARGE_BRICK_TRACTIONS = 12
_GROUP_COST = 4  # of a node over one on a grid, where elements share their analysis and matrices
_GROUP_MODES = {2: (8, 16), 3: (20, 30)}
"""At degree 1, and above. A ragged face sees twice as many functions apart as a flat one."""
_GROUP_TRACTIONS = 7  # at degree 1, where the mesh's own error is large
_ON_VOXELS = {
    (2, "smooth"): Enrichment(10, 7, layer_widths=(1, 1, 2, 2, 3, 4, 6, 9)),
    (2, "rough"): Enrichment(10, 10),
    (3, "smooth"): Enrichment(10, 6, layer_widths=(2, 3, 6)),
    (3, "rough"): Enrichment(13, 10, layer_widths=(1, 1, 3), edge_modes=6),
}
"""For large elements in scalar voxel media. Compressed layers reach further at less cost, so fewer
modes give the same accuracy. In 2D a plain layer is thick enough to beat a blurred rough one."""
_VOXEL_SIZES = {1: range(0), 2: range(73, 111), 3: range(14, 19)}  # for which they were chosen
_FEW_NODES = 200_000
"""Below, Green's formula would save less than a second, and not be worth the digits it costs."""
_PATCH_PERIODS, _LARGE_IN_PERIODS = 3, 12  # there the usual layer is about as thick
_SHARP_NODES = {1: 10**6, 2: 3_000_000, 3: 300_000}
"""Up to which the bubbles take seconds. They cost several times the rest of a run of degree 1."""

# Seconds on one core by which DOLFINx is slower than the native solver, and how many are accepted.
_DELAY_PER_ELEMENT = 0.02
_DELAY_PER_NODE = {1: 3e-6, 2: 1.5e-5, 3: 6e-4}
_PATIENCE = 6
_PATIENCE_OF_COMPARISONS = 40  # classical bases serve to compare methods, which the plain way suits


def create_plan(config: Config, domain: Domain, dirichlet: frozenset[str]) -> Plan:
    medium, mesh = domain.medium, domain.mesh
    first, graded = mesh.samples()
    enriched = config.basis.kind == "enriched"
    nodes = (len(mesh) - len(graded)) * bubble_nodes(first) + sum(map(bubble_nodes, graded))
    dearer = _GROUP_COST if isinstance(mesh, GroupMesh) else 1
    sharp = enriched and wants_sharp_lower_bound(config, dearer * nodes, medium)
    enrichment = _on_voxels(config, domain, first) or _enrichment(config, domain, first)
    enrichment = replace(enrichment, surplus=(2 if sharp else 1) if enriched else 0)
    estimator = Estimator(
        config.estimator.flux == "eet", config.estimator.local == "composed", sharp
    )
    numerics = Numerics(
        choose_solver(config, [dolfinx_delay(mesh, nodes)]), _rounding_budget(config, nodes)
    )
    basis = None if enriched else _basis(config, domain, first)
    return Plan(medium, mesh, BoundaryKinds(dirichlet), basis, enrichment, estimator, numerics)


def dolfinx_delay(mesh: CoarseMesh, nodes: int) -> float:
    """Of one offline stage on a mesh with so many `bubble_nodes`."""
    return _DELAY_PER_ELEMENT * len(mesh) + _DELAY_PER_NODE[mesh.cell.dim] * nodes


def choose_solver(config: Config, delays: Sequence[float]) -> SolverName:
    """DOLFINx, unless the last of a job's stages, or all together, would be much slower with it."""
    has_mumps = PETSc.Sys.hasExternalPackage("mumps")
    if config.fine.assembly == "dolfinx" and not has_mumps:
        raise config.error("fine.assembly", "`dolfinx` needs a PETSc with MUMPS; use `tensor`")
    if config.fine.assembly != "auto":
        return "dolfinx" if config.fine.assembly == "dolfinx" else "native"
    patience = _PATIENCE if config.basis.kind == "enriched" else _PATIENCE_OF_COMPARISONS
    is_quick = delays[-1] <= patience and sum(delays) <= 2 * patience
    return "dolfinx" if has_mumps and is_quick else "native"


def _enrichment(config: Config, domain: Domain, first: Element) -> Enrichment:
    enriched, default_modes = config.basis.kind == "enriched", _default_modes(domain.mesh, first)
    # With a classical basis, the modes serve only the reconstruction and the lower bound.
    given = config.basis.modes if enriched else config.estimator.modes
    modes = default_modes if given is None else given
    traction_modes = config.estimator.modes
    if traction_modes is None:
        traction_modes = max(modes, default_modes if config.basis.modes is None else 2)
        if config.basis.modes is None and isinstance(domain.mesh, GroupMesh):
            traction_modes = _GROUP_TRACTIONS if first.degree == 1 else modes
        elif config.basis.modes is None and is_large_brick(first):
            # The bound needs the flux less accurately than the user needs the solution.
            traction_modes = min(traction_modes, _LARGE_BRICK_TRACTIONS)
    thickness = config.basis.oversampling if enriched else _few_periods(domain.medium, first)
    return Enrichment(modes, traction_modes, thickness=thickness)


def _default_modes(mesh: CoarseMesh, first: Element) -> int:
    """About what keeps the faces' error below 1 or 2%. In 3D large coarse problems get fewer."""
    if isinstance(mesh, GroupMesh):
        return _GROUP_MODES[first.dim][first.degree > 1]
    if first.dim == 2:
        return 10 if max(first.grid.counts) * first.degree > _LONG_FACE_NODES else 8
    if first.dim == 3:
        return min(max(_BRICK_MODES // len(mesh), 12), 20) if mesh.cell.is_box else 12
    return 0


def _on_voxels(config: Config, domain: Domain, first: Element) -> Enrichment | None:
    """One of `_ON_VOXELS`, if it applies. Whoever sets modes or a layer gets the plain kind."""
    mesh, medium, basis = domain.mesh, domain.medium, config.basis
    adapts = config.adapt is not None or config.upscale.tolerance is not None
    if (basis.modes, basis.oversampling) != (None, None) or adapts or first.degree > 1:
        return None
    if not (basis.kind == "enriched" and isinstance(mesh, BoxMesh)):
        return None
    layout = mesh.layout
    if not (
        isinstance(medium, VoxelMedium)
        and max(first.grid.counts) in _VOXEL_SIZES[first.dim]
        and tuple(len(lines) - 1 for lines in layout.lattice(0)) == medium.shape
        and not (layout.periodic or layout.removed or layout.slits)
        and is_compressible(medium)
    ):
        return None
    found = _ON_VOXELS[first.dim, "smooth" if is_smooth(medium) else "rough"]
    tractions = found.traction_modes if config.estimator.modes is None else config.estimator.modes
    return replace(found, traction_modes=tractions, chequered=True)


def _few_periods(medium: Medium, first: Element) -> float | None:
    """A few periods teach as much as a layer that grows with the element."""
    if medium.period is None or first.size < _LARGE_IN_PERIODS * max(medium.period):
        return None
    return _PATCH_PERIODS * max(medium.period)


def _rounding_budget(config: Config, nodes: int) -> float:
    tolerances = (config.adapt and config.adapt.tolerance, config.upscale.tolerance)
    if config.adapt and config.adapt.width:  # of unknown share
        return 0.0
    if config.fine.assembly == "dolfinx" or (nodes < _FEW_NODES and not any(tolerances)):
        return 0.0
    return min([1e-6, *((tolerance / 10) ** 2 for tolerance in tolerances if tolerance)])


def bubble_nodes(element: Element) -> int:
    return prod(count * (element.degree + 1) for count in element.grid.counts)


def wants_sharp_lower_bound(config: Config, nodes: int, medium: Medium) -> bool:
    # Elements that a period makes identical are solved once.
    affordable = _SHARP_NODES[medium.dim] * (1 if medium.period is None else 4)
    lower = config.estimator.lower
    return lower == "sharp" or (lower == "auto" and nodes <= affordable)


def _basis(config: Config, domain: Domain, first: Element) -> Basis:
    kind, oversampling = config.basis.kind, config.basis.oversampling
    if kind in ("linear", "oscillatory"):
        oversampling = 0.0
    elif oversampling is None:
        oversampling = min(domain.medium.scale(), first.size / 2) if kind == "oversampled" else 0.0
    order = (config.basis.order or 1) if kind in ("composed", "taylor") else 1
    if (steps := min(first.grid.counts) * first.degree) < order:
        raise config.error(
            "basis.order",
            f"order {order} needs {order + 1} fine nodes along an element's edge, and there are "
            f"{steps + 1}; use fewer elements or raise estimator.refine",
        )
    choice = BasisChoice(domain.basis_grid.stride, domain.basis_grid.degree, oversampling)
    return Basis(kind, order, config.basis.test == "petrov-galerkin", choice)
