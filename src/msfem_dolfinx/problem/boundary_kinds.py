"""Which kind of condition holds on each part of the boundary."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from msfem_dolfinx.mesh.coarse import Element, Entity


@dataclass(frozen=True)
class BoundaryKinds:
    """The potential is given on the `dirichlet` parts, and the normal flux on all others."""

    dirichlet: frozenset[str]

    def dirichlet_part(self, entity: Entity) -> str | None:
        """The part that gives the potential on an entity, if any does."""
        return next((part for part in entity.parts if part in self.dirichlet), None)

    def sides(
        self, element: Element, kind: Literal["interior", "dirichlet", "neumann"]
    ) -> list[int]:
        kinds = (
            "interior" if part is None else "dirichlet" if part in self.dirichlet else "neumann"
            for part in element.side_parts
        )
        return [side for side, found in enumerate(kinds) if found == kind]

    def held_sides(self, element: Element) -> list[int]:
        """The sides on which the enriched space prescribes a trace."""
        return sorted(self.sides(element, "interior") + self.sides(element, "dirichlet"))
