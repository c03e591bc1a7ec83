"""Reference cells, with their quadrature rules and polynomial bases."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cache, cached_property

import basix
import numpy as np

type SubEntity = tuple[int, int]
"""A vertex, edge or facet of a cell: its dimension and its local number in Basix order."""

BOX_CELLS = ("point", "interval", "quadrilateral", "hexahedron")
SIMPLEX_CELLS = ("point", "interval", "triangle", "tetrahedron")


@dataclass(frozen=True, eq=False)
class ReferenceCell:
    """The unit box or simplex.

    Attributes:
        vertices: (vertices, dim) coordinates.
        entities: The vertex numbers of each sub-entity, by dimension.
    """

    name: str
    vertices: np.ndarray
    entities: list[list[list[int]]]

    @cached_property
    def dim(self) -> int:
        return self.vertices.shape[1]

    @cached_property
    def is_box(self) -> bool:
        return self.name in BOX_CELLS

    @cached_property
    def basix_type(self) -> basix.CellType:
        return basix.CellType[self.name]

    @cached_property
    def volume(self) -> float:
        return basix.cell.volume(self.basix_type) if self.dim else 1.0

    @cached_property
    def axis_vertices(self) -> list[int]:
        """The vertex at the end of each coordinate axis."""
        return [2**axis if self.is_box else axis + 1 for axis in range(self.dim)]

    @cached_property
    def edge_vectors(self) -> np.ndarray:
        """(edges, dim) from the start of each edge to its end."""
        return np.diff(self.vertices[self.entities[1]], axis=1)[:, 0]

    @cached_property
    def sub_entities(self) -> list[SubEntity]:
        """All but the cell itself, the vertices first."""
        return [(dim, at) for dim in range(self.dim) for at in range(len(self.entities[dim]))]

    @cached_property
    def side_count(self) -> int:
        return len(self.entities[self.dim - 1]) if self.dim else 0

    @cached_property
    def side_cell(self) -> ReferenceCell:
        return self.sub_cell(self.dim - 1)

    def sub_cell(self, dim: int) -> ReferenceCell:
        return reference_cell((BOX_CELLS if self.is_box else SIMPLEX_CELLS)[dim])

    def embed(self, entity: SubEntity, points: np.ndarray) -> np.ndarray:
        """Map (n, entity dimension) points on a sub-entity to (n, dim) points of the cell."""
        corners = self.vertices[self.entities[entity[0]][entity[1]]]
        return corners[0] + points @ (corners[self.sub_cell(entity[0]).axis_vertices] - corners[0])

    def holds(self, entity: SubEntity, points: np.ndarray) -> np.ndarray:
        """Which of (n, dim) points lie in the closure of a sub-entity."""
        vertices = self.entities[entity[0]][entity[1]]
        return self.shape_values(1, points)[:, vertices].sum(axis=1) > 1 - 1e-11

    def nodes(self, degree: int) -> np.ndarray:
        """(nodes, dim) points of the Lagrange element."""
        return lagrange_element(self, degree).points if self.dim else self.vertices

    def shape_values(self, degree: int, points: np.ndarray) -> np.ndarray:
        """(points, nodes) values of the Lagrange shape functions."""
        if not self.dim:
            return np.ones((len(points), 1))
        return lagrange_element(self, degree).tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]

    def shape_gradients(self, degree: int, points: np.ndarray) -> np.ndarray:
        """(points, dim, nodes) gradients of the Lagrange shape functions."""
        table = lagrange_element(self, degree).tabulate(1, np.ascontiguousarray(points))
        return table[1:, :, :, 0].transpose(1, 0, 2)

    def orthonormal(self, degree: int, points: np.ndarray) -> np.ndarray:
        """(points, polynomials) values of a basis with mean square 1; the first is constant."""
        if not self.dim:
            return np.ones((len(points), 1))
        table = basix.tabulate_polynomials(
            basix.PolynomialType.legendre, self.basix_type, degree, np.ascontiguousarray(points)
        )
        return table.T * np.sqrt(self.volume)

    def blend(
        self, entities: Collection[SubEntity], points: np.ndarray
    ) -> list[tuple[SubEntity, np.ndarray, np.ndarray]]:
        """Transfinite interpolation from a closed set of sub-entities to (n, dim) points.

        Returns terms (entity, weights, feet). The sum of `weights * f(feet)` equals f on the
        entities, and on any other side it depends only on the entities of that side, so the
        interpolants of neighbouring cells agree.
        """
        vertex_weights = self.shape_values(1, points)
        spans = {entity: set(self.entities[entity[0]][entity[1]]) for entity in entities}
        terms = []
        for entity, span in spans.items():
            sign = sum((-1) ** (other[0] - entity[0]) for other in spans if span <= spans[other])
            if sign:
                shares = np.maximum(vertex_weights[:, sorted(span)], 1e-100)
                weights = shares.sum(axis=1)
                feet = shares @ self.vertices[sorted(span)] / weights[:, None]
                terms.append((entity, sign * weights, feet))
        return terms


@cache
def reference_cell(name: str) -> ReferenceCell:
    if name == "point":
        return ReferenceCell(name, np.zeros((1, 0)), [[[0]]])
    cell_type = basix.CellType[name]
    return ReferenceCell(name, np.array(basix.geometry(cell_type)), basix.topology(cell_type))


@cache
def lagrange_element(cell: ReferenceCell, degree: int) -> basix.finite_element.FiniteElement:
    # Equispaced nodes are ill-conditioned at the high degrees that only resolve boundary data.
    variant = basix.LagrangeVariant.equispaced if degree <= 4 else basix.LagrangeVariant.gll_warped
    return basix.create_element(basix.ElementFamily.P, cell.basix_type, degree, variant)


@cache
def quadrature(cell: ReferenceCell, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """(n, dim) points and positive weights that sum to 1, exact to `degree` (per axis on boxes)."""
    if not cell.dim:
        return cell.vertices, np.ones(1)
    points, weights = map(np.asarray, basix.make_quadrature(cell.basix_type, degree))
    if weights.min() <= 0:
        rule = basix.make_quadrature(cell.basix_type, degree, basix.QuadratureType.gauss_jacobi)
        points, weights = map(np.asarray, rule)
    return points, weights / cell.volume
