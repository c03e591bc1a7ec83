"""The fastest rival on scans: cell-centred finite volumes, by CG with algebraic multigrid.

It has no error bar. u is 0 and 1 on the two sides across the stack's pages.
"""

from pathlib import Path

import numpy as np
import tifffile
from mpi4py import MPI
from scipy import ndimage

from petsc4py import PETSc

OPTIONS = {
    "ksp_type": "cg",
    "ksp_norm_type": "natural",
    "pc_type": "gamg",
    "pc_gamg_threshold": "0.04,0.01",
    "pc_gamg_aggressive_coarsening": 2,
    "pc_gamg_eigenvalues": "0.1,2",
    "pc_gamg_graph_symmetrize": 0,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
TOLERANCE = 1e-6
"""Of the squared residual over the energy."""


def conductivity(comm: MPI.Comm, stack: Path, pore: int) -> float:
    """Of the voxels with that label, each of which has the conductivity 1."""
    clusters, count = ndimage.label(tifffile.imread(stack) == pore)
    is_through = np.isin(np.arange(count + 1), clusters[0]) & np.isin(
        np.arange(count + 1), clusters[-1]
    )
    is_through[0] = False
    pores = is_through[clusters]
    del clusters
    matrix, inlet = _laplacian(comm, pores)
    u, load = matrix.createVecs()
    load.array[:] = inlet
    inflow = load.sum()

    solver, database = PETSc.KSP().create(comm), PETSc.Options("volumes_")
    for key, value in OPTIONS.items():
        database[key] = value
    solver.setOptionsPrefix("volumes_")
    solver.setOperators(matrix)
    solver.setFromOptions()
    solver.setConvergenceTest(lambda _, step, r: r**2 < TOLERANCE * (inflow - load.dot(u)))
    solver.solve(load, u)
    assert solver.is_converged
    energy = inflow - load.dot(u)
    for own in (solver, matrix, u, load):
        own.destroy()
    return energy * len(pores) / pores[0].size


def _laplacian(comm: MPI.Comm, pores: np.ndarray) -> tuple[PETSc.Mat, np.ndarray]:
    """The ranks get whole pages, with about equal numbers of rows."""
    before = np.append(0, np.cumsum([np.count_nonzero(page) for page in pores]))
    first, end = np.searchsorted(before, before[-1] * (comm.rank + np.arange(2)) / comm.size)
    end = len(pores) if comm.rank == comm.size - 1 else end
    pages = range(max(first - 1, 0), min(end + 1, len(pores)))
    numbers = np.full((end - first + 2, *np.add(pores.shape[1:], 2)), -1, PETSc.IntType)
    for page in pages:
        numbers[page - first + 1, 1:-1, 1:-1][pores[page]] = np.arange(*before[page : page + 2])
    steps = np.array(numbers.strides) // numbers.itemsize
    centres = np.flatnonzero(numbers[1:-1] >= 0) + steps[0]
    stencil = np.column_stack([numbers.take(centres + s) for s in (*-steps, 0, *steps[::-1])])
    is_link, own = stencil >= 0, stencil[:, 3]
    inlet, outlet = 2.0 * (own < before[1]), 2.0 * (own >= before[-2])
    widths = is_link.sum(axis=1)
    starts = np.append(0, widths.cumsum()).astype(PETSc.IntType)
    entries = np.full(starts[-1], -1.0)
    entries[starts[:-1] + is_link[:, :3].sum(axis=1)] = widths - 1 + inlet + outlet
    sizes = [(len(own), int(before[-1]))] * 2
    matrix = PETSc.Mat().createAIJ(sizes, csr=(starts, stencil[is_link], entries), comm=comm)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix, inlet
