"""The functions that sharpening adds on the reference voxel, and the tables of their integrals.

A potential's field is its gradient. A flux is the curl of a stream function times e_z, for some
axis z, which in 2D is always the third. There are three kinds:

    plain       products of polynomials and boundary layers; for fluxes also those of the faces
    singular    at an edge, with an exponent that suits any mild one, times a polynomial along it
    contact     at an edge with its own small exponent, and the parts of the hat that they cancel
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache
from itertools import product
from typing import Literal

import numpy as np

from msfem_dolfinx.sharpen.lines import HAT, Factor
from msfem_dolfinx.sharpen.series import ZERO, Functions, Series
from msfem_dolfinx.sharpen.singular import Levels, corner_series, edge_series

type Side = Literal["potential", "flux"]
type _Line = tuple[Factor, int, int]
"""A factor, the end at which it is 1, and its order among those that have none."""

_LANES = 16
_THICKEST_LAYER = 0.2
"""Polynomials follow a thicker boundary layer well enough."""
_ONE = Factor("legendre")
HATS = (2, 0, 0, 0)
"""The family of a potential's hat functions."""
FACE = 3
"""The first entry of the family of a face's net flux. The second is the axis across it."""


@dataclass(frozen=True)
class SpaceChoice:
    """A choice of functions.

    Attributes:
        exponents: The p of each singular function. With any, the contacts get theirs too.
        threshold: An edge gets singular functions if the products of the conductivities on its two
            diagonals differ by more than this factor. Equal products cause no singularity.
        complete: Whether 3D fluxes get all curls of that degree. The lowest half of them does most.
        serendipity: Whether 3D potentials do without the bubbles of faces and voxels, and singular
            functions without one degree along their edge. That saves most on the potential.
        degree: Of the polynomials.
        faces: Whether fluxes may change the net flux through each face.
    """

    exponents: tuple[float, ...] = ()
    threshold: float = 1.0
    complete: bool = False
    serendipity: bool = False
    degree: int = 2
    faces: bool = False


@dataclass(frozen=True)
class Shape:
    """One function of a voxel.

    Attributes:
        axis: Of a stream function, or of the edge; for a face's flux, the one across it.
        series: Of its mirror image at the origin.
        corner: Bit a is set if the vertex that carries its unknown is the upper one along a.
        family: Equal for the functions of neighbouring voxels that share this unknown.
        block: Equal for the families of a vertex that the preconditioner takes together.
        edge: Of those at its vertex, the one that must be a contact: twice its axis, plus 1 below.
        power: The number of that contact's exponent, if the function depends on it.
    """

    axis: int
    series: Series = field(compare=False)
    corner: int
    family: tuple[int, ...]
    block: tuple[int, ...] | None = None
    edge: int | None = None
    power: int | None = None


