"""The sharpening space by brute force: every function on a full grid, glued by its traces."""

from functools import reduce
from itertools import product

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from msfem_dolfinx.sharpen.lines import orthonormal


class PlainSpace:
    """On a whole lattice with (..., d, d) tensors A, which are zero in voids."""

    def __init__(self, shapes, faces, tensors, held, periodic):
        self.shapes, self.held, self.periodic, self.dim = shapes, held, periodic, len(faces)
        self.conducting = tensors[..., 0, 0] > 0
        self.voxels = [tuple(at) for at in np.argwhere(self.conducting)]
        self.sizes = np.array(
            [[f[i + 1] - f[i] for f, i in zip(faces, at, strict=True)] for at in self.voxels]
        )
        self.tensors = tensors[self.conducting]
        line, dim = shapes.line, self.dim
        self.nodal = np.array(
            [
                np.moveaxis(np.multiply.outer(s.plane, s.line), 2, s.axis) if dim == 3 else s.plane
                for s in shapes.functions
            ]
        )
        slopes = np.zeros((len(self.nodal), 3, len(line.value) ** dim))
        for derived in range(dim):
            values = self.nodal
            for axis in range(dim):
                values = np.tensordot(values, line.slope if axis == derived else line.value, (1, 1))
            slopes[:, derived] = values.reshape(len(values), -1)
        if shapes.side == "flux":
            directions = np.eye(3)[[s.axis for s in shapes.functions]]
            slopes = np.cross(slopes, directions[:, :, None], axis=1)
        self.fields = slopes[:, :dim]

    def integrals(self, residuals, degree):
        """Each voxel's matrix, and its load from (voxels, d, polynomials) reference fluxes."""
        line, dim = self.shapes.line, self.dim
        roots = line.value.sum(axis=1)
        along = orthonormal(degree, line.value @ line.nodes / roots) * roots[:, None]
        moments = self.fields @ reduce(np.kron, [along] * dim)
        products = np.einsum("iaq,jbq->abij", self.fields, self.fields, optimize=True)
        matrices, loads = [], []
        for h, tensor, residual in zip(self.sizes, self.tensors, residuals, strict=True):
            volume, inverse = h.prod(), np.linalg.inv(tensor)
            # The reference field's physical counterpart, as a flux.
            to_flux = tensor / h if self.shapes.side == "potential" else np.diag(h / volume)
            matrices.append(np.tensordot(volume * to_flux.T @ inverse @ to_flux, products, 2))
            weighted = to_flux.T @ inverse @ (h[:, None] * residual)
            loads.append(np.tensordot(moments, weighted, 2))
        return np.array(matrices), np.array(loads)

    def traces(self, axis, end):
        """(functions, values) of what must be continuous across a face."""
        values = self.nodal.take(-end, axis=1 + axis).reshape(len(self.nodal), -1)
        if self.shapes.side == "potential":
            return values
        tangential = np.eye(3)[[s.axis for s in self.shapes.functions]] * (np.arange(3) != axis)
        return (tangential[:, :, None] * values[:, None]).reshape(len(values), -1)

    def faces(self):
        """(voxel, axis, end, neighbour), where a neighbour of None asks for a zero trace."""
        numbers, shape = {at: n for n, at in enumerate(self.voxels)}, self.conducting.shape
        for (at, n), axis, end in product(numbers.items(), range(self.dim), (0, 1)):
            index = at[axis] + 2 * end - 1
            if not self.periodic and not 0 <= index < shape[axis]:
                if self.held[axis, end]:
                    yield n, axis, end, None
                continue
            other = numbers.get((*at[:axis], index % shape[axis], *at[axis + 1 :]))
            if other is not None or self.shapes.side == "flux":
                yield n, axis, end, other

    def largest_jump(self, coefficients):
        """Of a function with (voxels, functions) coefficients."""
        traces = {at: coefficients @ self.traces(*at) for at in np.ndindex(self.dim, 2)}
        return max(
            np.abs(traces[axis, end][n] - (0 if m is None else traces[axis, 1 - end][m])).max()
            for n, axis, end, m in self.faces()
        )

    def best_gain(self, matrices, loads):
        """Over all that is conforming, with singular functions at every edge."""
        count, links = loads.shape[1], []
        twins = {}
        for axis, end in np.ndindex(self.dim, 2):
            mine, theirs = self.traces(axis, end), self.traces(axis, 1 - end)
            twins[axis, end] = [
                (i, np.abs(theirs - trace).max(axis=1).argmin())
                for i, trace in enumerate(mine)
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
