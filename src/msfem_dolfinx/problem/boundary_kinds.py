"""Which kind of condition holds on each part of the boundary."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from msfem_dolfinx.config import Field
from msfem_dolfinx.mesh.coarse import Element, Entity

type Kind = Literal["interior", "dirichlet", "neumann", "robin"]


@dataclass(frozen=True)
class Transfer:
    """The coefficient h of a Robin part.

    Attributes:
        largest: Above its values on the part, as the straight cells see them, and positive.
        vanishes: Whether it is zero on some of the part.
    """

    coefficient: Field
    largest: float
    vanishes: bool = False


@dataclass(frozen=True)
class BoundaryKinds:
    """The potential is given on the `dirichlet` parts, and Neumann data act on all others.

    The `robin` parts are among those others: their flux is g + h (ambient - u).

    Attributes:
        mean_zero: Whether it is a pure Neumann problem, whose solution is the one of mean zero.
        opaque_robin: Whether a Robin coefficient is an opaque callable. One that is zero at all
            its samples counts too, though its part is not among `robin`.
    """

    dirichlet: frozenset[str]
    robin: Mapping[str, Transfer] = field(default_factory=dict)
    mean_zero: bool = False
    opaque_robin: bool = False

    @property
    def anchors(self) -> frozenset[str]:
        """The parts that fix the level of the potential. Without any, it floats."""
        return self.dirichlet.union(self.robin)

    def dirichlet_part(self, entity: Entity) -> str | None:
        """The part that gives the potential on an entity, if any does."""
        return next((part for part in entity.parts if part in self.dirichlet), None)

    def sides(self, element: Element, kind: Kind) -> list[int]:
        """A side on an inner part without Dirichlet data is both "interior" and "neumann"."""
        if kind == "interior":
            faced = {face.side for face in element.faces}
            return [s for s, part in enumerate(element.side_parts) if part is None or s in faced]
        if kind == "robin":
            return [side for side, part in enumerate(element.side_parts) if part in self.robin]
        return [
            side
            for side, part in enumerate(element.side_parts)
            if part is not None and (part in self.dirichlet) == (kind == "dirichlet")
        ]

    def held_sides(self, element: Element) -> list[int]:
        """The sides on which the enriched space prescribes a trace."""
        return sorted(self.sides(element, "interior") + self.sides(element, "dirichlet"))
