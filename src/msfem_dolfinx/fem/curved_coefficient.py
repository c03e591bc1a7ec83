"""A on curved cells, as the straight ones see it: det(J) J^-1 A J^-T, and its inverse."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from operator import methodcaller
from typing import Any

import numpy as np

from msfem_dolfinx.fem import sampling
from msfem_dolfinx.fem.charts import Chart
from msfem_dolfinx.fem.proved import Integrand, project_proved
from msfem_dolfinx.fem.sampling import Projection, Scales
from msfem_dolfinx.fem.tensor_balls import with_inverse
from msfem_dolfinx.formula.balls import Ball
from msfem_dolfinx.formula.branches import Piecewise
from msfem_dolfinx.formula.intervals import Interval
from msfem_dolfinx.formula.tree import number
from msfem_dolfinx.media import Medium, bernstein
from msfem_dolfinx.media.bends import slopes


@dataclass(frozen=True)
class _Discs:
    """Arrays of balls, each as (..., 1, boxes) but for the (..., reaches, boxes) `radius`.

    On the real box a function stays within `spread` of `middle`. `radius` is that of a `Ball`.
    """

    middle: np.ndarray
    spread: np.ndarray
    radius: np.ndarray

    @classmethod
    def between(cls, low: np.ndarray, high: np.ndarray, radius: np.ndarray) -> _Discs:
        return cls((high + low)[..., None, :] / 2, (high - low)[..., None, :] / 2, radius)

    def __getitem__(self, at: Any) -> _Discs:
        return _Discs(self.middle[at], self.spread[at], self.radius[at])

    def __add__(self, other: _Discs) -> _Discs:
        errors = self.spread + other.spread, self.radius + other.radius
        return _Discs(self.middle + other.middle, *errors)

    def __sub__(self, other: _Discs) -> _Discs:
        return self + _Discs(-other.middle, other.spread, other.radius)

    def __mul__(self, other: _Discs | np.ndarray) -> _Discs:
        if isinstance(other, np.ndarray):
            return _Discs(self.middle * other, self.spread * abs(other), self.radius * abs(other))
        mine, theirs = (np.abs(own.middle) + own.spread for own in (self, other))
        return _Discs(
            self.middle * other.middle,
            mine * other.spread + np.abs(other.middle) * self.spread,
            (mine + self.radius) * other.radius + theirs * self.radius,
        )

    def reciprocal(self, least: np.ndarray, most: np.ndarray) -> _Discs:
        """Of a function with these positive bounds on the simplex, which is all that counts."""
        low, high = (
            np.fmax(self.middle - self.spread, least),
            np.fmin(self.middle + self.spread, most),
        )
        radius = self.radius / (low * np.maximum(low - self.radius, 0))
        return _Discs((1 / low + 1 / high) / 2, (1 / low - 1 / high) / 2, radius)

    def sum(self, axis: int) -> _Discs:
        return _Discs(self.middle.sum(axis), self.spread.sum(axis), self.radius.sum(axis))


@dataclass(frozen=True, eq=False)
class CurvedCoefficient:
    """On a chart's cells. Its components are the d * d of that tensor, then its inverse's."""

    medium: Medium
    chart: Chart

    def sample(self, points: np.ndarray, _: np.ndarray | None = None) -> np.ndarray:
        """A `Sampler` of the chart's points."""
        chart, rows = self.chart, self.chart.rows(points)
        if self.medium.piecewise_constant:
            both = self._constants.take(rows, axis=2)
        else:
            regions = None if chart.straight.regions is None else chart.straight.regions[rows]
            both = _with_inverse(self.medium.sample(chart.places(points), regions))
        local = np.ascontiguousarray(chart.reference(points).T)
        jacobian = self._jacobians(local, self._terms.take(rows, axis=3))
        found = _pulled(jacobian, both[0], both[1], len(both[0]), np.reciprocal)
        return np.concatenate(found).reshape(-1, len(points)).T

    def project(self, degree: int, scales: Scales) -> Projection:
        """With proved errors, unless A is opaque."""
        chart, regions = self.chart, self.chart.straight.regions
        if self.medium.piecewise_constant:
            formulas, floor = Piecewise((number(1),), chart.axes), None
        elif regions is not None and np.ptp(regions):
            rows = (np.flatnonzero(regions == region) for region in np.unique(regions))
            return Projection.joined(
                (at, CurvedCoefficient(self.medium, chart[at]).project(degree, scales))
                for at in rows
            )
        elif given := self.medium.formulas(None if regions is None else int(regions[0])):
            formulas, floor = chart.composed(given.entries, "coefficient"), given.floor
        else:
            return sampling.project_sampled(self.sample, chart.cells, degree, scales)

        def balls(own: Piecewise, lower: np.ndarray, upper: np.ndarray, reach: np.ndarray) -> Ball:
            if self.medium.piecewise_constant:
                values = self._constants.take(chart.rows(lower), axis=2).reshape(-1, len(lower))
                ball = Ball(Interval(values, values), 0 * values[:, None])
            else:
                ball = with_inverse(floor, own, lower, upper, reach)
            return self._balls(ball, lower, upper, reach)

        return project_proved(Integrand(self.sample, formulas, balls, scales), chart.cells, degree)

    def _balls(self, given: Ball, lower: np.ndarray, upper: np.ndarray, reach: np.ndarray) -> Ball:
        """From those of A and A^-1."""
        chart, dim = self.chart, self.medium.dim
        start = chart.reference(lower).T
        ends = start, start + (upper - lower)[:, :dim].T
        local = _Discs.between(*ends, reach[:, :, :dim].transpose(2, 0, 1))
        terms = self._terms.take(chart.rows(lower), axis=3)[:, :, :, None]
        both, half = _Discs.between(*given.range[:2], given.radius), len(given.radius) // 2
        least, most = chart.densities[chart.rows(lower)].T
        reciprocal = methodcaller("reciprocal", least, most)
        found = _pulled(self._jacobians(local, terms), both[:half], both[half:], half, reciprocal)
        middle, spread, radius = (
            np.concatenate(parts).reshape(2 * dim * dim, -1, len(lower))
            for parts in zip(*(vars(own).values() for own in found), strict=True)
        )
        low, high = np.fmax(middle - spread, -np.inf), np.fmin(middle + spread, np.inf)  # NaN: none
        return Ball(Interval(low[:, 0], high[:, 0]), np.fmin(radius, np.inf))

    def _jacobians(self, local: Any, terms: np.ndarray) -> Any:
        """(d, d, ...) from (d, ...) reference coordinates, which are numbers or `_Discs`."""
        powers = bernstein.exponents(self.medium.dim, self.chart.order - 1)[1:, 1:].tolist()
        found = terms[0]
        if isinstance(local, _Discs):
            found = _Discs(found, 0 * found, 0 * found)
        for term, own in zip(terms[1:], powers, strict=True):
            for axis, power in enumerate(own):
                for _ in range(power):
                    term = local[axis] * term
            found = found + term
        return found

    @cached_property
    def _terms(self) -> np.ndarray:
        """(monomials, d, d, cells) of J."""
        chart, dim = self.chart, self.medium.dim
        corners = np.pad(chart.straight.jacobians.mT, ((0, 0), (1, 0), (0, 0)))
        matrices = np.eye(dim) + slopes(corners, chart.shifts, chart.order)
        terms = np.einsum("mf,cfij->mijc", bernstein.to_monomials(dim, chart.order - 1), matrices)
        return np.ascontiguousarray(terms)

    @cached_property
    def _constants(self) -> np.ndarray:
        cells = self.chart.straight
        return _with_inverse(self.medium.sample(cells.centres, cells.regions))


