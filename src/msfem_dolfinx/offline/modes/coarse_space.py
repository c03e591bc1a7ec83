"""A coarse space of potentials or tractions, as each element sees it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from msfem_dolfinx.mesh.coarse import Element, Entity
from msfem_dolfinx.offline.data.lifting import vertex_values
from msfem_dolfinx.offline.modes.numbering import Numbering
from msfem_dolfinx.offline.modes.selection import Modes
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.offline.reduce.records import Links
from msfem_dolfinx.problem.loads import Load


@dataclass(frozen=True)
class CoarseSpace:
    """An element's columns are the modes of its `entities`, in that order.

    Attributes:
        nodal: Whether the unknown of a vertex is a potential, to which the loads add.
    """

    plan: Plan
    numbering: Numbering
    modes: Callable[[Entity], Modes]
    entities: Callable[[Element], Sequence[Entity]]
    nodal: bool = True

    def element_modes(self, element: Element) -> list[Modes]:
        return [self.modes(entity) for entity in self.entities(element)]

    def links(self, element: Element, loads: Sequence[Load]) -> Links:
        dofs: list[int] = []
        surplus: list[bool] = []
        for entity in self.entities(element):
            found, first = self.modes(entity), self.numbering.first.get(entity.key)
            dofs += [-1] * len(found) if first is None else range(first, first + len(found))
            surplus += [False] * found.active + [True] * (len(found) - found.active)
        return Links(
            np.array(dofs, dtype=np.int64),
            np.array(surplus, dtype=np.float64),
            self.anchors(element, loads)[1],
            np.array(self.numbering.owned[element.index]),
        )

    def anchors(self, element: Element, loads: Sequence[Load]) -> tuple[np.ndarray, np.ndarray]:
        """(n,) which columns are vertex functions, and (n, loads) what the loads add to them."""
        entities = self.entities(element)
        starts = np.cumsum([0, *(len(self.modes(entity)) for entity in entities)])
        constant, anchors = np.zeros(starts[-1]), np.zeros((starts[-1], len(loads)))
        for row, entity in zip(starts, entities, strict=False):
            if self.nodal and not entity.dim:
                constant[row], anchors[row] = 1, vertex_values(self.plan, entity, loads)
        return constant, anchors
