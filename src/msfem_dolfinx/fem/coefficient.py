"""The coefficient and its inverse on the fine cells of one element or patch.

A enters the squared constitutive relation error through two of its three terms:

    integral of  A^-1 s . s  -  2 s . grad v  +  A grad v . grad v.

Where A needs quadrature, both get the upper end of what quadrature leaves open. Every energy then
errs upward, so the upper bound and all intervals hold as they stand. The lower bound takes off
`Coefficient.excess`, and the energy norm the margins themselves.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from msfem_dolfinx.fem import sampling
from msfem_dolfinx.fem.charts import Chart, split
from msfem_dolfinx.fem.curved_coefficient import CurvedCoefficient
from msfem_dolfinx.fem.proved import Integrand, project_proved
from msfem_dolfinx.fem.sampling import Projection, Sampler
from msfem_dolfinx.fem.tensor_balls import with_inverse
from msfem_dolfinx.media import Medium
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.topology import number_rows

_LOOSE = 1e-5
_FEW_CELLS, _KEPT_PERIODS = 512, 8  # what is kept lives as long as the medium, so it stays small
_PERIODS = WeakKeyDictionary[Medium, dict[Hashable, Projection]]()


@dataclass(frozen=True, eq=False)
class Coefficient:
    """A and A^-1, projected as `sampling` describes.

    A tensor has 1 (scalar), d (diagonal) or d * d components, see `component_tensors`.

    Attributes:
        direct, inverse: (cells, points, components); one point where A is constant on cells.
        low, high: (cells, 2, components) bounds on A and on A^-1, if `resolved`.
        resolved: Whether the error of quadrature is bounded.
        margins: (cells, points, 2, components) what `direct` and `inverse` were raised by.
    """

    medium: Medium
    cells: Cells
    degree: int
    direct: np.ndarray
    inverse: np.ndarray
    low: np.ndarray
    high: np.ndarray
    resolved: bool
    margins: np.ndarray | None = None

    @property
    def cellwise_constant(self) -> bool:
        return self.direct.shape[1] == 1

    @cached_property
    def means(self) -> np.ndarray:
        """(cells,) mean of trace(A) / d."""
        dim = self.cells.cell.dim
        if self.direct.shape[1:] == (1, 1):
            return self.direct.ravel()
        shares = np.trace(component_tensors(dim, self.direct.shape[2]), 0, 1, 2) / dim
        traces = (self.direct.reshape(-1, len(shares)) @ shares).reshape(self.direct.shape[:2])
        if self.cellwise_constant:
            return traces[:, 0]
        return traces @ sampling.rule(self.cells.cell, self.degree)[1]

    def integrals(self) -> np.ndarray:
        """(2, d, d) integrals of A and of A^-1 over all cells; their upper ends on `loose` ones."""
        cell = self.cells.cell
        weights = np.ones(1) if self.cellwise_constant else sampling.rule(cell, self.degree)[1]
        values = np.stack([self.direct, self.inverse])
        if self.margins is not None:
            values -= np.moveaxis(self.margins * ~self.loose[:, None, None, None], 2, 0)
        measures = np.ascontiguousarray(self.cells.measures)
        sums = weights @ (measures @ values.reshape(2, len(measures), -1)).reshape(
            2, len(weights), -1
        )
        return np.tensordot(sums, component_tensors(cell.dim, self.direct.shape[2]), 1)

    @property
    def excess(self) -> float:
        """The most by which an energy of `direct` exceeds the true one, as a share of it."""
        return 2 * float(self._margin_shares.max(initial=0))

    @property
    def loose(self) -> np.ndarray:
        """(cells,) where the margin of A would show in an energy."""
        return self._margin_shares > _LOOSE

    @cached_property
    def _margin_shares(self) -> np.ndarray:
        if self.margins is None:
            return np.zeros(len(self.direct))
        full = self.direct.shape[2] > self.cells.cell.dim
        least = self.eigenvalue_range[0][:, None] if full else 1 / self.high[:, 1]
        return (self.margins[:, :, 0].max(axis=1) / least).max(axis=1)

    def inverse_bound(self) -> np.ndarray:
        """(cells, d, d) constant tensors above A^-1."""
        dim = self.cells.cell.dim
        if self.cellwise_constant:
            return np.tensordot(self.inverse[:, 0], component_tensors(dim, self.direct.shape[2]), 1)
        if self.direct.shape[2] <= dim:
            return np.eye(dim) * self.high[:, 1, None]
        return np.eye(dim) / self.eigenvalue_range[0][:, None, None]

    @cached_property
    def eigenvalue_range(self) -> tuple[np.ndarray, np.ndarray]:
        """(cells,) bounds below and above the eigenvalues of A."""
        dim, components = self.cells.cell.dim, self.direct.shape[2]
        if self.cellwise_constant and components > dim:
            low, high = np.linalg.eigvalsh(self.direct.reshape(-1, dim, dim))[:, [0, -1]].T
            return low, high
        if self.cellwise_constant:
            return self.low[:, 0].min(axis=1), self.high[:, 0].max(axis=1)
        if components <= dim:
            largest = self.high.max(axis=2)
        else:
            ends = (end.reshape(-1, 2, dim, dim) for end in (self.low, self.high))
            largest = _largest_eigenvalues(*ends)
        return 1 / largest[:, 1], largest[:, 0]


def _largest_eigenvalues(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Above those of all positive definite matrices with entries between `low` and `high`.

    By Weyl's inequality, none is further from the midpoint's than the radius's norm.
    """
    middle, radius = (np.linalg.eigvalsh((high + sign * low) / 2)[..., -1] for sign in (1, -1))
    return np.minimum(middle + radius, np.trace(high, axis1=-2, axis2=-1))


