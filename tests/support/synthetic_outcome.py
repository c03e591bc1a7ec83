"""Outcomes with known fields, for testing the output apart from the solver."""

import itertools
import math

import basix
import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.parallel import Partition
from msfem_dolfinx.fem.shapes import shapes as shape_tables
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.reference import reference_cell
from msfem_dolfinx.results.outcome import ElementField, ElementMaps, Outcome

DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
LOWER, UPPER = np.array([1.0, -1.0, 0.0]), np.array([3.0, 0.0, 0.5])
ERROR_DENSITY = 0.25


def solution(x):
    """A quadratic of (..., d) points that tells the axes apart."""
    return x[..., 0] ** 2 + x @ np.array([1.0, 3.0, 7.0])[: x.shape[-1]]


def subdivide(cell, lower, upper, counts):
    """Points and cells, in Basix order, of a uniform grid on a box."""
    dim = len(counts)
    lattice = np.indices(np.add(counts, 1)).reshape(dim, -1).T
    origins = np.indices(counts).reshape(dim, -1).T
    if cell in ("triangle", "tetrahedron"):
        steps = np.eye(dim, dtype=int)
        shapes = [
            np.vstack([0 * steps[0], steps[list(order)].cumsum(axis=0)])
            for order in itertools.permutations(range(dim))
        ]
    else:
        shapes = [basix.geometry(basix.CellType[cell]).astype(int)]
    vertices = np.concatenate([origins[:, None] + shape for shape in shapes])
    cells = np.ravel_multi_index(tuple(np.moveaxis(vertices, -1, 0)), np.add(counts, 1))
    return lower + lattice / counts * (upper - lower), cells


def moments_of_x(cell, degree, corners):
    """Those of the flux s(x) = x, which is |det J| J^-1 x on the reference cell."""
    cells = Cells.from_corners(reference_cell(cell), corners)
    tables = shape_tables(cells.cell, degree)
    pulled = np.linalg.solve(cells.jacobians, cells.map(tables.flux_element.points).mT)
    pulled *= np.abs(np.linalg.det(cells.jacobians))[:, None, None]
    moments = pulled.reshape(len(cells), -1) @ tables.flux_element.interpolation_matrix.T
    return moments / tables.flux_scales


def make_outcome(cell, comm=MPI.COMM_SELF, *, elements=3, fine=4, axes=None, **summary):
    """Strips along x. The coefficient is 1 + the strip's number, and the flux at x is x."""
    dim = DIMENSIONS[cell]
    box = np.array([LOWER[:dim], UPPER[:dim]])
    cuts = np.linspace(*box[:, 0], elements + 1)
    owned = Partition.even(elements, comm.size).owned(comm.rank)

    def grid(index, count):
        strip = box.copy()
        strip[:, 0] = cuts[index : index + 2]
        return subdivide(cell, *strip, [count] * dim)

    def field(index):
        points, cells = grid(index, fine)
        degree, kind = 2 + index % 2, basix.CellType[cell]
        nodes = basix.create_element(
            basix.ElementFamily.P, kind, degree, basix.LagrangeVariant.equispaced
        ).points
        hats = basix.create_element(basix.ElementFamily.P, kind, 1).tabulate(0, nodes)[0, :, :, 0]
        volume = math.prod(box[1] - box[0]) / elements / len(cells)
        return ElementField(
            index=index,
            cell=cell,
            points=points,
            cells=cells,
            solution=solution(points),
            degree=degree,
            cell_solution=solution(hats @ points[cells]),
            dofmap=np.arange(len(cells) * len(nodes)).reshape(len(cells), -1),
            flux_moments=moments_of_x(cell, degree, points[cells]),
            flux=points[cells].mean(axis=1),
            coefficient=np.full(len(cells), 1.0 + index),
            error=np.full(len(cells), ERROR_DENSITY**2 * volume),
        )

    vertices = len(basix.geometry(basix.CellType[cell]))
    coarse = [grid(index, 1) for index in owned]
    corners = np.array([points[cells] for points, cells in coarse]).reshape(-1, vertices, dim)
    left = corners[:, :, 0].min(axis=1)
    values = {"error": left, "H": 0 * left + 1, "h": 0.1 * left, "oversampling": 0 * left}
    values |= {"degree": np.full(len(left), 2), "modes": (3 * left).astype(int)}
    return Outcome(
        comm,
        make_summary(**summary),
        axes or tuple("xyz"[:dim]),
        box,
        cell,
        ElementMaps(corners, lambda: values),
        lambda positions=None: map(field, owned),
        degree=2 + (elements > 1),
    )


def make_summary(**changes):
    return {
        "energy_norm": 2.0,
        "error_bound": 0.08221,
        "relative_error_bound": 0.041105,
        "error_lower_bound": 0.07779,
        "guarantee": "strict",
        "bound_terms": {"constitutive": 0.08, "nonconformity": 0.0, "data": 0.00221},
        "coarse_dofs": 1200,
        "fine_cells": 62500,
        "local_solves": 100,
        "ranks": 2,
        "timings": {"offline": 1.5, "online": 0.02, "total": 1.7},
        "peak_memory_bytes": 200 * 2**20,
        "config": {"coefficient": 1, "output": {"fields": True, "pictures": False}},
        **changes,
    }


HISTORY = [
    {
        "iteration": step,
        "error_bound": 0.9 / 2**step,
        "relative_error_bound": 0.45 / 2**step,
        "indicators": {"macro": 0.8 / 3**step, "over": 0.0, "micro": 0.3 / 1.6**step},
        "action": "refine",
        "elements": 25,
        "coarse_dofs": 40 * (step + 1),
        "fine_cells": 400 * 3**step,
        "local_solves": 25,
        "seconds": 0.1,
    }
    for step in range(5)
]
