"""The functions that sharpening adds on the reference voxel, and their exact integrals.

Each is f(x, y) g(z) for some axis z. The plain ones are products of polynomials and boundary
layers. A singular f is t^p - t along one edge of the square, from one of its corners, extended
harmonically. All are piecewise quadratic on one graded grid, so Gauss rules integrate them exactly.

    potentials   the plain ones, and each singular f times a hat or a bubble in z
    fluxes       curl(f g e_z), for every f, with Legendre polynomials g

In 2D there is only the axis z, and g = 1. A voxel's field is the gradient or the curl.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from itertools import product
from typing import Literal

import numpy as np

from msfem_dolfinx.sharpen.lines import extension, graded_line, orthonormal, plain_line

type Side = Literal["potential", "flux"]

_LANES = 16
_THICKEST_LAYER = 0.2
"""Polynomials follow a thicker boundary layer well enough."""


@dataclass(frozen=True)
class SpaceChoice:
    """A choice of functions.

    Attributes:
        exponents: The p of each singular function.
        layers: Of the graded grid. Small exponents need many.
        threshold: An edge gets singular functions if the products of the conductivities on its two
            diagonals differ by more than this factor. Equal products cause no singularity.
        complete: Whether 3D fluxes get all curls of that degree. The lowest half of them does most.
        serendipity: Whether 3D potentials do without the bubbles of faces and voxels, and singular
            functions without one degree along their edge. That saves most on the potential.
        degree: Of the polynomials.
        points: Of the Gauss rule along an axis, where there are no singular functions.
    """

    exponents: tuple[float, ...] = ()
    layers: int = 9
    threshold: float = 1.0
    complete: bool = False
    serendipity: bool = False
    degree: int = 2
    points: int = 6


@dataclass(frozen=True)
class Shape:
    """One function of a voxel.

    Attributes:
        plane, line: Nodal values of f and g on the graded grid.
        corner: Bit a is set if the vertex that carries its unknown is the upper one along a.
        family: Equal for the functions of neighbouring voxels that share this unknown.
        block: For a singular function, its axis and the degree of g.
    """

    axis: int
    plane: np.ndarray
    line: np.ndarray
    corner: int
    family: tuple[int, ...]
    block: tuple[int, int] | None = None


class CorrectionShapes:
    """The functions of one side, sorted by corner: the plain ones, then the singular ones.

    Args:
        stiffness: The typical energy of a unit difference along each axis of a voxel.

    Attributes:
        rows: Each function's row in the tables. Both kinds are padded to whole vectors.
    """

    def __init__(self, side: Side, enrichment: SpaceChoice, stiffness: tuple[float, ...]) -> None:
        self.side, self.enrichment, self.dim = side, enrichment, len(stiffness)
        self.line = graded_line(enrichment.layers)
        if not enrichment.exponents:
            self.line = plain_line(enrichment.degree, enrichment.points)
        axes = range(3) if self.dim == 3 else [2]
        self._stiffness, self._moments = stiffness, dict[int, np.ndarray]()
        found = [s for axis in axes for s in (*self._plain(axis), *self._singular(axis))]
        self.functions = sorted(found, key=lambda s: (bool(s.block), s.corner, s.family))
        plain = sum(s.block is None for s in found)
        self.plain_width = -(-plain // _LANES) * _LANES
        self.width = self.plain_width - (plain - len(found)) // _LANES * _LANES
        self.rows = np.concatenate(
            [np.arange(plain), self.plain_width + np.arange(len(found) - plain)]
        )

    def _lines(self, degree: int) -> list[tuple[np.ndarray, int, int]]:
        """Each g, with the end at which it is 1 and its order among those that have none."""
        t = self.line.nodes
        if self.dim == 2:
            return [(np.ones_like(t), 0, 0)]
        if self.side == "potential":
            return self.line.polynomials(degree)
        return [(g, 0, order) for order, g in enumerate(orthonormal(degree - 1, t).T)]

    def _factors(self, axis: int) -> list[tuple[np.ndarray, int, int]]:
        """The polynomials along an axis, and boundary layers if it is far weaker than another.

        A value on a face then fades as exp(-t / d), where d^2 is the ratio of the stiffnesses.
        """
        polynomials = self.line.polynomials(self.enrichment.degree)
        depth = (self._stiffness[axis] / max(self._stiffness)) ** 0.5
        if depth > _THICKEST_LAYER or not self.enrichment.exponents or self.enrichment.serendipity:
            return polynomials
        layer, order = self.line.boundary_layer(depth), self.enrichment.degree
        return [*polynomials, (layer, 0, order), (layer[::-1], 0, order + 1)]

    def _plain(self, axis: int) -> Iterator[Shape]:
        first, second = (a for a in range(3) if a != axis)
        degree, complete = self.enrichment.degree, self.enrichment.complete
        is_scalar = self.side == "potential" and self.dim == 3
        lines = self._factors(axis) if is_scalar else self._lines(degree)
        for (f, i, m), (e, j, n), (g, k, order) in product(
            self._factors(first), self._factors(second), lines
        ):
            bubbles = bool(m) + bool(n)
            if self.side == "potential" or self.dim == 2:
                needed = axis == 2 and not (
                    self.enrichment.serendipity and bubbles + bool(order) > 1
                )
            elif order:
                # The curls of the others are combinations of these.
                needed = complete and (bubbles == 1 or (bubbles == 2 and axis < 2 < degree))
            else:
                needed = complete or bubbles < 2
            if needed:
                corner = i << first | j << second | k << axis
                yield Shape(axis, np.outer(f, e), g, corner, (axis, order, m, n))

    def _singular(self, axis: int) -> Iterator[Shape]:
        plane_axes = [a for a in range(3) if a != axis]
        lines = self._lines(1 if self.enrichment.serendipity else 2)
        for (variant, power), turned in product(enumerate(self.enrichment.exponents), (0, 1)):
            along, across = plane_axes[:: 1 - 2 * turned]
            ratio = self._stiffness[along] / self._stiffness[across]
            at_origin = extension(self.enrichment.layers, power, ratio)
            for (g, k, order), end, edge in product(lines, (0, 1), (0, 1)):
                plane = at_origin[:: 1 - 2 * end, :: 1 - 2 * edge]
                corner = end << along | edge << across | k << axis
                family = axis, order, variant, turned, end
                yield Shape(axis, plane.T if turned else plane, g, corner, family, (axis, order))

    def _fields(self) -> list[list[_Products]]:
        """For each component of the field, the functions of each axis at the Gauss points.

        They are not kept, being a hundred times larger than the tables made from them.
        """
        fields: list[list[_Products]] = [[] for _ in range(self.dim)]
        for component, axis in product(range(self.dim), range(3)):
            chosen = [i for i, shape in enumerate(self.functions) if shape.axis == axis]
            if not chosen or (self.side == "flux" and component == axis):
                continue
            derived, sign = component, 1
            if self.side == "flux":
                derived, sign = 3 - component - axis, 1 if (axis - component) % 3 == 2 else -1
            first, second = (a for a in range(3) if a != axis)
            at_points = self.line.at_points
            planes = np.array([self.functions[i].plane for i in chosen])
            if derived == first:
                planes = at_points(at_points(planes.mT, True).mT, False)
            else:
                planes = at_points(at_points(planes, derived == second).mT, False).mT
            lines = np.array([self.functions[i].line for i in chosen])
            lines = sign * at_points(lines, derived == axis)
            fields[component].append(_Products(axis, self.rows[chosen], planes, lines))
        return fields

    @cached_property
    def products(self) -> np.ndarray:
        """(d, d, width, width) integrals of one component of a field times one of another."""
        table, fields = np.zeros((self.dim, self.dim, self.width, self.width)), self._fields()
        for a in range(self.dim):
            for b in range(a + 1):
                for left, right in product(fields[a], fields[b]):
                    table[a, b][np.ix_(left.rows, right.rows)] = left.integrals(right)
                table[b, a] = table[a, b].T
        return table

    @cached_property
    def values(self) -> np.ndarray:
        """(width, points^2 * 2) the fields of a plane at the Gauss points, weighted."""
        table = np.zeros((self.width, len(self.line.value) ** 2, 2))
        for component, (group,) in enumerate(self._fields()):
            signs = group.lines @ self.line.roots
            table[group.rows, :, component] = group.planes.reshape(len(signs), -1) * signs[:, None]
        return table.reshape(self.width, -1)

    def moments(self, degree: int) -> np.ndarray:
        """(width, d * (degree + 1)^d) integrals of the fields against Legendre polynomials."""
        if degree not in self._moments:
            self._moments[degree] = self._integrate_moments(degree)
        return self._moments[degree]

    def work_on_boxes(
        self, degree: int, boxes: Iterable[tuple[np.ndarray, np.ndarray]]
    ) -> Iterator[np.ndarray]:
        """For the spans and fields of each `VoxelParts`, their (n, f, width) products."""
        products = cache(self._fields)
        return (self._work_on(products(), degree, *own) for own in boxes)

    def _work_on(
        self, products: list[list[_Products]], degree: int, spans: np.ndarray, fields: np.ndarray
    ) -> np.ndarray:
        tests, rows, size = [], [], degree + 1
        for ends in spans.T:
            distinct, at = np.unique(ends, axis=0, return_inverse=True)
            tests.append(self.line.legendre_on(degree, distinct).reshape(len(distinct) * size, -1))
            rows.append(size * at[:, None] + np.arange(size))
        if self.dim == 2:
            tests, rows = [*tests, self.line.roots[None]], [*rows, np.zeros_like(rows[0][:, :1])]
        work = np.zeros((spans.shape[1], len(fields), self.width))
        fields = fields.swapaxes(0, 1).reshape(*work.shape[:2], self.dim, size, size, -1)
        for component, groups in enumerate(products):
            for group in groups:
                first, second = (a for a in range(3) if a != group.axis)
                planes = np.moveaxis(tests[first] @ group.planes @ tests[second].T, 0, 2)
                planes = planes[rows[first][:, :, None], rows[second][:, None]]
                lines = (tests[group.axis] @ group.lines.T)[rows[group.axis]]
                own = np.moveaxis(fields[:, :, component], 2 + group.axis, 4)
                work[:, :, group.rows] += np.einsum(
                    "nfabc,nabj,ncj->nfj", own, planes, lines, optimize=True
                )
        return work

    def _integrate_moments(self, degree: int) -> np.ndarray:
        tests = self.line.legendre(degree)
        table = np.zeros((self.width, self.dim, *[degree + 1] * 3))
        for component, groups in enumerate(self._fields()):
            for group in groups:
                planes, lines = tests @ group.planes @ tests.T, group.lines @ tests.T
                both = planes[..., None] * lines[:, None, None]
                table[group.rows, component] = np.moveaxis(both, 3, 1 + group.axis)
        return (table if self.dim == 3 else table[..., 0]).reshape(self.width, -1)


@dataclass(frozen=True)
class _Products:
    """Functions planes[i](x, y) lines[i](z) at the Gauss points, where z is `axis`."""

    axis: int
    rows: np.ndarray
    planes: np.ndarray
    lines: np.ndarray

    def integrals(self, other: _Products) -> np.ndarray:
        if self.axis == other.axis:
            mine, theirs = (g.planes.reshape(len(g.rows), -1) for g in (self, other))
            return (mine @ theirs.T) * (self.lines @ other.lines.T)
        return np.einsum("isj,jsi->ij", self._against(other), other._against(self))

    def _against(self, other: _Products) -> np.ndarray:
        """(n, points, m): the planes times the other's lines, integrated along those."""
        is_first = other.axis < 3 - self.axis - other.axis
        return (self.planes.transpose(0, 2, 1) if is_first else self.planes) @ other.lines.T


@lru_cache(maxsize=16)
def shapes(side: Side, enrichment: SpaceChoice, stiffness: tuple[float, ...]) -> CorrectionShapes:
    return CorrectionShapes(side, enrichment, stiffness)
