"""The sharpening space by brute force: every function in every voxel, glued by its traces."""

from itertools import product

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components


class PlainSpace:
    """On a whole lattice with (..., d, d) tensors A, which are zero in voids."""

    def __init__(self, shapes, faces, tensors, transfers, periodic):
        self.shapes, self.transfers, self.periodic, self.dim = (
            shapes,
            transfers,
            periodic,
            len(faces),
        )
        self.is_potential = shapes.side == "potential"
        self.conducting = tensors[..., 0, 0] > 0
        self.voxels = [tuple(at) for at in np.argwhere(self.conducting)]
        self.sizes = np.array(
            [[f[i + 1] - f[i] for f, i in zip(faces, at, strict=True)] for at in self.voxels]
        )
        self.tensors = tensors[self.conducting]

    def integrals(self, residuals, degree):
        """Each voxel's matrix, and its load from (voxels, d, polynomials) reference fluxes."""
        fields = self.shapes.fields
        moments = np.stack([own.moments(degree) for own in fields], axis=1)
        products = np.array([[a.integrals(b) for b in fields] for a in fields])
        matrices, loads = [], []
        for h, tensor, residual in zip(self.sizes, self.tensors, residuals, strict=True):
            volume, inverse = h.prod(), np.linalg.inv(tensor)
            # The reference field's physical counterpart, as a flux.
            to_flux = tensor / h if self.is_potential else np.diag(h / volume)
            matrices.append(np.tensordot(volume * to_flux.T @ inverse @ to_flux, products, 2))
            weighted = to_flux.T @ inverse @ (h[:, None] * residual)
            loads.append(np.tensordot(moments, weighted, 2))
        return np.array(matrices), np.array(loads)

    def traces(self, axis, end):
        """(functions, points) of what must be continuous across a face, also right at its edges."""
        points = np.random.default_rng(axis).random((40, self.dim))
        points[:10] **= 9
        points[10:20] = 1 - points[10:20] ** 9
        points[:, axis] = end
        return (self.shapes.values if self.is_potential else self.shapes.fields[axis]).at(points)

    def faces(self):
        """(voxel, axis, end, neighbour), where a neighbour of None asks for a zero trace."""
        numbers, shape = {at: n for n, at in enumerate(self.voxels)}, self.conducting.shape
        for (at, n), axis, end in product(numbers.items(), range(self.dim), (0, 1)):
            index = at[axis] + 2 * end - 1
            if not self.periodic and not 0 <= index < shape[axis]:
                if self.transfers[axis, end] == (np.inf if self.is_potential else 0):
                    yield n, axis, end, None
                continue
            other = numbers.get((*at[:axis], index % shape[axis], *at[axis + 1 :]))
            if other is not None or not self.is_potential:
                yield n, axis, end, other

    def largest_jump(self, coefficients):
        """Of a function with (voxels, functions) coefficients, over the size of its terms."""
        tables = {at: self.traces(*at) for at in np.ndindex(self.dim, 2)}
        traces = {at: coefficients @ table for at, table in tables.items()}
        sizes = {
            at: np.abs(coefficients).max() * (1 + np.abs(t).sum(axis=0)) for at, t in tables.items()
        }
        return max(
            np.max(
                np.abs(traces[axis, end][n] - (0 if m is None else traces[axis, 1 - end][m]))
                / sizes[axis, end]
            )
            for n, axis, end, m in self.faces()
        )

    def outflows(self, coefficients):
        """(voxels,) of a flux."""
        sides = np.ndindex(self.dim, 2)
        traces = ((2 * e - 1) * self.shapes.fields[a].trace(a, e).moments(0) for a, e in sides)
        return coefficients[:, : self.shapes.plain_width] @ sum(traces)[: self.shapes.plain_width]

    def best_gain(self, matrices, loads):
        """Over all that is conforming among the plain functions."""
        rows = self.shapes.rows[: sum(shape.block is None for shape in self.shapes.functions)]
        matrices, loads = matrices[:, rows][:, :, rows], loads[:, rows]
        count, links, twins = loads.shape[1], [], {}
        points = np.random.default_rng(0).random((9, self.dim))
        tangential = np.eye(3)[[self.shapes.functions[row].axis for row in rows]]
        for axis in range(self.dim):
            on_face = [np.where(np.arange(self.dim) == axis, end, points) for end in (0, 1)]
            traces = [self.shapes.values.at(own)[rows] for own in on_face]
            if not self.is_potential:  # the stream function's components along the face
                along = (tangential * (np.arange(3) != axis))[:, :, None]
                traces = [(along * own[:, None]).reshape(count, -1) for own in traces]
            for end in (0, 1):
                twins[axis, end] = [
                    (i, np.abs(traces[1 - end] - trace).max(axis=1).argmin())
                    for i, trace in enumerate(traces[end])
                    if trace.any()
                ]
        for n, axis, end, m in self.faces():
            links += [
                (n * count + i, loads.size if m is None else m * count + j)
                for i, j in twins[axis, end]
            ]
        graph = coo_array((np.ones(len(links)), np.transpose(links)), (loads.size + 1,) * 2)
        labels = connected_components(graph, directed=False)[1]
        dofs, size = labels[:-1].reshape(loads.shape), labels.max() + 1
        matrix = np.zeros((size, size))
        np.add.at(matrix, (dofs[:, :, None], dofs[:, None]), matrices)
        free = np.arange(size) != labels[-1]
        roots = np.sqrt(np.diag(matrix)[free] + 1e-14 * matrix.max())
        load = np.bincount(dofs.ravel(), loads.ravel(), size)[free] / roots
        scaled = matrix[free][:, free] / roots / roots[:, None]
        return load @ np.linalg.solve(scaled + 1e-12 * np.eye(len(load)), load)
