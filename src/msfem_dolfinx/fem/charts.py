"""Curved cells in the form that proved quadrature takes: many at once, under one formula.

A point of a chart has a cell's reference coordinates, and then the numbers that make up its map F.
Those are constant on the cell, so it is a flat simplex in a space of many axes. A formula composed
with F is one formula on those axes, whose jumps and singularities are treated like any other's.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import combinations

import numpy as np

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.fem.tensor_balls import determinant
from msfem_dolfinx.formula.branches import Piecewise
from msfem_dolfinx.formula.derivatives import derivative
from msfem_dolfinx.formula.rewriting import rewritten
from msfem_dolfinx.formula.tree import AXES, MAX_DEPTH, Node, apply, chain, coordinate, number
from msfem_dolfinx.media import bernstein
from msfem_dolfinx.media.bends import Bends
from msfem_dolfinx.mesh.fine import Cells

# The reference coordinates are raised by an offset, so that they round no finer than x does.
_OFFSET, _ROW, _SCALE, _TERMS = range(4)  # the axes that follow them
_DEEPEST = MAX_DEPTH - 40


@dataclass(frozen=True, eq=False)
class Chart:
    """Straight cells or facets, with the `shifts` and `densities` of `Bends` on them."""

    straight: Cells
    shifts: np.ndarray
    order: int
    densities: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> Chart:
        return Chart(self.straight[chosen], self.shifts[chosen], self.order, self.densities[chosen])

    @cached_property
    def cells(self) -> Cells:
        """The same cells, on its `axes`."""
        straight, (count, _, space), dim = self.straight, self.shifts.shape, self.straight.cell.dim
        terms = bernstein.to_monomials(dim, self.order) @ self.shifts
        powers = bernstein.exponents(dim, self.order)[:, 1:]
        terms[:, 0] += straight.origins
        terms[:, np.flatnonzero(powers.sum(axis=1) == 1)[::-1]] += straight.jacobians.mT
        far = np.abs(straight.origins).max(axis=1) / straight.diameters
        offsets = 2 ** np.ceil(np.log2(2 * far + 1))
        scales = straight.cell.volume / straight.measures
        if dim == space:
            scales = scales * np.sign(np.linalg.det(straight.jacobians))
        origins = [*[offsets] * (dim + 1), np.arange(count), scales, terms.reshape(count, -1)]
        return Cells(straight.cell, np.column_stack(origins), np.eye(len(self.axes), dim)[None])

    @property
    def axes(self) -> tuple[str, ...]:
        return _map(*self._kind)[0]

    def composed(self, formulas: Piecewise, where: str) -> Piecewise:
        """With F. `where` starts the message if they are nested too deeply for that."""
        if max(root.depth for root in formulas.roots) > _DEEPEST:
            raise InputError(f"{where}: on curved cells, it may nest {_DEEPEST} operations at most")
        return _composed(formulas, *self._kind)

    @property
    def ratio(self) -> Node:
        """Of the measures, after F and before. On cells it is det J."""
        return _ratio(*self._kind).roots[0]

    def ratios(self, points: np.ndarray) -> np.ndarray:
        """(n,) its values at (n, axes) points."""
        return _ratio(*self._kind).programs[0].evaluate(points)

    def rows(self, points: np.ndarray) -> np.ndarray:
        """The cells of (n, axes) points."""
        return np.rint(points[:, self.straight.cell.dim + _ROW]).astype(np.int64)

    def reference(self, points: np.ndarray) -> np.ndarray:
        """(n, dim) their reference coordinates."""
        dim = self.straight.cell.dim
        return points[:, :dim] - points[:, dim + _OFFSET, None]

    def places(self, points: np.ndarray) -> np.ndarray:
        """(n, d) where they lie in the curved domain."""
        return _places(*self._kind).evaluate(points)

    def before(self, points: np.ndarray) -> np.ndarray:
        """(n, d) where they lie in the straight one."""
        cells = self.straight[self.rows(points)]
        return cells.origins + (cells.jacobians @ self.reference(points)[:, :, None])[:, :, 0]

    @property
    def _kind(self) -> tuple[int, int, int]:
        return self.straight.cell.dim, self.shifts.shape[2], self.order


def split(bends: Bends, cells: Cells) -> tuple[np.ndarray, np.ndarray, Chart]:
    """The positions of the cells that stay straight, those of the others, and their chart."""
    at, rows, shifts = bends.on(cells.map(cells.cell.vertices))
    chart = Chart(cells[at], shifts, bends.order, bends.densities[rows])
    return np.delete(np.arange(len(cells)), at), at, chart


def true_points(bends: Bends | None, points: np.ndarray) -> np.ndarray:
    return points if bends is None else bends.map(points)


def straight_points(bends: Bends | None, points: np.ndarray) -> np.ndarray:
    """The inverse of `true_points`; it may be NaN outside the domain."""
    return points if bends is None else bends.invert(points)


def straight_box(bends: Bends | None, box: np.ndarray) -> np.ndarray:
    """One that holds all of the straight mesh that lies in a (2, d) box of the curved domain."""
    return box if bends is None else bends.around(box)


def true_boxes(bends: Bends | None, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """`Cells.bounding_boxes`, in the curved domain."""
    if bends is None:
        return cells.bounding_boxes()
    lower, upper = bends.boxes(cells.map(cells.cell.vertices))
    return lower, upper


@cache
def _map(dim: int, space: int, order: int) -> tuple[tuple[str, ...], tuple[Node, ...]]:
    """The axes, and the components of F. To a derivative and a degree, its terms are numbers."""
    powers = bernstein.exponents(dim, order)[:, 1:].tolist()
    names = [f"c{at}" for at in range(_TERMS + len(powers) * space)]
    constants = [Node(name, name) for name in names]
    local = [apply("sub", coordinate(axis), constants[_OFFSET]) for axis in AXES[:dim]]
    components = []
    for axis in range(space):
        terms = []
        for term, own in zip(constants[_TERMS + axis :: space], powers, strict=True):
            pairs = zip(local, own, strict=True)
            factors = [x if n == 1 else apply("pow", x, number(n)) for x, n in pairs if n]
            terms.append(chain("mul", [*factors, term]))
        components.append(chain("add", terms[::-1]))  # the large constant last
    return (*AXES[:dim], *names), tuple(components)


@cache
def _places(dim: int, space: int, order: int) -> Piecewise:
    axes, components = _map(dim, space, order)
    return Piecewise(components, axes)


@lru_cache(maxsize=256)
def _composed(formulas: Piecewise, dim: int, space: int, order: int) -> Piecewise:
    axes, components = _map(dim, space, order)
    swaps = dict(zip(map(coordinate, formulas.axes), components, strict=True))
    return Piecewise(rewritten(formulas.roots, swaps=swaps), axes)


@cache
def _ratio(dim: int, space: int, order: int) -> Piecewise:
    """By the minors of the tangents."""
    axes, components = _map(dim, space, order)
    tangents = [[derivative(component, axis) for axis in axes[:dim]] for component in components]
    scale = Node(axes[dim + _SCALE], axes[dim + _SCALE])
    minors = [apply("mul", scale, determinant(list(rows))) for rows in combinations(tangents, dim)]
    squares = chain("add", [apply("pow", minor, number(2)) for minor in minors])
    return Piecewise((minors[0] if dim == space else apply("sqrt", squares),), axes)
