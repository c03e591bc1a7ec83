"""Meshes of higher-order simplices. Nothing here uses the solver."""

from dataclasses import dataclass

import basix
import basix.ufl
import numpy as np
from mpi4py import MPI
from simplex_reference import CELLS, Sample, cube

import dolfinx

# By dimension and order: the type, and the nodes' places times the order, as Gmsh's API gives them.
_GMSH = {
    (2, 2): "9 00 20 02 10 11 01",
    (2, 3): "21 00 30 03 10 20 21 12 02 01 11",
    (2, 4): "23 00 40 04 10 20 30 31 22 13 03 02 01 11 21 12",
    (3, 2): "11 000 200 020 002 100 110 010 001 011 101",
    (3, 3): "29 000 300 030 003 100 200 210 120 020 010 002 001 012 021 102 201 110 101 011 111",
    (3, 4): "30 000 400 040 004 100 200 300 310 220 130 030 020 010 003 002 001 013 022 031 103 "
    "202 301 110 120 210 101 201 102 011 012 021 112 211 121 111",
}


def _places(dim, order):
    kind, variant = basix.CellType[CELLS[dim]], basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, kind, order, variant).points


@dataclass(frozen=True)
class CurvedSample(Sample):
    """`nodes` are (cells, nodes) rows of the points, in Basix's order. Groups list corners."""

    nodes: np.ndarray = None
    order: int = 2

    def write(self, path):
        dim = self.cells.shape[1] - 1
        kind, *places = _GMSH[dim, self.order].split()
        own = ["".join(f"{x:.0f}" for x in at) for at in self.order * _places(dim, self.order)]
        order = list(map(own.index, places))
        whole = {tuple(sorted(row[: dim + 1])): row[order] for row in self.nodes}
        head, _, rest = (super().write(path) and path.read_text()).partition("$Elements\n")
        lines = [line.split() for line in rest.splitlines()]
        for words in (words for words in lines if len(words) == dim + 6):
            row = whole[tuple(sorted((int(word) - 2) // 3 for word in words[5:]))]
            words[1], words[5:] = kind, map(str, 3 * row + 2)
        path.write_text(f"{head}$Elements\n" + "".join(" ".join(words) + "\n" for words in lines))
        return str(path)

    def dolfinx_mesh(self, comm=MPI.COMM_SELF):
        dim, variant = self.cells.shape[1] - 1, basix.LagrangeVariant.equispaced
        element = basix.ufl.element("Lagrange", CELLS[dim], self.order, variant, shape=(dim,))
        rows = slice(None if comm.rank == 0 else 0)
        nodes = np.ascontiguousarray(self.nodes[rows], dtype=np.int64)
        return dolfinx.mesh.create_mesh(comm, nodes, element, self.points[rows])


def warped(sample, warp, order, follows=None):
    """Its (d, n) nodes moved by `warp`. Those that fail the test `follows` keep straight places."""
    cells, dim = np.sort(sample.cells, axis=1), sample.cells.shape[1] - 1
    local = _places(dim, order)[dim + 1 :]
    weights = np.column_stack([1 - local.sum(axis=1), local])
    steps = np.rint(order * weights).astype(int)
    names = np.sort(np.where(steps, cells[:, None] * (order + 1) + steps, 0), axis=2)
    _, first, numbers = np.unique(names.reshape(-1, dim + 1), True, True, axis=0)
    vertices = np.transpose(warp(sample.points.T))
    before, straight = (
        (weights @ x[cells]).reshape(-1, dim)[first] for x in (sample.points, vertices)
    )
    further = np.transpose(warp(before.T))
    if follows is not None:
        further = np.where(follows(before.T)[:, None], further, straight)
    nodes = np.hstack([cells, len(vertices) + numbers.reshape(len(cells), -1)])
    return CurvedSample(np.vstack([vertices, further]), cells, sample.groups, nodes, order)


def sector(order, counts=(2, 4), angle=np.pi / 2, skin=True):
    """Of the ring or the pipe of height 1 between the radii 1 and 2.

    It has the parts `inner`, `outer`, `start` and `end`, and the regions `core` and `coat`.
    """
    mesh = cube(counts, jitter=0.1)
    mesh = mesh.marked(mesh.cells, core=lambda x: x[0] < 0.5, coat=lambda x: x[0] > 0.5)
    sides = {"inner": (0, 0), "outer": (0, 1), "start": (1, 0), "end": (1, 1)}
    mesh = mesh.with_parts(**{n: lambda x, at=at: x[at[0]] == at[1] for n, at in sides.items()})

    def polar(x):
        return [(1 + x[0]) * np.cos(angle * x[1]), (1 + x[0]) * np.sin(angle * x[1]), *x[2:]]

    def on_circles(x):
        return np.abs(2 * x[0] - np.rint(2 * x[0])) < 1e-9

    return warped(mesh.shuffled(1), polar, order, on_circles if skin else None)