class CorrectionShapes:
    """The functions of one side.

    Args:
        stiffness: The typical energy of a unit difference along each axis of a voxel.
        powers: The contacts' exponents. None if the lattice has neither contacts nor pinches.

    Attributes:
        regular: The plain functions and then the singular ones, each sorted by corner.
        contact: The contact functions of no exponent, and those of the first.
        functions: The regular ones, and the contact functions of all exponents in turn.
        hats: The numbers of a potential's hat functions, by corner.
        rows: Each function's row in the tables. The regular kinds are padded to whole vectors.
        power_rows: From a contact function to the same of the next exponent.
    """

    def __init__(
        self,
        side: Side,
        choice: SpaceChoice,
        stiffness: tuple[float, ...],
        powers: tuple[float, ...] | None = None,
    ) -> None:
        self.side, self.choice, self.dim = side, choice, len(stiffness)
        self._stiffness, self._moments = stiffness, dict[int, np.ndarray]()
        self._edge_series, self._product = cache(edge_series), cache(lambda *f: Series({f: 1.0}))
        axes = range(3) if self.dim == 3 else [2]
        plain, singular = (
            sorted((s for axis in axes for s in kind(axis)), key=lambda s: (s.corner, s.family))
            for kind in (self._plain, self._singular)
        )
        if choice.faces and side == "flux":
            plain = sorted([*plain, *self._faces()], key=lambda s: s.corner)
        hats = [] if powers is None else [s for axis in axes for s in self._hats(axis)]
        by_power = [
            [s for axis in axes for s in self._contact(axis, number, power)]
            for number, power in enumerate(powers or ())
        ]
        del self._edge_series, self._product
        self.regular, self.contact = plain + singular, hats + next(iter(by_power), [])
        self.functions = [*self.regular, *hats, *(s for own in by_power for s in own)]
        self.hats = [at for at, shape in enumerate(plain) if shape.family == HATS]
        self.power_rows = len(self.contact) - len(hats)
        counts = np.array([len(plain), len(singular), len(self.functions) - len(self.regular)])
        ends = np.cumsum(-(-counts // _LANES) * _LANES).tolist()
        self.plain_width, self.regular_width, self.width = ends
        starts = zip([0, *ends], counts, strict=False)
        self.rows = np.concatenate([start + np.arange(count) for start, count in starts])

    def _lines(self, degree: int) -> list[_Line]:
        """Along an edge."""
        if self.dim == 2:
            return [(_ONE, 0, 0)]
        if self.side == "potential":
            return _polynomials(degree)
        return [(Factor("legendre", order), 0, order) for order in range(degree)]

    def _factors(self, axis: int) -> list[_Line]:
        """The polynomials along an axis, and boundary layers if it is far weaker than another.

        A value on a face then fades as exp(-t / d), where d^2 is the ratio of the stiffnesses.
        """
        polynomials = _polynomials(self.choice.degree)
        depth = (self._stiffness[axis] / max(self._stiffness)) ** 0.5
        if depth > _THICKEST_LAYER or not self.choice.exponents or self.choice.serendipity:
            return polynomials
        return [*polynomials, *((Factor("band", 0, 1 / depth), end, -1 - end) for end in (0, 1))]

    def _in_order(self, factors: dict[int, Factor]) -> Series:
        return self._product(*(factors[axis] for axis in range(self.dim)))

    def _plain(self, axis: int) -> Iterator[Shape]:
        first, second = (a for a in range(3) if a != axis)
        degree = self.choice.degree
        # Without all curls, the flux in a boundary layer could not vary along its face.
        has_layers = any(len(self._factors(a)) > degree + 1 for a in range(self.dim))
        complete = self.choice.complete or has_layers
        is_scalar = self.side == "potential" and self.dim == 3
        lines = self._factors(axis) if is_scalar else self._lines(degree)
        for (f, i, m), (e, j, n), (g, k, order) in product(
            self._factors(first), self._factors(second), lines
        ):
            bubbles = bool(m) + bool(n)
            if self.side == "potential" or self.dim == 2:
                needed = axis == 2 and not (self.choice.serendipity and bubbles + bool(order) > 1)
            elif order:
                # The curls of the others are combinations of these.
                needed = complete and (bubbles == 1 or (bubbles == 2 and axis < 2 < degree))
            else:
                needed = complete or bubbles < 2
            if needed:
                series = self._in_order({first: f, second: e, axis: g})
                corner = i << first | j << second | k << axis
                yield Shape(axis, series, corner, (axis, order, m, n))

    def _faces(self) -> Iterator[Shape]:
        for axis, end in product(range(self.dim), (0, 1)):
            series = self._in_order(dict.fromkeys(range(3), _ONE) | {axis: HAT})
            yield Shape(axis, series, end << axis, (FACE, axis))

    def _levels(self, without: int | None = None) -> Levels:
        """An axis that is left out does not set the scale."""
        weakest = min(w for a, w in enumerate(self._stiffness) if a != without)
        return Levels.of([min(weakest / w, 1) ** 0.5 for w in self._stiffness])

    def _singular(self, axis: int) -> Iterator[Shape]:
        lines, levels = self._lines(1 if self.choice.serendipity else 2), self._levels(axis)
        for (variant, power), (g, k, order) in product(enumerate(self.choice.exponents), lines):
            for along, across, corner in _half_faces(axis):
                series = self._edge_series(levels, along, across, power, g, False)
                family = axis, order, variant, along, corner >> along & 1
                yield Shape(axis, series, corner | k << axis, family, (axis, order))

    def _hats(self, axis: int) -> Iterator[Shape]:
        """What a contact's functions nearly cancel. Its block needs them, though they repeat."""
        if self.side == "potential" and self.dim == 3:
            series = corner_series(self._levels(), axis)
            yield from (Shape(axis, series, c, (axis, c >> axis & 1), ()) for c in range(8))
            return
        corners = [corner for corner in range(8) if not corner >> axis & 1]
        for corner, (g, _, order) in product(corners, self._lines(2)):
            series = self._in_order(dict.fromkeys(range(3), HAT) | {axis: g})
            yield Shape(axis, series, corner, (axis, order), (axis, order), 2 * axis)

    def _contact(self, axis: int, number: int, power: float) -> Iterator[Shape]:
        is_cone = self.side == "potential" and self.dim == 3
        lines = [(None, end, end) for end in (0, 1)] if is_cone else self._lines(2)
        levels = self._levels(None if is_cone else axis)
        for (along, across, corner), (g, end, order) in product(_half_faces(axis), lines):
            series = self._edge_series(levels, along, across, power, g, True)
            family, block = (axis, order, along, corner >> along & 1), (axis, order)
            edge = 2 * axis + end
            yield Shape(
                axis, series, corner | end << axis, family, block * (not is_cone), edge, number
            )

    def _in_rows(self, listed: list[tuple[Series, float]]) -> Functions:
        rows = [(ZERO, 0, 0.0)] * self.width
        for row, shape, (series, sign) in zip(self.rows, self.functions, listed, strict=True):
            rows[row] = series, shape.corner, sign
        return Functions.of(self.dim, rows)

    @cached_property
    def values(self) -> Functions:
        """Of the potentials."""
        return self._in_rows([(shape.series, 1) for shape in self.functions])

    @cached_property
    def fields(self) -> list[Functions]:
        """Each component."""
        slope = cache(Series.slope)

        def component(shape: Shape, axis: int) -> tuple[Series, float]:
            if shape.block is None and shape.family[0] == FACE:
                return shape.series, axis == shape.axis
            derived, sign = axis, 1
            if self.side == "flux":
                derived, sign = 3 - axis - shape.axis, (0, -1, 1)[(shape.axis - axis) % 3]
            if not sign:
                return ZERO, 0
            return slope(shape.series, derived), sign * (-1) ** (shape.corner >> derived & 1)

        return [self._in_rows([component(s, a) for s in self.functions]) for a in range(self.dim)]

    @cached_property
    def _squares(self) -> list[np.ndarray]:
        return [own.integrals(own) for own in self.fields]

    @cached_property
    def _mixed(self) -> dict[tuple[int, int], np.ndarray]:
        fields = self.fields
        return {(a, b): fields[a].integrals(fields[b]) for a in range(self.dim) for b in range(a)}

    def energies(self, tensors: np.ndarray) -> np.ndarray:
        """(c, width, width) integrals of one field times another, in each of c (d, d) metrics."""
        found = np.tensordot(np.einsum("caa->ca", tensors), self._squares, 1)
        if np.tril(tensors, -1).any():
            for (a, b), table in self._mixed.items():
                found += 2 * tensors[:, a, b, None, None] * table
        return (found + found.mT) / 2

    def moments(self, degree: int) -> np.ndarray:
        """(width, d * (degree + 1)^d) integrals of the fields against Legendre polynomials."""
        if degree not in self._moments:
            self._moments[degree] = np.hstack([own.moments(degree) for own in self.fields])
        return self._moments[degree]

    def in_layer(self, axis: int, end: int) -> Functions:
        """The fields in a Robin layer behind a face: minus the potential, or the normal flux."""
        if self.side == "potential":
            found = self.values.trace(axis, end)
            return replace(found, signs=-found.signs)
        found = self.fields[axis].trace(axis, end)
        # No singular flux crosses a side; its square would have no integral there.
        is_plain = np.arange(self.width) < self.plain_width
        return replace(found, signs=(2 * end - 1) * is_plain * found.signs)


def _polynomials(degree: int) -> list[_Line]:
    return [(HAT, 0, 0), (HAT, 1, 0), *((Factor("bubble", m), 0, m) for m in range(1, degree))]


def _half_faces(axis: int) -> Iterator[tuple[int, int, int]]:
    """For the edges along an axis: the axes along and across each of their faces, and a corner."""
    first, second = (a for a in range(3) if a != axis)
    for (along, across), i, j in product([(first, second), (second, first)], (0, 1), (0, 1)):
        yield along, across, i << first | j << second


shapes = lru_cache(maxsize=16)(CorrectionShapes)
