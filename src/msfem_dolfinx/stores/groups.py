"""A store whose elements are groups: where each lies, and the modes of its data.

A group's source modes are the polynomials on its bounding box. The modes of each kind of boundary
datum are the affine functions on each part. As in `data_space`, the adjoints come first, and then
the modes of the source, the Neumann data, the ambient values and the Dirichlet data.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from msfem_dolfinx.mesh.coarse import Element, Frame
from msfem_dolfinx.mesh.reference import BOX_CELLS, reference_cell
from msfem_dolfinx.offline.data.constants import mean_spread
from msfem_dolfinx.offline.data.polynomials import DataMode, Orthonormal, orthonormal
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.problem.integrals import part_facets
from msfem_dolfinx.problem.loads import Load
from msfem_dolfinx.stores.data_space import ONE, DataSpace, orthonormal_modes

KINDS = ("neumann", "ambient", "dirichlet")


@dataclass(frozen=True)
class GroupGeometry:
    """One group, or a stack of them. Parts are numbered in the order of their names.

    Attributes:
        origin, widths: (d,) its bounding box.
        volume, spread: () the second is its `mean_spread`.
        touches: (`KINDS`, parts) which parts give it data of each kind.
        moments: (parts, d + 1) the integrals of the affine modes over its facets there.
        probes, marks: (n, d) points on the Dirichlet parts, and (n, parts) on which.
    """

    origin: np.ndarray
    widths: np.ndarray
    volume: np.ndarray
    spread: np.ndarray
    touches: np.ndarray
    moments: np.ndarray
    probes: np.ndarray
    marks: np.ndarray


def group_geometry(plan: Plan, element: Element) -> GroupGeometry:
    parts, boundary, (low, high) = sorted(plan.mesh.parts), plan.boundary, element.box
    held = {part for entity in element.holders.values() for part in entity.parts}
    own = set(element.side_parts)
    touched = own - boundary.dirichlet, own.intersection(boundary.robin), held & boundary.dirichlet
    moments = np.zeros((len(parts), element.dim + 1))
    for at, part in enumerate(parts):
        for facets in part_facets(plan.medium, element, part):
            moments[at] += facets.measures @ affine_modes(low, high - low, facets.centres)
    probes, marks = [], []
    for entity in element.boundary_entities():
        if any(on := [part in entity.parts and part in boundary.dirichlet for part in parts]):
            probes += [*entity.frame.map(entity.cell.vertices)]
            marks += [on] * len(entity.cell.vertices)
    return GroupGeometry(
        low,
        high - low,
        np.array(element.cells.measures.sum()),
        np.array(mean_spread(element)),
        np.array([[part in own for part in parts] for own in touched]),
        moments,
        np.reshape(probes, (-1, element.dim)),
        np.reshape(marks, (-1, len(parts))).astype(bool),
    )


def affine_modes(origin: np.ndarray, widths: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(n, d + 1) at (n, d) points: 1, and the coordinates that go from -1/2 to 1/2 in a box."""
    return np.column_stack([np.ones(len(points)), (points - origin) / widths - 0.5])


class GroupSpace(DataSpace):
    """Of each kind the first mode is 1 on all parts, so that a large offset stays in that one."""

    @property
    def sources(self) -> Orthonormal:
        return orthonormal(reference_cell(BOX_CELLS[self.cell.dim]), self.degree)

    @property
    def dirichlet_degree(self) -> int:
        return 1

    def starts(self, geometries: Any) -> np.ndarray:
        """(elements, `KINDS` x parts + 1) where the modes of each kind and part start."""
        touches = geometries.touches.reshape(-1, len(KINDS) * len(self.parts))
        before = np.cumsum(np.pad(touches, ((0, 0), (1, 0))), axis=1)
        return self.adjoints + len(self.sources) + (self.cell.dim + 1) * before

    def dirichlet_starts(self, geometries: Any) -> np.ndarray:
        return self.starts(geometries)[:, KINDS.index("dirichlet") * len(self.parts)]

    def load_counts(self, geometries: Any) -> np.ndarray:
        return self.starts(geometries)[:, -1]

    def modes(self, geometry: Any) -> list[Load]:
        frame = Frame(geometry.origin, np.diag(geometry.widths))
        sources = orthonormal_modes("source", self.sources, frame)
        return [*map(Load, sources), *self._on_parts(geometry)]

    def _on_parts(self, geometry: GroupGeometry) -> Iterator[Load]:
        def slope(axis: int, points: np.ndarray) -> np.ndarray:
            return affine_modes(geometry.origin, geometry.widths, points)[:, 1 + axis]

        slopes = [DataMode(f"slope {at}", 1, partial(slope, at)) for at in range(self.cell.dim)]
        for kind, touches in zip(KINDS, geometry.touches, strict=True):
            parts = [self.parts[at] for at in np.flatnonzero(touches)]
            for part in parts:
                ones = dict.fromkeys(parts if part == parts[0] else [part], ONE)
                given: list[Any] = [ones, *({part: own} for own in slopes)]
                yield from (Load(**{kind: data}) for data in given)
