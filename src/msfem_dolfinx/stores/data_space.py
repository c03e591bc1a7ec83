"""The loads of a store: polynomial modes of each element's data.

An element's loads come in this order: the adjoints of the config's quantities, the source modes,
the modes of each Neumann or Robin side, those of the ambient value on each Robin side, and the
Dirichlet modes. The last span the Lagrange space on the element's root, so neighbours and hanging
children interpolate one continuous function.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial

import numpy as np

from msfem_dolfinx.mesh.coarse import Frame
from msfem_dolfinx.mesh.reference import ReferenceCell, lagrange_element
from msfem_dolfinx.offline.data.polynomials import DataMode, Orthonormal, orthonormal
from msfem_dolfinx.problem.loads import Load
from msfem_dolfinx.stores.geometry import ElementGeometry


@dataclass(frozen=True)
class DataSpace:
    """The polynomials of a store.

    Attributes:
        parts: The names of the boundary parts, sorted.
        adjoints: How many loads precede the modes.
        transfers: For each Robin part, a bound above its coefficient.
    """

    cell: ReferenceCell
    degree: int
    parts: tuple[str, ...]
    adjoints: int
    transfers: Mapping[str, float] = field(default_factory=dict)

    @property
    def sources(self) -> Orthonormal:
        return orthonormal(self.cell, self.degree)

    @property
    def fluxes(self) -> Orthonormal:
        return orthonormal(self.cell.side_cell, self.degree)

    @property
    def dirichlet_degree(self) -> int:
        return max(self.degree, 1)

    @cached_property
    def node_entities(self) -> np.ndarray:
        """For each Lagrange node on the cell's boundary, its row in `ElementGeometry.dirichlet`."""
        nodes = lagrange_element(self.cell, self.dirichlet_degree).entity_dofs
        counts = [len(nodes[dim][at]) for dim, at in self.cell.sub_entities]
        return np.repeat(np.arange(len(counts)), counts)

    def given_nodes(self, geometries: ElementGeometry) -> np.ndarray:
        """(..., boundary nodes) which have a Dirichlet mode."""
        return geometries.dirichlet.any(axis=-1)[..., self.node_entities]

    def neumann_slots(self, geometries: ElementGeometry) -> np.ndarray:
        """(elements, sides + 1) where each side's modes start, and then the ambient modes."""
        before = np.cumsum(np.pad(geometries.neumann >= 0, ((0, 0), (1, 0))), axis=1)
        return self.adjoints + len(self.sources) + len(self.fluxes) * before

    def is_robin(self, geometries: ElementGeometry) -> np.ndarray:
        """(..., sides)."""
        return np.isin(geometries.neumann, [self.parts.index(part) for part in self.transfers])

    def ambient_slots(self, geometries: ElementGeometry) -> np.ndarray:
        """(elements, sides + 1) where each side's ambient modes start, then the Dirichlet modes.

        An element's first is 1 on all its Robin sides, so that a large offset stays in that one.
        """
        before = np.cumsum(np.pad(self.is_robin(geometries), ((0, 0), (1, 0))), axis=1)
        return self.neumann_slots(geometries)[:, -1:] + len(self.fluxes) * before

    def dirichlet_starts(self, geometries: ElementGeometry) -> np.ndarray:
        """(elements,) where the Dirichlet modes start."""
        return self.ambient_slots(geometries)[:, -1]

    def load_counts(self, geometries: ElementGeometry) -> np.ndarray:
        """(elements,)."""
        return self.dirichlet_starts(geometries) + self.given_nodes(geometries).sum(axis=1)

    def dirichlet_weights(self, nodal: np.ndarray, given: np.ndarray) -> np.ndarray:
        """The modes' weights from the values at the given nodes; all are (elements, nodes).

        The modes are the constant, the other vertex functions, and the shape functions of the
        other nodes. A large offset, as of a pressure, thus never has to cancel between modes.
        """
        corners = len(self.cell.vertices)
        inner = self.cell.nodes(self.dirichlet_degree)[corners : nodal.shape[1]]
        first = np.arange(len(nodal)), given.argmax(axis=1)
        weights = np.where(given, nodal - nodal[first][:, None], 0)
        if len(inner):
            weights[:, corners:] -= weights[:, :corners] @ self.cell.shape_values(1, inner).T
        weights[first] = nodal[first]
        return weights

    def modes(self, geometry: ElementGeometry) -> list[Load]:
        """One element's loads, after the adjoints."""
        frame = Frame(geometry.origin, geometry.axes)
        sources = orthonormal_modes("source", self.sources, frame)
        sides, robin = (
            np.flatnonzero(geometry.neumann >= 0),
            np.flatnonzero(self.is_robin(geometry)),
        )
        neumann = [Load(neumann=data) for data in self._on_sides(geometry, frame, sides)]
        ambient = [Load(ambient=data) for data in self._on_sides(geometry, frame, robin)]
        if ambient:
            ambient[0] = Load(ambient={self.parts[at]: ONE for at in geometry.neumann[robin]})
        return [*map(Load, sources), *neumann, *ambient, *self._dirichlet(geometry)]

    def _on_sides(
        self, geometry: ElementGeometry, frame: Frame, sides: np.ndarray
    ) -> Iterator[dict[str, DataMode]]:
        for side in sides.tolist():
            on_side = frame.sub_frame(self.cell, (self.cell.dim - 1, side))
            alike = np.flatnonzero(geometry.neumann == geometry.neumann[side]).tolist()
            for mode in orthonormal_modes(f"side {side}", self.fluxes, on_side):
                values = partial(_on_one_side, mode, self.cell, frame, alike, side)
                own = mode if len(alike) == 1 else DataMode(mode.key, mode.degree, values)
                yield {self.parts[geometry.neumann[side]]: own}

    def _dirichlet(self, geometry: ElementGeometry) -> Iterator[Load]:
        nodes = np.flatnonzero(self.given_nodes(geometry)).tolist()
        if not nodes:
            return
        root = Frame(geometry.root_origin, geometry.root_axes)
        place = np.round(
            root.invert(Frame(geometry.origin, geometry.axes).map(self.cell.vertices)), 11
        )
        parts = [self.parts[at] for at in np.flatnonzero(geometry.dirichlet.any(axis=0))]
        yield Load(dirichlet=dict.fromkeys(parts, ONE))
        for node in nodes[1:]:
            degree = 1 if node < len(self.cell.vertices) else self.dirichlet_degree
            key = f"node {node} of degree {degree} at {(place + 0.0).tolist()}"
            mode = DataMode(key, degree, partial(_shape_function, self.cell, degree, node, root))
            yield Load(dirichlet=dict.fromkeys(parts, mode))