@cache
def component_tensors(dim: int, components: int) -> np.ndarray:
    """(components, d, d): the tensor that each component multiplies."""
    if components == 1:
        return np.eye(dim)[None]
    units = np.eye(dim * dim).reshape(-1, dim, dim)
    return units[:: dim + 1] if components == dim else units


def sample_coefficient(medium: Medium, cells: Cells, degree: int) -> Coefficient:
    """A on cells that follow the medium's voxels and regions, exact or with margins."""

    def on_chart(chart: Chart) -> Coefficient:
        found = CurvedCoefficient(medium, chart).project(degree, partial(_scales, medium.dim))
        return _with_margins(medium, chart.straight, degree, found, slice(None))

    return _by_shape(medium, cells, partial(_sample_straight, medium, degree=degree), on_chart)


def _sample_straight(medium: Medium, cells: Cells, degree: int) -> Coefficient:
    if medium.piecewise_constant:
        return _estimate_straight(medium, cells, degree, 1, None)
    first, copies = _distinct(medium, cells)
    project = _project if isinstance(first, slice) else _project_periodic
    return _with_margins(medium, cells, degree, project(medium, cells[first], degree), copies)


def _with_margins(
    medium: Medium, cells: Cells, degree: int, found: Projection, copies: np.ndarray | slice
) -> Coefficient:
    margins = _margins(found, medium.dim)[copies]
    values = found.values[copies] + margins.reshape(*margins.shape[:2], -1)
    low, high, resolved = found.low[copies], found.high[copies], not found.doubt.any()
    return replace(
        _coefficient(medium, cells, degree, values, low, high, resolved), margins=margins
    )


def _by_shape(
    medium: Medium,
    cells: Cells,
    on_straight: Callable[[Cells], Coefficient],
    on_chart: Callable[[Chart], Coefficient],
) -> Coefficient:
    """Beside curved cells, the straight ones have full tensors at all points too."""
    if medium.bends is None:
        return on_straight(cells)
    straight, curved, chart = split(medium.bends, cells)
    if not len(curved) or not len(straight):
        return on_chart(chart) if len(curved) else on_straight(cells)
    plain, bent = on_straight(cells[straight]), on_chart(chart)
    units = component_tensors(medium.dim, plain.direct.shape[2]).reshape(-1, medium.dim**2)
    arrays: dict[str, Any] = {}
    for name in ("direct", "inverse", "low", "high", "margins"):
        if (own := getattr(bent, name)) is not None:
            arrays[name] = whole = np.zeros((len(cells), *own.shape[1:]))
            whole[curved] = own
            if (other := getattr(plain, name)) is not None:
                whole[straight] = other @ units
    return replace(bent, cells=cells, resolved=plain.resolved and bent.resolved, **arrays)


def _project_periodic(medium: Medium, cells: Cells, degree: int) -> Projection:
    """Element after element holds the same few cells of a period, so those are proved once."""
    if len(cells) > _FEW_CELLS:
        return _project(medium, cells, degree)
    shape = np.round(cells.jacobians / np.asarray(medium.period)[:, None], 12) + 0.0
    key = degree, cells.cell.name, shape.tobytes(), _phases(medium, cells).tobytes()
    known = _PERIODS.setdefault(medium, {})
    if key not in known:
        if len(known) == _KEPT_PERIODS:
            del known[next(iter(known))]
        known[key] = _project(medium, cells, degree)
    return known[key]


def _project(medium: Medium, cells: Cells, degree: int) -> Projection:
    """The components of A, and then those of A^-1."""
    both, scales = _with_inverse(medium.sample), partial(_scales, medium.dim)
    region = None if cells.regions is None else int(cells.regions[0])
    if cells.regions is not None and (cells.regions != region).any():
        rows = [np.flatnonzero(cells.regions == own) for own in np.unique(cells.regions)]
        return Projection.joined((own, _project(medium, cells[own], degree)) for own in rows)

    def sampler(points: np.ndarray, _: np.ndarray | None) -> np.ndarray:
        return both(points, None if region is None else np.full(len(points), region))

    if (formulas := medium.formulas(region)) is None:
        return sampling.project_sampled(sampler, cells, degree, scales)
    integrand = Integrand(sampler, formulas.entries, partial(with_inverse, formulas.floor), scales)
    return project_proved(integrand, cells, degree)