def _with_inverse(values: np.ndarray) -> np.ndarray:
    """(2, components, n) from n values of A."""
    inverse = np.linalg.inv(values) if values.ndim == 3 else 1 / values
    return np.array([own.reshape(len(values), -1).T for own in (values, inverse)])


def _pulled(
    jacobian: Any, direct: Any, inverse: Any, components: int, reciprocal: Callable[[Any], Any]
) -> tuple[Any, Any]:
    """Both tensors as (d, d, ...), from J and the (components, ...) of A and of A^-1."""
    shape = (jacobian.middle if isinstance(jacobian, _Discs) else jacobian).shape
    dim = shape[0]
    i, j = np.indices((dim, dim))
    if dim == 2:
        adjugate = jacobian[1 - j, 1 - i]
        adjugate = adjugate * (1 - 2 * (i != j)).reshape(2, 2, *[1] * (len(shape) - 2))
    else:
        a, b, c, d = (j + 1) % 3, (i + 1) % 3, (j + 2) % 3, (i + 2) % 3
        adjugate = jacobian[a, b] * jacobian[c, d] - jacobian[a, d] * jacobian[c, b]
    factor = reciprocal((adjugate[0] * jacobian[:, 0]).sum(0))

    def around(outer: Any, tensor: Any) -> Any:
        if components > dim:
            left = ((outer * factor)[:, :, None] * tensor[i * dim + j]).sum(1)
        else:
            left = outer * (tensor * factor)
        return (left[:, None] * outer).sum(2)

    return around(adjugate, direct), around(jacobian[j, i], inverse)
