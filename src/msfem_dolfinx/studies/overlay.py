"""Integrals of a case's solution against a reference's fields, which lie on another grid.

On a box both are polynomials on each cell of the grids' common refinement, so the integrals are as
exact as those of the bounds. On a user's mesh the rule is that of the reference's cells.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from msfem_dolfinx.core.parallel import exchange, together, total
from msfem_dolfinx.estimate.adjoint import SUM_ROUNDING
from msfem_dolfinx.fem.coefficient import component_tensors, sample_coefficient
from msfem_dolfinx.formula.intervals import grain
from msfem_dolfinx.mesh.boxes import BoxMesh
from msfem_dolfinx.mesh.fine import Cells, overlaps
from msfem_dolfinx.mesh.grid import lattice_points
from msfem_dolfinx.mesh.reference import quadrature, reference_cell
from msfem_dolfinx.mesh.topology import number_rows
from msfem_dolfinx.output.locating import Locator
from msfem_dolfinx.results.outcome import ElementField, Outcome
from msfem_dolfinx.workflows.fine_fields import MultiscaleOutcome

_POINTS_AT_ONCE = 1 << 19
_FEW_SHAPES = 64


class Overlay:
    """Holds this rank's part of the reference's fields. All methods are collective."""

    def __init__(self, reference: MultiscaleOutcome) -> None:
        self._comm, self._plan = reference.comm, reference.evaluation.stage.plan
        self._cell, self._degree = reference_cell(reference.cell), reference.degree
        self.is_exact = isinstance(self._plan.mesh, BoxMesh)
        with together(self._comm):
            self._parts = [self._part(field, self._degree, True) for field in reference.fields()]
        self._boxes = np.reshape([part.box for part in self._parts], (-1, 2, self._cell.dim))
        lower, upper = self._boxes.swapaxes(0, 1)
        own = np.array([lower.min(axis=0, initial=np.inf), upper.max(axis=0, initial=-np.inf)])
        self._rank_boxes = np.stack(self._comm.allgather(own), axis=1)

    def distances(self, case: Outcome, with_flux: bool) -> tuple[float, tuple[float, float] | None]:
        """The L2 norm of u_H - w, and bounds on |s - A grad u_H| if asked for and proved.

        w and s are the reference's solution and flux.
        """
        outbox: dict[int, list[_Part]] = {}
        with together(self._comm):
            for field in case.fields():
                part = self._part(field, case.degree, False)
                for rank in np.flatnonzero(overlaps(self._rank_boxes, part.box)).tolist():
                    outbox.setdefault(rank, []).append(part)
        parts = [part for sent in exchange(self._comm, outbox).values() for part in sent]
        sums, with_flux = np.zeros(4), with_flux and self.is_exact
        with together(self._comm):
            if self.is_exact:
                for part in parts:
                    for at in np.flatnonzero(overlaps(self._boxes.swapaxes(0, 1), part.box)):
                        sums += self._on_boxes(self._parts[at], part, with_flux)
            elif parts:
                sums[0] = self._on_mesh(parts)
        square, middle, radius, unresolved = total(self._comm, sums)
        if unresolved or not with_flux:
            return float(square**0.5), None
        return float(square**0.5), (max(middle - radius, 0) ** 0.5, (middle + radius) ** 0.5)

    def _part(self, field: ElementField, degree: int, with_flux: bool) -> _Part:
        if not self.is_exact:
            return _Part(
                field.geometry, degree, field.solution_at(self._cell.nodes(degree))[:, None]
            )
        nodes = lattice_points([_gauss(field.degree + 1)[0]] * self._cell.dim)
        values = [field.solution_at(nodes)[:, None]]
        values += [field.flux_at(nodes).mT] if with_flux else []
        return _Part(field.geometry, field.degree, np.concatenate(values, axis=1))

    def _on_mesh(self, parts: list[_Part]) -> float:
        corners = np.concatenate([part.cells.map(self._cell.vertices) for part in parts])
        locator, degree = Locator(Cells.from_corners(self._cell, corners)), parts[0].degree
        values = np.concatenate([part.values[:, 0] for part in parts])
        nodes, weights = quadrature(self._cell, 2 * max(degree, self._degree))
        shapes, square = self._cell.shape_values(self._degree, nodes), 0.0
        for own in self._parts:
            points = own.cells.map(nodes)
            found = locator.find(points, own.cells.centres).ravel()
            within = locator.reference(found, points.reshape(len(found), -1))
            theirs = np.vecdot(self._cell.shape_values(degree, within), values[found])
            gaps = ((own.values[:, 0] @ shapes.T).ravel() - theirs) * (found >= 0)
            shares = own.cells.measures[:, None] * weights / weights.sum()
            if (bends := self._plan.medium.bends) is not None:
                shares *= np.linalg.det(bends.jacobians(own.cells.map(self._cell.vertices), points))
            square += shares.ravel() @ gaps**2
        return square

    def _on_boxes(self, own: _Part, other: _Part, with_flux: bool) -> np.ndarray:
        """The squared L2 distance, and the sums of `_residual`."""
        degree, dim, sums = max(own.degree, other.degree), self._cell.dim, np.zeros(4)
        nodes, along = _gauss(2 * degree + 1 if with_flux else degree + 1)
        weights = lattice_points([along] * dim).prod(axis=1)
        for pieces, (mine, theirs) in self._pieces(own, other, _POINTS_AT_ONCE // len(weights)):
            shares = pieces.measures[:, None] * weights
            fields = own.on(pieces, mine, nodes, slice(None if with_flux else 1))
            sums[0] += np.vdot(shares, (fields[:, 0] - other.on(pieces, theirs, nodes)[:, 0]) ** 2)
            if with_flux:
                slopes = [other.on(pieces, theirs, nodes, along=axis) for axis in range(dim)]
                sums[1:] += self._residual(pieces, degree, shares, fields[:, 1:], np.hstack(slopes))
        return sums

    def _residual(
        self, pieces: Cells, degree: int, shares: np.ndarray, flux: np.ndarray, slope: np.ndarray
    ) -> tuple[float, float, bool]:
        """The middle and the radius of |s - A grad v|^2, and whether A could not be bounded."""
        found = sample_coefficient(self._plan.medium, pieces, degree)
        units = component_tensors(self._cell.dim, found.direct.shape[2])
        squares = [np.einsum("kij,ciq,cjq->cqk", units, f, f) for f in (slope, flux)]

        def energy(direct: np.ndarray, inverse: np.ndarray) -> float:
            return np.vdot(shares, (direct * squares[0] + inverse * squares[1]).sum(axis=2))

        upper = energy(found.direct, found.inverse)
        margin = 0.0 if found.margins is None else energy(*np.moveaxis(found.margins, 2, 0))
        middle = upper - margin - 2 * np.vdot(shares, (flux * slope).sum(axis=1))
        return middle, margin + SUM_ROUNDING * upper, not found.resolved

    def _pieces(
        self, first: _Part, second: _Part, most: int
    ) -> Iterator[tuple[Cells, list[np.ndarray]]]:
        """Cells of the common refinement, and the cell of each part that holds them."""
        lower, upper = np.maximum(first.box, second.box)[0], np.minimum(first.box, second.box)[1]
        slack, lines = grain(*self._plan.mesh.box), []
        for axis, both in enumerate(zip(first.lines(slack), second.lines(slack), strict=True)):
            lines.append(
                _distinct(np.concatenate(both).clip(lower[axis], upper[axis]), slack[axis])
            )
        if min(map(len, lines)) < 2:
            return
        origins = lattice_points([along[:-1] for along in lines])
        sizes = lattice_points([np.diff(along) for along in lines])
        holders = [part.holders(origins + sizes / 2, slack) for part in (first, second)]
        kept = np.flatnonzero(np.minimum(*holders) >= 0)
        shapes = number_rows(np.round(np.log(sizes) * 1e10).astype(np.int64))[kept]
        # Cells of one shape that lie whole periods apart are integrated once.
        by_shape = self._plan.medium.period is not None and shapes.max(initial=0) < _FEW_SHAPES
        for alike in [kept[shapes == shape] for shape in np.unique(shapes)] if by_shape else [kept]:
            for chosen in (alike[at : at + most] for at in range(0, len(alike), most)):
                jacobians = sizes[chosen[:1] if by_shape else chosen, None] * np.eye(len(lines))
                yield Cells(self._cell, origins[chosen], jacobians), [h[chosen] for h in holders]


@dataclass
class _Part:
    """Polynomials on the fine cells of an element.

    Attributes:
        values: (cells, fields, nodes), the potential first. On a box the nodes are Gauss points.
    """

    cells: Cells
    degree: int
    values: np.ndarray

    def __post_init__(self) -> None:
        self._corners = np.array(self.cells.bounding_boxes())
        self.box = np.array([self._corners[0].min(axis=0), self._corners[1].max(axis=0)])

    def lines(self, slack: np.ndarray) -> list[np.ndarray]:
        return [_distinct(self._corners[..., axis], own) for axis, own in enumerate(slack)]

    def holders(self, points: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """The cell of each point, or -1 in a void."""
        lines = self.lines(slack)
        table = np.full([len(along) + 1 for along in lines], -1)
        table[tuple(map(np.searchsorted, lines, self.cells.centres.T))] = np.arange(len(self.cells))
        return table[tuple(map(np.searchsorted, lines, points.T))]

    def on(
        self,
        pieces: Cells,
        holders: np.ndarray,
        nodes: np.ndarray,
        fields: slice = slice(1),
        along: int | None = None,
    ) -> np.ndarray:
        """(pieces, fields, points) values on a lattice of `nodes`, or slopes `along` an axis."""
        lower, upper = self._corners[:, holders]
        sizes = np.diagonal(pieces.jacobians, axis1=1, axis2=2)
        places = (pieces.origins - lower)[..., None] + sizes[..., None] * nodes
        places = 2 * places / (upper - lower)[..., None] - 1
        series = np.linalg.inv(legendre.legvander(2 * _gauss(self.degree + 1)[0] - 1, self.degree))
        values = self.values[holders, fields]
        if along is not None:  # an offset would cost the slopes their digits
            values = (values - values[..., :1]) * (2 / (upper - lower))[:, along, None, None]
        for axis in range(lower.shape[1]):
            own = legendre.legder(series) if axis == along else series
            table = legendre.legvander(places[:, axis], len(own) - 1) @ own
            values = values.reshape(*values.shape[:2], self.degree + 1, -1).mT @ table.mT[:, None]
        return values.reshape(*values.shape[:2], -1)


def _distinct(coordinates: np.ndarray, slack: float) -> np.ndarray:
    ascending = np.unique(coordinates)
    return ascending[np.diff(ascending, prepend=-np.inf) > slack]


def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """On [0, 1]."""
    nodes, weights = quadrature(reference_cell("interval"), 2 * count - 1)
    return nodes[:, 0], weights
