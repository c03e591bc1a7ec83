"""A datum that differs from cell to cell of a user's mesh."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import basix
import numpy as np
from numpy.typing import ArrayLike

from msfem_dolfinx.config import Expression, Field
from msfem_dolfinx.formula.intervals import enclose, grain, inset
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.reference import ReferenceCell


@dataclass(frozen=True, eq=False)
class CellTerm:
    """A polynomial on each cell, times a formula if there is a `factor`.

    Attributes:
        nodal: (cells, nodes) its values at `nodes_of` the degree.
        sides: (cells, vertices) if it lies on facets only: which, by the opposite vertex.
    """

    degree: int
    nodal: np.ndarray
    sides: np.ndarray | None = None
    factor: Field | None = None


class CellData(Field):
    """A sum of terms on simplices. Its `degree` is that on each of them, and it has no `formula`.

    It is known on a rank's held cells, and fine cells and facets find theirs by their `parents`.
    A trace instead has, on all ranks, a cell for each facet of a part: that `opposite` a vertex.
    """

    def __init__(
        self,
        cells: Cells,
        terms: Sequence[CellTerm],
        key: str,
        axes: tuple[str, ...],
        where: str,
        opposite: np.ndarray | None = None,
    ) -> None:
        super().__init__(Expression(self, "<Function>"), axes, where)
        self.cells, self.terms, self.key, self.opposite = cells, terms, key, opposite
        if not any(term.factor for term in terms):
            self.degree = max(term.degree for term in terms)

    def __call__(self, points: ArrayLike) -> np.ndarray:
        """Where cells meet, it is the value in any of them."""
        points = self._as_points(points)
        return self.at(self.locate(points), points)

    def at(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(n,) the values of those cells' terms at (n, d) points."""
        return sum(
            self._polynomial(term, rows, points[:, None])[:, 0]
            * (term.factor(points) if term.factor else 1)
            for term in self.terms
        ) + np.zeros(len(rows))

    def polynomial(self, term: CellTerm, cells: Cells, points: np.ndarray) -> np.ndarray:
        """(cells, n or 1) a term without its factor, at reference points of cells or facets."""
        rows = cells.parents if self.opposite is None else self.locate(cells.centres)
        assert rows is not None
        if not term.degree and term.sides is None:
            return term.nodal[rows]
        return self._polynomial(term, rows, cells.map(points))

    def polynomial_range(self, term: CellTerm, cells: Cells) -> np.ndarray:
        """(2, cells) from its coefficients in Bernstein's basis, which sums to 1."""
        degree = term.degree * bool(cells.cell.dim)
        values = self.polynomial(term, cells, nodes_of(cells.cell, degree))
        if degree > 1:  # less one value, so that a constant stays exact
            values = values[:, :1] + (values - values[:, :1]) @ _to_bernstein(cells.cell, degree)
        return np.array([values.min(axis=1), values.max(axis=1)])

    def ranges(self, cells: Cells, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """(2, cells) bounds on its values, with its factors in boxes of (cells, d) corners."""
        found = np.zeros((2, len(cells)))
        for term in self.terms:
            ends = self.polynomial_range(term, cells)
            if term.factor and term.factor.formula:
                factors = enclose(term.factor.formula.programs[0], *inset(lower, upper))
                products = ends[:, None] * np.where(ends[:, None] == 0, 0, np.array(factors))
                ends = np.array([products.min(axis=(0, 1)), products.max(axis=(0, 1))])
            found += ends
        return found

    def barycentric(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """(rows, n, vertices) of (rows, n, d) points."""
        cells = self.cells[rows]
        local = (points - cells.origins[:, None]) @ np.linalg.inv(cells.jacobians).mT
        return np.concatenate([1 - local.sum(axis=2, keepdims=True), local], axis=2)

    def sides_at(self, rows: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """The vertex opposite the side of each cell on which one of (rows, d) points lies."""
        return self.barycentric(rows, centres[:, None])[:, 0].argmin(axis=1)

    def locate(self, points: np.ndarray) -> np.ndarray:
        """The cells, or the facets of a trace, that hold (n, d) points, or else come nearest."""
        rows, pending, count = np.zeros(len(points), dtype=np.int64), np.arange(len(points)), 1
        slack = 64 * self.grain.max()
        while len(pending):
            count = min(4 * count, len(self.cells))
            near = self._tree.query(points[pending], count)[1].ravel()
            weights = self.barycentric(near, points[pending].repeat(count, axis=0)[:, None])[:, 0]
            misses = -weights.min(axis=1)
            if self.opposite is not None:
                misses = np.maximum(misses, weights[np.arange(len(near)), self.opposite[near]])
            best = misses.reshape(-1, count).argmin(axis=1) + count * np.arange(len(pending))
            rows[pending] = near[best]
            is_outside = misses[best] * self.cells[near[best]].diameters > slack
            pending = pending[is_outside & (count < len(self.cells))]
        return rows

    @cached_property
    def grain(self) -> np.ndarray:
        """(d,) how far rounding may move a point."""
        return grain(*self.cells.bounding_boxes()).max(axis=0)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree  # slow to import

        return KDTree(self.cells.centres, balanced_tree=False, compact_nodes=False)

    def _polynomial(self, term: CellTerm, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        values = term.nodal[rows, :1]
        if term.degree:  # less one value, so that a large offset costs no digits
            local = self.barycentric(rows, points)[:, :, 1:].reshape(-1, points.shape[2])
            shapes = self.cells.cell.shape_values(term.degree, local)
            shapes = shapes.reshape(*points.shape[:2], term.nodal.shape[1])
            values = values + np.einsum("cpn,cn->cp", shapes, term.nodal[rows] - values)
        if term.sides is None:
            return values
        return values * term.sides[rows, self.sides_at(rows, points.mean(axis=1)), None]


def nodes_of(cell: ReferenceCell, degree: int) -> np.ndarray:
    return cell.nodes(degree) if degree else cell.vertices.mean(axis=0, keepdims=True)


@cache
def _to_bernstein(cell: ReferenceCell, degree: int) -> np.ndarray:
    kind = basix.PolynomialType.bernstein
    return np.linalg.inv(
        basix.tabulate_polynomials(kind, cell.basix_type, degree, cell.nodes(degree))
    )
