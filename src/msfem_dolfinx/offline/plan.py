"""Everything that decides an offline stage, apart from the loads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import prod

from msfem_dolfinx.codec import stored_as
from msfem_dolfinx.config import Config
from msfem_dolfinx.media import Medium
from msfem_dolfinx.mesh.coarse import CoarseMesh, Element, Entity, Key
from msfem_dolfinx.mesh.domain import Domain

_LONG_FACE_NODES = 72
_FEW_BRICKS = 1000
_LARGE_BRICK_NODES, _LARGE_BRICK_TRACTIONS = 14, 12
_FEW_NODES = 200_000
_PATCH_PERIODS, _LARGE_IN_PERIODS = 3, 12
_SHARP_NODES = {1: 10**6, 2: 3_000_000, 3: 300_000}


@stored_as("BasisChoice")
@dataclass(frozen=True)
class BasisChoice:
    """How one element gets the functions of a classical basis.

    Attributes:
        stride, degree: The basis grid, relative to the element's fine grid.
        source: The key of the ancestor whose harmonic coordinates it inherits, if any.
        nodal: Whether composed functions are recombined to be nodal at the coarse nodes.
    """

    stride: int
    degree: int
    oversampling: float = 0.0
    source: Key | None = None
    nodal: bool = False


@stored_as("Basis")
@dataclass(frozen=True)
class Basis:
    """A classical MsFEM basis, with `choices` for the elements that differ from `default`."""

    kind: str
    order: int
    petrov_galerkin: bool
    default: BasisChoice
    choices: Mapping[Key, BasisChoice] = field(default_factory=dict)

    def choice(self, element: Element) -> BasisChoice:
        return self.choices.get(element.key, self.default)

    @property
    def conforming(self) -> bool:
        """Whether its functions are continuous by construction."""
        return not self.choices and not self.default.oversampling


@dataclass(frozen=True)
class Plan:
    """A discretisation.

    The enriched space is always built: it is the solution space unless `basis` is given, and
    otherwise serves the conforming reconstruction and the lower bound.

    Attributes:
        dirichlet: The boundary parts with a given potential.
        modes, traction_modes: Per face, beyond the vertex functions and the net flux.
        added_modes: More of both, in some roots.
        surplus: Further modes per face that only the lower bound uses.
        thickness: Of the patches from which modes are learnt; None scales it with the element.
        plain: Whether DOLFINx assembles every element, or reference tensors are reused.
        eet: Whether tractions come from the element equilibration technique.
        composed_flux: Whether to prepare the paper's degree-4 local solves.
        bubbles: Whether to prepare the lower bound from bubbles of one degree more.
        split: Whether to prepare the part of the bound that is due to the fine grids.
        trial_layer: If given, the indicators are prepared, with patches that much wider.
        rounding_budget: The share of an element's energy that a faster but less accurate
            reduction may add to its squared error.
    """

    medium: Medium
    mesh: CoarseMesh
    dirichlet: frozenset[str]
    basis: Basis | None
    modes: int
    traction_modes: int
    added_modes: Mapping[Key, int] = field(default_factory=dict)
    surplus: int = 0
    thickness: float | None = None
    plain: bool = False
    eet: bool = False
    composed_flux: bool = False
    bubbles: bool = False
    split: bool = False
    trial_layer: float | None = None
    rounding_budget: float = 0.0

    def dirichlet_part(self, entity: Entity) -> str | None:
        """The part that gives the potential on an entity, if any does."""
        return next((part for part in entity.parts if part in self.dirichlet), None)

    def sides(self, element: Element, kind: str) -> list[int]:
        """The element's "interior", "dirichlet" or "neumann" sides."""
        kinds = (
            "interior" if part is None else "dirichlet" if part in self.dirichlet else "neumann"
            for part in element.side_parts
        )
        return [side for side, found in enumerate(kinds) if found == kind]

    def held_sides(self, element: Element) -> list[int]:
        """The sides on which the enriched space prescribes a trace."""
        return sorted(self.sides(element, "interior") + self.sides(element, "dirichlet"))

    def is_plain(self, element: Element) -> bool:
        """Where speed counts, high degrees use reference tensors, which are much faster."""
        return self.plain and (element.degree <= 2 or not self.rounding_budget)

    def face_modes(self, element: Element) -> int:
        return self.modes + self.added_modes.get(element.root, 0)

    def face_tractions(self, element: Element) -> int:
        return 1 + self.traction_modes + self.added_modes.get(element.root, 0)

    def patch_thickness(self, element: Element, modes: int) -> float:
        """Few modes must be learnt well. With more, a thinner and cheaper layer does as much."""
        if self.thickness is not None:
            return self.thickness
        if _is_large_brick(element):
            share, least = 2.4 / max(modes, 1), 0.12
        else:
            along_edge = modes ** (1 / max(element.dim - 1, 1))
            share, least = (2 if element.dim == 2 else 0.9) / max(along_edge, 1), 1 / 6
        return min(max(share, least), 0.5) * element.size


def create_plan(config: Config, domain: Domain, dirichlet: frozenset[str]) -> Plan:
    medium, mesh = domain.medium, domain.mesh
    first = mesh.element(0)
    default_modes = _default_modes(mesh, first)
    enriched = config.basis.kind == "enriched"
    # With a classical basis, the modes serve only the reconstruction and the lower bound.
    given = config.basis.modes if enriched else config.estimator.modes
    modes = default_modes if given is None else given
    traction_modes = config.estimator.modes
    if traction_modes is None:
        traction_modes = max(modes, default_modes if config.basis.modes is None else 2)
        if config.basis.modes is None and _is_large_brick(first):
            # The bound needs the flux less accurately than the user needs the solution.
            traction_modes = min(traction_modes, _LARGE_BRICK_TRACTIONS)
    sharp = enriched and wants_sharp_lower_bound(config, len(mesh) * bubble_nodes(first), medium)
    assembly = config.fine.assembly
    return Plan(
        medium,
        mesh,
        dirichlet,
        None if enriched else _basis(config, domain, first),
        modes,
        traction_modes,
        surplus=(2 if sharp else 1) if enriched else 0,
        thickness=config.basis.oversampling if enriched else _few_periods(medium, first),
        plain=assembly == "dolfinx" or (assembly == "auto" and not medium.piecewise_constant),
        eet=config.estimator.flux == "eet",
        composed_flux=config.estimator.local == "composed",
        bubbles=sharp,
        rounding_budget=_rounding_budget(config, len(mesh) * bubble_nodes(first)),
    )


def _is_large_brick(element: Element) -> bool:
    """Whether it is a 3D element whose patch, in particular, is costly."""
    return element.dim == 3 and max(element.grid.counts) * element.degree >= _LARGE_BRICK_NODES


def _default_modes(mesh: CoarseMesh, first: Element) -> int:
    """About what keeps the faces' error below 1 or 2%. In 3D large coarse problems get fewer."""
    if first.dim == 2:
        return 10 if max(first.grid.counts) * first.degree > _LONG_FACE_NODES else 8
    if first.dim == 3:
        return 20 if mesh.cell.is_box and len(mesh) <= _FEW_BRICKS else 12
    return 0


def _few_periods(medium: Medium, first: Element) -> float | None:
    """A few periods teach as much as a layer that grows with the element."""
    if medium.period is None or first.size < _LARGE_IN_PERIODS * max(medium.period):
        return None
    return _PATCH_PERIODS * max(medium.period)


def _rounding_budget(config: Config, nodes: int) -> float:
    tolerances = (config.adapt and config.adapt.tolerance, config.upscale.tolerance)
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
