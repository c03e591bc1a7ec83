"""The solution that `Result.function` returns, as polynomials on cells that can be integrated."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import basix
import numpy as np

import dolfinx

EPS = np.finfo(float).eps

type Function = Callable[[np.ndarray], np.ndarray]


class Solution:
    """All cells of a discontinuous Lagrange function, on every rank. Collective."""

    def __init__(self, function: dolfinx.fem.Function) -> None:
        space, mesh = function.function_space, function.function_space.mesh
        self.dim = dim = mesh.topology.dim
        self._element = space.element.basix_element
        own = (
            mesh.geometry.x[mesh.geometry.dofmaps[0]][:, :, :dim],
            function.x.array[space.dofmap.list],
        )
        corners, values = map(np.concatenate, zip(*mesh.comm.allgather(own), strict=True))
        conducting = ~np.isnan(values).all(axis=1)
        corners, self._values = corners[conducting], values[conducting]
        self._nodes, self._order = corners, mesh.geometry.cmaps[0].degree
        self.is_box = corners.shape[1] == 2**dim
        ends = [2**axis if self.is_box else axis + 1 for axis in range(dim)]
        self._origins, self._edges = corners[:, 0], corners[:, ends] - corners[:, :1]
        self._inverses = np.linalg.inv(self._edges)
        self._low, self._high = corners.min(axis=1), corners.max(axis=1)

    def gradient(self, points: np.ndarray) -> np.ndarray:
        """At (groups, n, d) points, where each group lies within one box."""
        centres = points.mean(axis=1)[:, None]
        inside = ((centres > self._low) & (centres < self._high)).all(axis=2)
        assert inside.any(axis=1).all(), "the solution does not cover what conducts"
        cells = inside.argmax(axis=1)
        local = (points - self._origins[cells, None]) @ self._inverses[cells]
        assert np.abs(local - 0.5).max(initial=0) < 0.5, "the solution is finer than the truth"
        return self._gradient(cells, local)

    def norms(
        self, gradient: Function, tensor: Function, breaks: Sequence[Sequence[float]], degree: int
    ) -> tuple[float, float]:
        """|||u - u_H||| and |||u_H|||, by a rule that is exact for u of the given degree.

        The functions take (n, d) points, and give (n, d) and (n, d, d) values. Boxes are cut at
        the `breaks` of each axis, where those functions are not smooth.
        """
        order = 2 * max(degree, self._element.degree)
        # The default rules on tetrahedra have points on faces, where the medium may jump.
        interior = basix.QuadratureType.gauss_jacobi
        rule, weights = basix.make_quadrature(self._element.cell_type, order, interior)
        cells, starts, sizes = self._pieces(breaks)
        local = starts[:, None] + rule * sizes[:, None]
        points = (self._origins[cells, None] + local @ self._edges[cells]).reshape(-1, self.dim)
        weights = np.outer(np.abs(np.linalg.det(self._edges[cells])) * sizes.prod(axis=1), weights)
        own = self._gradient(cells, local).reshape(points.shape)
        return _norms(own, gradient(points), tensor(points), weights.ravel())

    def curved_norms(self, gradient: Function, tensor: Function, order: int) -> tuple[float, float]:
        """The same on cells of a higher order, by a rule of that order."""
        kind, variant = self._element.cell_type, basix.LagrangeVariant.equispaced
        rule, weights = basix.make_quadrature(kind, order, basix.QuadratureType.gauss_jacobi)
        geometry = basix.create_element(basix.ElementFamily.P, kind, self._order, variant)
        table, nodes = geometry.tabulate(1, rule)[..., 0], self._nodes - self._origins[:, None]
        points = (self._origins[:, None] + table[0] @ nodes).reshape(-1, self.dim)
        tangents = np.einsum("aqn,cnd->cqad", table[1:], nodes)
        shapes = self._element.tabulate(1, rule)[1:, :, :, 0]
        slopes = np.einsum("aqn,cn->cqa", shapes, self._values - self._values[:, :1])
        own = np.linalg.solve(tangents, slopes[..., None]).reshape(points.shape)
        weights = (np.abs(np.linalg.det(tangents)) * weights).ravel()
        return _norms(own, gradient(points), tensor(points), weights)

    def norms_by(
        self,
        rule: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
        gradient: Function,
        tensor: Function,
    ) -> tuple[float, float]:
        """The same by a rule that gives (n, d) points and their weights for a cell's corners."""
        vertices, parts = basix.geometry(self._element.cell_type), []
        for cell, (origin, edges) in enumerate(zip(self._origins, self._edges, strict=True)):
            points, weights = rule(origin + vertices @ edges)
            local = (points - origin) @ self._inverses[cell]
            parts.append((points, weights, self._gradient(np.array([cell]), local[None])[0]))
        points, weights, own = map(np.concatenate, zip(*parts, strict=True))
        return _norms(own, gradient(points), tensor(points), weights)

    def on_side(self, axis: int, level: float, degree: int) -> tuple[np.ndarray, ...]:
        """(n, d) points on a side of the box, their weights, and the solution there.

        The rule is exact for that degree more than the solution's square.
        """
        kind, found = self._element.cell_type, []
        vertices = basix.geometry(kind)
        for side, ends in enumerate(basix.topology(kind)[self.dim - 1]):
            spans = vertices[ends[1 : self.dim]] - vertices[ends[0]]
            rule, weights = np.zeros((1, 0)), np.ones(1)
            if self.dim > 1:
                facet = basix.cell.subentity_types(kind)[self.dim - 1][side]
                rule, weights = basix.make_quadrature(facet, degree + 2 * self._element.degree)
            local = np.ascontiguousarray(vertices[ends[0]] + rule @ spans)
            heights = (self._origins[:, None] + vertices[ends] @ self._edges)[:, :, axis]
            widths = (self._high - self._low)[:, axis]
            on = np.abs(heights - level).max(axis=1) < 1e-6 * widths
            areas = np.abs(np.linalg.det(np.delete(spans @ self._edges[on], axis, axis=2)))
            points = self._origins[on, None] + local @ self._edges[on]
            values = self._values_at(on, local)
            found.append((points.reshape(-1, self.dim), np.kron(areas, weights), values.ravel()))
        return tuple(map(np.concatenate, zip(*found, strict=True)))

    def mean(self) -> float:
        rule, weights = basix.make_quadrature(self._element.cell_type, self._element.degree)
        volumes = np.abs(np.linalg.det(self._edges))
        integral = volumes @ self._values_at(slice(None), rule) @ weights
        return float(integral / (volumes.sum() * weights.sum()))

    def _values_at(self, cells: np.ndarray | slice, local: np.ndarray) -> np.ndarray:
        first, table = self._values[cells, :1], self._element.tabulate(0, local)[0, :, :, 0]
        return first + (self._values[cells] - first) @ table.T

    def rounding(self, tensor: Function) -> float:
        """The energy norm of independent errors of two units in the last place of nodal values.

        No array of doubles can be nearer than that to the function that the bounds are about.
        """
        rule, weights = basix.make_quadrature(self._element.cell_type, 2 * self._element.degree)
        table = self._element.tabulate(1, rule)[1:, :, :, 0]
        products = np.einsum("q,aqn,bqn->ab", weights, table, table)
        tensors = tensor(self._origins + rule.mean(axis=0) @ self._edges)
        traces = (self._inverses.mT @ tensors @ self._inverses * products).sum(axis=(1, 2))
        energies = traces * np.abs(np.linalg.det(self._edges))
        return float(2 * EPS * np.sqrt(energies @ np.abs(self._values).max(axis=1) ** 2))

    def _gradient(self, cells: np.ndarray, local: np.ndarray) -> np.ndarray:
        # Most cells have the same points, and tabulating is the largest cost.
        seen: dict[bytes, np.ndarray] = {}
        values = self._values[cells] - self._values[cells, :1]
        slopes = np.empty(local.shape)
        for row, points in enumerate(local):
            if (key := points.tobytes()) not in seen:
                seen[key] = self._element.tabulate(1, np.ascontiguousarray(points))[1:, :, :, 0]
            slopes[row] = (seen[key] @ values[row]).T
        return slopes @ self._inverses[cells].mT

    def _pieces(self, breaks: Sequence[Sequence[float]]) -> tuple[np.ndarray, ...]:
        """Each piece's cell, and its corner and sides in that cell's reference coordinates."""
        cells = np.arange(len(self._values))
        low, high = np.zeros((len(cells), self.dim)), np.ones((len(cells), self.dim))
        for axis, places in enumerate(breaks):
            assert self.is_box or not len(places), "simplices cannot be cut"
            for place in places:
                at = (place - self._origins[cells, axis]) / self._edges[cells, axis, axis]
                cut = np.flatnonzero((at > low[:, axis]) & (at < high[:, axis]))
                cells, low, high = (np.concatenate([a, a[cut]]) for a in (cells, low, high))
                high[cut, axis] = low[len(at) :, axis] = at[cut]
        return cells, low, high - low


def _norms(
    own: np.ndarray, exact: np.ndarray, tensors: np.ndarray, weights: np.ndarray
) -> tuple[float, float]:
    error, norm = (
        float(np.sqrt(weights @ np.einsum("pa,pab,pb->p", field, tensors, field)))
        for field in (exact - own, own)
    )
    return error, norm
