"""The DOLFINx subproblem of an element: its stiffness and flux mass forms on `COMM_SELF`.

Both are posed on broken spaces, so their matrices come out as one dense block per fine cell.
The local solvers glue, hybridise or condense those blocks as they need.
"""

from __future__ import annotations

import fcntl
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, Literal

import basix
import basix.ufl
import numpy as np
import ufl
from mpi4py import MPI

import dolfinx

from msfem_dolfinx.fem.coefficient import component_tensors
from msfem_dolfinx.fem.sampling import rule
from msfem_dolfinx.fem.shapes import shapes
from msfem_dolfinx.kernels import cache_folder
from msfem_dolfinx.mesh.fine import FineMesh
from msfem_dolfinx.mesh.reference import ReferenceCell
from msfem_dolfinx.mesh.topology import Topology
from msfem_dolfinx.parallel import together

type Form = Literal["stiffness", "flux mass"]
FORMS: tuple[Form, ...] = ("stiffness", "flux mass")


def compile_forms(comm: MPI.Intracomm, cell: ReferenceCell, degrees: Iterable[int]) -> None:
    """Compile on rank 0, so that the others find the forms in the JIT cache. Collective."""
    wanted = sorted(set().union(*comm.allgather(set(degrees))))
    for compiles in (comm.rank == 0, comm.rank > 0):
        with together(comm):
            for degree in wanted if compiles else ():
                for form in FORMS:
                    _compiled(form, cell, degree)


def assemble_cells(form: Form, mesh: FineMesh, degree: int, values: np.ndarray) -> np.ndarray:
    """(cells, n, n) matrices, from (cells, points, components) values of A or of A^-1."""
    subproblem = _subproblem(mesh.topology, degree, form)
    dim = mesh.topology.cell.dim
    tensors = values @ component_tensors(dim, values.shape[2]).reshape(-1, dim * dim)
    matrices = subproblem.assemble(mesh.points, tensors)
    if form == "flux mass":
        scales = shapes(mesh.topology.cell, degree).flux_scales
        matrices *= np.outer(scales, scales)
    return matrices


class _Subproblem:
    """One form on one grid shape. Each element only moves the vertices and sets the coefficient."""

    def __init__(self, topology: Topology, degree: int, form: Form) -> None:
        compiled, symbol, element = _compiled(form, topology.cell, degree)
        self.mesh = _dolfinx_mesh(topology)
        space = dolfinx.fem.functionspace(self.mesh, element)
        tensors = dolfinx.fem.functionspace(self.mesh, symbol.ufl_element())
        self.coefficient = dolfinx.fem.Function(tensors)
        self.form = dolfinx.fem.create_form(
            compiled, [space, space], self.mesh, {}, {symbol: self.coefficient}, {}
        )
        self.matrix = dolfinx.fem.create_matrix(self.form)
        ours = np.argsort(self.mesh.topology.original_cell_index)
        self.coefficient_dofs = tensors.dofmap.list[ours]
        dofs = space.dofmap.list[ours]
        self.row_starts = self.matrix.indptr[dofs][:, :, None]
        self.column_ranks = dofs.argsort(axis=1).argsort(axis=1)[:, None, :]

    def assemble(self, points: np.ndarray, tensors: np.ndarray) -> np.ndarray:
        geometry = self.mesh.geometry
        geometry.x[:, : points.shape[1]] = points[geometry.input_global_indices]
        self.coefficient.x.array.reshape(-1, tensors.shape[2])[self.coefficient_dofs] = tensors
        self.matrix.data[:] = 0
        dolfinx.fem.assemble_matrix(self.matrix, self.form)
        return self.matrix.data[self.row_starts + self.column_ranks]


# Each DOLFINx object holds communicators, of which MPI has few: keep only the recent shapes.
@lru_cache(maxsize=16)
def _subproblem(topology: Topology, degree: int, form: Form) -> _Subproblem:
    return _Subproblem(topology, degree, form)


@lru_cache(maxsize=8)
def _dolfinx_mesh(topology: Topology) -> Any:
    points = np.zeros((topology.node_count(1), topology.cell.dim))
    cells = np.ascontiguousarray(topology.cells, dtype=np.int64)
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, _domain(topology.cell), points)


def _domain(cell: ReferenceCell) -> ufl.Mesh:
    return ufl.Mesh(basix.ufl.element("Lagrange", cell.name, 1, shape=(cell.dim,)))


@cache
def _compiled(form: Form, cell: ReferenceCell, degree: int) -> tuple[Any, Any, Any]:
    domain = _domain(cell)
    points, weights = rule(cell, degree)
    tensors = basix.ufl.quadrature_element(
        cell.name, (cell.dim, cell.dim), points=points, weights=weights * cell.volume
    )
    coefficient = ufl.Coefficient(ufl.FunctionSpace(domain, tensors))
    if form == "flux mass" and cell.dim > 1:
        family, variant = "RT", basix.LagrangeVariant.legendre
    else:
        family, variant = "Lagrange", basix.LagrangeVariant.equispaced
    element = basix.ufl.element(family, cell.name, degree, variant, discontinuous=True)
    space = ufl.FunctionSpace(domain, element)
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    if form == "stiffness":
        trial, test = ufl.grad(trial), ufl.grad(test)
    elif cell.dim == 1:
        trial, test = ufl.as_vector([trial]), ufl.as_vector([test])
    bilinear = ufl.inner(coefficient * trial, test) * ufl.dx
    with _jit_cache() as folder:
        options = {"cache_dir": folder, "cffi_extra_compile_args": ["-O3", "-g0"]}
        compiled = dolfinx.fem.compile_form(MPI.COMM_SELF, bilinear, jit_options=options)
    return compiled, coefficient, element


@contextmanager
def _jit_cache() -> Iterator[Path]:
    """Our folder in DOLFINx's JIT cache, locked, and rid of what a killed job left half done."""
    folder = cache_folder()
    lock = os.open(folder / "lock", os.O_RDWR | os.O_CREAT)
    try:
        # Some cluster file systems have no locks. FFCx's own marker files then order the jobs.
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
            for source in folder.glob("*.c"):
                if not source.with_suffix(".c.cached").exists():
                    source.unlink()
        yield folder
    finally:
        os.close(lock)
