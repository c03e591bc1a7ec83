"""A coarse space of potentials or tractions, as each element sees it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from msfem_dolfinx.mesh.coarse import Element, Entity
from msfem_dolfinx.offline.data.lifting import vertex_values
from msfem_dolfinx.offline.data.robin import ambient_levels
from msfem_dolfinx.offline.modes.numbering import Numbering
from msfem_dolfinx.offline.modes.selection import Modes
from msfem_dolfinx.offline.modes.skeleton import Skeleton
from msfem_dolfinx.offline.reduce.records import Links
from msfem_dolfinx.problem.boundary_kinds import BoundaryKinds
from msfem_dolfinx.problem.loads import Load


@dataclass(frozen=True)
class Traces:
    """An element's modes and their `Links.anchors`. Each node has one of the `rows` of `table`.

    Attributes:
        spread: Takes (nodes, k) values on the Dirichlet parts to the faces beside them.
    """

    table: np.ndarray
    rows: np.ndarray
    constant: np.ndarray
    anchors: np.ndarray
    spread: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def values(self) -> np.ndarray:
        """(nodes, n)."""
        return self.table.take(self.rows, axis=0)

    def combined(self, coefficients: np.ndarray) -> np.ndarray:
        """(nodes, k) from (n, k)."""
        return (self.table @ coefficients).take(self.rows, axis=0)

    def shortfall(self, given: np.ndarray, values: np.ndarray) -> np.ndarray:
        """What the vertex functions lack of (nodes, loads) values on the (nodes, 1) given nodes."""
        if not given.any():
            return np.zeros_like(values)
        level = values[given.argmax()]
        interpolant = self.combined(self.anchors - self.constant[:, None] * level)
        lacking = given * (values - level - interpolant)
        return lacking if self.spread is None else np.where(given, lacking, self.spread(lacking))


@dataclass(frozen=True)
class LocalSkeleton:
    """The way to an element's `Traces`, which most elements of a repeating medium never go."""

    key: bytes
    traces: Callable[[], Traces]


@dataclass(frozen=True)
class CoarseSpace:
    """An element's columns are the modes of its `entities`, in that order.

    The potentials of an element with a Robin side end with one more: a vertex function that is 1
    behind the layer and 0 on the skeleton. The ambient value gives its coefficient.

    Attributes:
        skeleton: For potentials, their values on the coarse skeleton. None for tractions.
    """

    boundary: BoundaryKinds
    numbering: Numbering
    modes: Callable[[Entity], Modes]
    entities: Callable[[Element], Sequence[Entity]]
    skeleton: Skeleton | None = None

    def element_modes(self, element: Element) -> list[Modes]:
        return [self.modes(entity) for entity in self.entities(element)]

    def local_skeleton(
        self, element: Element, loads: Sequence[Load], sides: Sequence[int] | None = None
    ) -> LocalSkeleton:
        """On the given sides, or on the whole element."""
        skeleton = self.skeleton
        assert skeleton is not None

        def traces() -> Traces:
            if sides is None:
                rows = np.arange(len(table := skeleton.table(element)))
            else:
                table, rows = skeleton.on_sides(element, sides)
            if self._has_ambient(element):
                table = np.pad(table, ((0, 0), (0, 1)))
            spread = skeleton.spread(element, self.boundary.dirichlet)
            return Traces(table, rows, *self.anchors(element, loads), spread)

        return LocalSkeleton(skeleton.key(element, sides), traces)

    def _has_ambient(self, element: Element) -> bool:
        return self.skeleton is not None and bool(self.boundary.sides(element, "robin"))

    def links(self, element: Element, loads: Sequence[Load]) -> Links:
        dofs: list[int] = []
        surplus: list[bool] = []
        for entity in self.entities(element):
            found, first = self.modes(entity), self.numbering.first.get(entity.key)
            dofs += [-1] * len(found) if first is None else range(first, first + len(found))
            surplus += [False] * found.active + [True] * (len(found) - found.active)
        if self._has_ambient(element):
            dofs, surplus = [*dofs, -1], [*surplus, False]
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
            if self.skeleton and entity.has_constant:
                constant[row], anchors[row] = 1, vertex_values(self.boundary, entity, loads)
        if self._has_ambient(element):
            levels = ambient_levels(self.boundary, element, loads)
            return np.append(constant, 1.0), np.vstack([anchors, levels])
        return constant, anchors