ONE = DataMode("one", 0, lambda points: np.ones(len(points)), 1.0)


def orthonormal_modes(name: str, basis: Orthonormal, frame: Frame) -> list[DataMode]:
    inverse = cache(lambda: np.linalg.pinv(frame.axes))

    def values(number: int, points: np.ndarray) -> np.ndarray:
        # With the points along the rows, NumPy's inner loops are long.
        offsets = np.subtract(points.T, frame.origin[:, None], order="C")
        return basis.one(number, (inverse() @ offsets).T)

    return [
        DataMode(f"{name} {power}", sum(power), partial(values, at), None if at else 1.0)
        for at, power in enumerate(basis.powers)
    ]


def _on_one_side(
    mode: DataMode,
    cell: ReferenceCell,
    frame: Frame,
    sides: Sequence[int],
    side: int,
    points: np.ndarray,
) -> np.ndarray:
    """A load has one datum per part, and a part may hold several sides of an element."""
    shares = cell.shape_values(1, frame.invert(points))
    nearness = [shares[:, cell.entities[cell.dim - 1][at]].sum(axis=1) for at in sides]
    return mode(points) * (np.argmax(nearness, axis=0) == sides.index(side))


def _shape_function(
    cell: ReferenceCell, degree: int, node: int, frame: Frame, points: np.ndarray
) -> np.ndarray:
    return cell.shape_values(degree, frame.invert(points))[:, node]
