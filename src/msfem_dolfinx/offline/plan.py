"""Everything that decides an offline stage, apart from the loads. `defaults` makes one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from msfem_dolfinx.core.codec import stored_as
from msfem_dolfinx.fem.backends import SolverName
from msfem_dolfinx.media import Medium
from msfem_dolfinx.mesh.coarse import CoarseMesh, Element, Key
from msfem_dolfinx.mesh.groups.group import Group
from msfem_dolfinx.offline.cache.keys import digest
from msfem_dolfinx.problem.boundary_kinds import BoundaryKinds
from msfem_dolfinx.problem.loads import Load, source_terms

_LARGE_BRICK_NODES = 14  # along an edge; a thinner layer then spares a third of the patch
_GROUP_LAYER = {
    2: 0.25,
    3: 0.42,
}  # of its size. A ragged rim needs room to fade, whatever the modes.
_PARTS = ("boundary", "enrichment", "estimator", "numerics")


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
class Enrichment:
    """The modes of the faces.

    Attributes:
        modes, traction_modes: Per face, beyond the vertex functions and the net flux.
        added_modes: More of both, in some roots.
        surplus: Further modes per face that only the lower bound uses.
        thickness: Of the patches from which modes are learnt; None scales it with the element.
        layer_widths: If any, a patch has one layer of cells for each, going outward, which stands
            for so many fine cells. See `modes.surroundings`.
        edge_modes: Per edge in 3D; None takes as many as a face has along one direction.
        chequered: Whether only every other box solves a patch problem. Each face and edge
            between boxes still lies on one that does, as long as none is halved.
    """

    modes: int
    traction_modes: int
    added_modes: Mapping[Key, int] = field(default_factory=dict)
    surplus: int = 0
    thickness: float | None = None
    layer_widths: tuple[int, ...] = ()
    edge_modes: int | None = None
    chequered: bool = False

    def face_modes(self, element: Element) -> int:
        return self.modes + self.added_modes.get(element.root, 0)

    def face_tractions(self, element: Element) -> int:
        return 1 + self.traction_modes + self.added_modes.get(element.root, 0)

    def patch_thickness(self, element: Element, modes: int) -> float:
        """Few modes must be learnt well. With more, a thinner and cheaper layer does as much.

        A mode of n half waves along a face fades within 1/n of the element's size, hence the
        shares. A layer costs more in 3D, so it is thinner there.
        """
        if self.layer_widths:
            return len(self.layer_widths) * element.size / max(element.grid.counts)
        if self.thickness is not None:
            return self.thickness
        if isinstance(element, Group):
            return _GROUP_LAYER[element.dim] * element.size
        if is_large_brick(element):
            share, least = 2.4 / max(modes, 1), 0.12
        else:
            along_edge = modes ** (1 / max(element.dim - 1, 1))
            share, least = (2 if element.dim == 2 else 0.9) / max(along_edge, 1), 1 / 6
        return min(max(share, least), 0.5) * element.size


@dataclass(frozen=True)
class Estimator:
    """What the elements prepare for the estimates, beyond the upper bound.

    Attributes:
        eet: Whether tractions come from the element equilibration technique.
        composed_flux: The paper's degree-4 local solves.
        bubbles: The lower bound from bubbles of one degree more.
        split: The part of the bound that is due to the fine grids.
        trial_layer: If given, the paper's indicators, with patches that much wider.
    """

    eet: bool = False
    composed_flux: bool = False
    bubbles: bool = False
    split: bool = False
    trial_layer: float | None = None


@dataclass(frozen=True)
class Numerics:
    """How the local problems are solved, which changes results by rounding alone.

    Attributes:
        rounding_budget: The share of an element's energy that the native solver's faster but
            less accurate reduction may add to its squared error.
    """

    solver: SolverName
    rounding_budget: float = 0.0


@dataclass(frozen=True, eq=False)
class Probe:
    """Data that are concentrated in (n, 2, d) boxes. The faces nearby get a mode for them."""

    boxes: np.ndarray
    load: Load

    @cached_property
    def key(self) -> bytes:
        load = self.load
        data = [*source_terms(load.source), *load.neumann.values(), *load.dirichlet.values()]
        names = [*load.neumann, *load.dirichlet, *(getattr(datum, "key", None) for datum in data)]
        return digest(self.boxes, names)


@dataclass(frozen=True)
class Plan:
    """A discretisation.

    The enriched space is always built: it is the solution space unless `basis` is given, and
    otherwise serves the conforming reconstruction and the lower bound.
    """

    medium: Medium
    mesh: CoarseMesh
    boundary: BoundaryKinds
    basis: Basis | None
    enrichment: Enrichment
    estimator: Estimator
    numerics: Numerics
    probes: tuple[Probe, ...] = ()

    def has_patch(self, element: Element) -> bool:
        """Whether it proposes modes.

        A Robin part may be stiff for it and not for its neighbours, and a probe within it may lie
        in no other's patch.
        """
        if not self.enrichment.chequered or sum(element.root) % 2 == 0:
            return True
        if any(part in self.boundary.robin for part in element.side_parts):
            return True
        return any(element.meets(box) for probe in self.probes for box in probe.boxes)

    def settings(self) -> dict[str, Any]:
        """The basis, and the fields of the other parts that are plain data, by name."""
        parts = (vars(getattr(self, part)) for part in _PARTS)
        found = {name: own[name] for own in parts for name in own if name != "robin"}
        return {"basis": self.basis} | found

    def changed(self, **settings: Any) -> Plan:
        """With other values for its own fields, or for those of its parts."""
        for name in _PARTS:
            part = getattr(self, name)
            own = {key: settings.pop(key) for key in vars(part) if key in settings}
            settings[name] = replace(part, **own)
        return replace(self, **settings)


def is_large_brick(element: Element) -> bool:
    """Whether it is a 3D element whose patch, in particular, is costly."""
    return element.dim == 3 and max(element.grid.counts) * element.degree >= _LARGE_BRICK_NODES
