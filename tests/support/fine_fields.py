"""The solution and flux of an evaluation on boxes, as functions of position.

Only the meaning of the stored numbers comes from the solver. Cells are matched by their
coordinates, and every map, derivative and integral is made here.
"""

import basix
import numpy as np

from msfem_dolfinx.fem.raviart_thomas import flux_layout
from msfem_dolfinx.workflows.fine_fields import solve_again


def fine_solution(evaluation, position):
    problem = evaluation.stage.problem(evaluation.stage.elements[position])
    return problem, *solve_again(problem, evaluation.solution, position, 0)


def gauss(dim, count):
    """(n, dim) points and weights on the unit box."""
    roots, weights = np.polynomial.legendre.leggauss(count)
    index = np.indices([count] * dim).reshape(dim, -1).T if dim else np.zeros((1, 0), dtype=int)
    return (roots[index] + 1) / 2, (weights[index] / 2).prod(axis=1)


class Piece:
    """The fine cells of one element. Methods take cell numbers and (n, d) local coordinates."""

    def __init__(self, evaluation, position):
        problem, potential, flux = fine_solution(evaluation, position)
        space = problem.space
        corners = space.mesh.points[space.topology.cells]
        self.low, self.size = corners[:, 0], corners[:, -1] - corners[:, 0]
        self.degree, self._fluxes = space.degree, space.shapes.flux_element
        self._nodal = potential[space.dofmap]
        moments = flux_layout(space.topology, space.degree).by_cell(flux[:, None])[:, :, 0]
        self._moments = moments * space.shapes.flux_scales
        self._potentials = basix.create_element(
            basix.ElementFamily.P,
            self._fluxes.cell_type,
            space.degree,
            basix.LagrangeVariant.equispaced,
        )

    def points(self, local):
        """The same local points in every cell: cell numbers, local and global coordinates."""
        cells = np.repeat(np.arange(len(self.low)), len(local))
        local = np.tile(local, (len(self.low), 1))
        return cells, local, self.low[cells] + local * self.size[cells]

    def potential(self, cells, local):
        """u_H and its gradient."""
        table = self._potentials.tabulate(1, local)[..., 0]
        values = np.einsum("apn,pn->pa", table, self._nodal[cells])
        return values[:, 0], values[:, 1:] / self.size[cells]

    def flux(self, cells, local):
        """s and its divergence, by Piola's map."""
        values = np.einsum("apnb,pn->pab", self._fluxes.tabulate(1, local), self._moments[cells])
        values /= self.size[cells].prod(axis=1)[:, None, None]
        return values[:, 0] * self.size[cells], np.trace(values[:, 1:], axis1=1, axis2=2)

    def find(self, points):
        """The cell that holds each point, or -1."""
        offsets = (points[:, None] - self.low) / self.size
        inside = ((offsets > 0) & (offsets < 1)).all(axis=2)
        return np.where(inside.any(axis=1), inside.argmax(axis=1), -1)


class FineFields:
    def __init__(self, evaluation):
        self.pieces = [Piece(evaluation, at) for at in range(len(evaluation.stage.elements))]
        self.dim = self.pieces[0].low.shape[1]

    def _sides(self, local):
        for axis in range(self.dim):
            for end in (0, 1):
                yield axis, end, np.insert(local, axis, end, axis=1)

    def jumps(self):
        """The largest jumps of u_H and of s . n between cells, over their largest values.

        Also returns how many of the points compared lie between two elements.
        """
        probes = np.random.default_rng(0).uniform(0.05, 0.95, (2, self.dim - 1))
        worst, largest, across = np.zeros(2), np.zeros(2), 0
        for piece in self.pieces:
            for axis, end, local in self._sides(probes):
                cells, local, points = piece.points(local)
                here = np.column_stack(
                    [piece.potential(cells, local)[0], piece.flux(cells, local)[0][:, axis]]
                )
                largest = np.maximum(largest, np.abs(here).max(axis=0))
                beyond = points + (end - 0.5) * 1e-6 * piece.size[cells] * np.eye(self.dim)[axis]
                for other in self.pieces:
                    box = other.low.min(axis=0), (other.low + other.size).max(axis=0)
                    near = np.flatnonzero(((beyond > box[0]) & (beyond < box[1])).all(axis=1))
                    if not len(near):
                        continue
                    found = other.find(beyond[near])
                    assert found.min() >= 0
                    at = (points[near] - other.low[found]) / other.size[found]
                    there = [other.potential(found, at)[0], other.flux(found, at)[0][:, axis]]
                    worst = np.maximum(worst, np.abs(here[near] - np.transpose(there)).max(axis=0))
                    across += len(near) * (other is not piece)
        return *(worst / largest), across

    def imbalance(self, source):
        """The largest outflow plus supply of a fine cell, over the largest flow through a side."""
        worst = largest = 0
        on_side, side_weights = gauss(self.dim - 1, 5)
        inside, weights = gauss(self.dim, 5)
        for piece in self.pieces:
            volumes = piece.size.prod(axis=1)
            supply = source(piece.points(inside)[2].T).reshape(len(volumes), -1) @ weights
            total = supply * volumes
            for axis, end, local in self._sides(on_side):
                normal = piece.flux(*piece.points(local)[:2])[0][:, axis] * (2 * end - 1)
                flow = normal.reshape(len(volumes), -1) @ side_weights
                flow *= volumes / piece.size[:, axis]
                total, largest = total + flow, max(largest, np.abs(flow).max())
            worst = max(worst, np.abs(total).max())
        return worst / largest

    def on_boundary(self, axis, end, coordinate):
        """Points of the side of the domain at that coordinate, with u_H and the outward flux."""
        found = []
        local = np.insert(gauss(self.dim - 1, 3)[0], axis, end, axis=1)
        for piece in self.pieces:
            cells, at, points = piece.points(local)
            normal = piece.flux(cells, at)[0][:, axis] * (2 * end - 1)
            rows = np.column_stack([points, piece.potential(cells, at)[0], normal])
            found.append(rows[np.isclose(points[:, axis], coordinate)])
        rows = np.concatenate(found)
        return rows[:, :-2].T, rows[:, -2], rows[:, -1]

    def constitutive_error(self, coefficient):
        """|s - A grad u_H| in the A^-1 norm, for a scalar A."""
        inside, weights = gauss(self.dim, 5)
        square = 0
        for piece in self.pieces:
            cells, local, points = piece.points(inside)
            a = coefficient(points.T)
            gap = piece.flux(cells, local)[0] - a[:, None] * piece.potential(cells, local)[1]
            density = ((gap**2).sum(axis=1) / a).reshape(len(piece.low), -1)
            square += piece.size.prod(axis=1) @ density @ weights
        return np.sqrt(square)