def _scales(dim: int, sizes: np.ndarray) -> np.ndarray:
    if sizes.shape[1] <= 2 * dim:
        return sizes
    diagonal = np.sqrt(sizes.reshape(len(sizes), 2, -1)[:, :, :: dim + 1])
    return (diagonal[..., None] * diagonal[..., None, :]).reshape(sizes.shape)


def _margins(found: Projection, dim: int) -> np.ndarray:
    """(cells, points, 2, components) diagonal tensors above the errors of A and of A^-1."""
    errors = found.error.reshape(*found.error.shape[:2], 2, -1)
    if errors.shape[3] <= dim:
        return errors
    # Gershgorin's discs, after scaling the tensor to a unit diagonal.
    scales = np.sqrt(found.high.reshape(len(errors), 1, 2, -1)[..., :: dim + 1])
    discs = (errors.reshape(*errors.shape[:3], dim, dim) / scales[..., None, :]).sum(axis=4)
    return ((discs * scales)[..., None] * np.eye(dim)).reshape(errors.shape)


def estimate_coefficient(
    medium: Medium, cells: Cells, degree: int, stride: int = 1, sampler: Sampler | None = None
) -> Coefficient:
    """A by one unchecked rule, on cells `stride` times larger than those that resolve it.

    That will do for problems that only choose functions: the bound holds for any choice.
    A `sampler` stands in for the medium's own.
    """

    def on_straight(own: Cells) -> Coefficient:
        return _estimate_straight(medium, own, degree, stride, sampler)

    def on_chart(chart: Chart) -> Coefficient:
        both, count = CurvedCoefficient(medium, chart).sample, (2 * degree + 3) * stride
        if stride > 1:
            values = sampling.project_densely(both, chart.cells, degree, count).values
        else:
            values = sampling.sample(both, chart.cells, sampling.rule(cells.cell, degree)[0])
        ends = values.min(axis=1), values.max(axis=1)
        return _coefficient(medium, chart.straight, degree, values, *ends, False)

    return on_straight(cells) if sampler else _by_shape(medium, cells, on_straight, on_chart)


def _estimate_straight(
    medium: Medium, cells: Cells, degree: int, stride: int, sampler: Sampler | None
) -> Coefficient:
    both = _with_inverse(sampler or medium.sample)
    exact = medium.piecewise_constant and stride == 1
    if stride > 1:
        found = sampling.project_densely(both, cells, degree, (2 * degree + 3) * stride)
        return _coefficient(medium, cells, degree, found.values, found.low, found.high, False)
    centre = cells.cell.vertices.mean(axis=0, keepdims=True)
    points = centre if exact else sampling.rule(cells.cell, degree)[0]
    first, copies = (slice(None), slice(None)) if sampler else _distinct(medium, cells)
    values = sampling.sample(both, cells[first], points)
    low, high = (values[:, 0], values[:, 0]) if exact else (values.min(1), values.max(1))
    return _coefficient(medium, cells, degree, values[copies], low[copies], high[copies], exact)


def cellwise_coefficient(
    medium: Medium, cells: Cells, degree: int, values: np.ndarray
) -> Coefficient:
    """From the (cells,) values of a scalar A that is constant on each."""
    both = np.column_stack([values, 1 / values])
    return _coefficient(medium, cells, degree, both[:, None], both, both, True)


def _distinct(medium: Medium, cells: Cells) -> tuple[np.ndarray | slice, np.ndarray | slice]:
    """The cells that are not repeats by whole periods, and which of them each cell repeats."""
    if medium.period is None or len(cells.jacobians) > 1 or cells.regions is not None:
        return slice(None), slice(None)
    copies = number_rows(_phases(medium, cells))
    return np.unique(copies, return_index=True)[1], copies


def _phases(medium: Medium, cells: Cells) -> np.ndarray:
    return np.round(cells.origins / np.asarray(medium.period) % 1 * 1e10).astype(np.int64) % 10**10


def _with_inverse(sampler: Sampler) -> Sampler:
    def both(points: np.ndarray, regions: np.ndarray | None) -> np.ndarray:
        values = sampler(points, regions)
        inverse = np.linalg.inv(values) if values.ndim == 3 else 1 / values
        return np.hstack([values.reshape(len(points), -1), inverse.reshape(len(points), -1)])

    return both


def _coefficient(
    medium: Medium,
    cells: Cells,
    degree: int,
    values: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    resolved: bool,
) -> Coefficient:
    direct, inverse = np.split(values, 2, axis=2)
    low, high = (extreme.reshape(len(cells), 2, -1) for extreme in (low, high))
    return Coefficient(medium, cells, degree, direct, inverse, low, high, resolved)
