"""The two local solvers on whole runs, and the C kernel beside MUMPS and banded LAPACK."""

from collections.abc import Callable, Iterator
from time import perf_counter

import numpy as np
from mpi4py import MPI
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse import csr_array

from petsc4py import PETSc

from bench import media
from bench.flop_rate import kernel_rates, machine_rates
from bench.setting import span
from msfem_dolfinx.config import example_path
from msfem_dolfinx.fem.backends.native.cholesky import CellSystem
from msfem_dolfinx.fem.shapes import shapes
from msfem_dolfinx.fem.tensors import cell_matrices
from msfem_dolfinx.mesh.grid import BoxGrid

ROUNDS = 3
type Solve = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From cell matrices and right-hand sides, once all that depends on the grid alone is done."""


def local_solvers(setting) -> Iterator[str]:
    """Whole runs with `fine.assembly: dolfinx` and `tensor`, in turn."""
    unsharpened = {"estimator": {"sharpen": 0}}
    configs = {
        "demo": example_path("demo"),
        "400 x 400": media.flow_through(setting.medium(400, 2), **unsharpened),
        "20^3": media.flow_through(setting.medium(20, 3), **unsharpened),
    }
    for name, config in configs.items():
        seconds = [
            [setting.run(config, f"fine.assembly={way}").seconds for way in ("dolfinx", "tensor")]
            for _ in range(ROUNDS)
        ]
        plain, native = np.transpose(seconds)
        ratios = plain / native
        yield (
            f"{name}: dolfinx {np.median(plain):.1f} s, native {np.median(native):.1f} s, "
            f"ratio {ratios.min():.1f} to {ratios.max():.1f}"
        )


def kernel(setting) -> Iterator[str]:
    """Factorise one element of degree 1 and solve for its modes, on the first rank alone."""
    if setting.comm.rank:
        return
    peak, dgemm = machine_rates(setting.scratch)
    yield f"one core: a peak of {span(peak, 0)} Gflop/s, and {span(dgemm, 0)} in DGEMM"
    for counts, columns in (([100, 100], 49), ([16, 16, 16], 135)):
        grid, rng = BoxGrid(counts), np.random.default_rng(0)
        fixed = grid.topology.node_mask(1, grid.topology.boundary)
        values = rng.lognormal(size=(grid.cell_count, 1, 1))
        matrices = cell_matrices("energy", shapes(grid.cell, 1), grid.mesh.cells, values)
        loads = rng.normal(size=(len(fixed), columns)) * ~fixed[:, None]
        solvers = {
            name: prepare(grid, fixed)
            for name, prepare in (("kernel", _kernel), ("MUMPS", _mumps), ("banded", _banded))
        }
        wanted, seconds = solvers["kernel"](matrices, loads), {name: [] for name in solvers}
        for _ in range(3 * ROUNDS):
            for name, solve in solvers.items():
                start = perf_counter()
                found = solve(matrices, loads)
                seconds[name].append(perf_counter() - start)
                assert np.allclose(found, wanted), name
        # The first round holds MUMPS's analysis, which an element's successors would reuse.
        ours = np.array(seconds.pop("kernel")[1:])
        ratios = {name: times[1:] / ours for name, times in seconds.items()}
        others = (f"{name} {r.min():.1f} to {r.max():.1f} times that" for name, r in ratios.items())
        yield f"{counts}, {columns} columns: kernel {1e3 * np.median(ours):.1f} ms"
        yield from others
        system = CellSystem(grid.topology.cells, fixed, grid.mesh.cells.centres)
        yield from kernel_rates(system, matrices, loads, np.median(peak))


def _kernel(grid: BoxGrid, fixed: np.ndarray) -> Solve:
    system = CellSystem(grid.topology.cells, fixed, grid.mesh.cells.centres)
    return lambda matrices, loads: system.factorise(matrices).solve(loads.copy())


def _entries(grid: BoxGrid, fixed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which entries of the cell matrices join free nodes, and their rows and columns."""
    numbers = np.where(fixed, -1, np.cumsum(~fixed) - 1)[grid.topology.cells]
    rows, columns = (a.ravel() for a in np.broadcast_arrays(numbers[:, :, None], numbers[:, None]))
    kept = np.flatnonzero((rows >= 0) & (columns >= 0))
    return kept, rows[kept], columns[kept]


def _with_zeros(fixed: np.ndarray, free: np.ndarray) -> np.ndarray:
    whole = np.zeros((len(fixed), free.shape[1]))
    whole[~fixed] = free
    return whole


def _banded(grid: BoxGrid, fixed: np.ndarray) -> Solve:
    kept, rows, columns = _entries(grid, fixed)
    below, size = rows >= columns, rows.max() + 1
    width = (rows - columns).max() + 1
    places = (columns * width + rows - columns)[below]

    def solve(matrices: np.ndarray, loads: np.ndarray) -> np.ndarray:
        band = np.bincount(places, matrices.ravel()[kept[below]], size * width).reshape(size, width)
        factor = cholesky_banded(band.T, overwrite_ab=True, lower=True, check_finite=False)
        return _with_zeros(
            fixed, cho_solve_banded((factor, True), loads[~fixed], check_finite=False)
        )

    return solve


def _mumps(grid: BoxGrid, fixed: np.ndarray) -> Solve:
    kept, rows, columns = _entries(grid, fixed)
    pattern = csr_array((np.ones(len(rows)), (rows, columns)))
    places = np.unique(rows * pattern.shape[0] + columns, return_inverse=True)[1]
    structure = pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType)
    matrix = PETSc.Mat().createAIJ(
        pattern.shape, csr=(*structure, pattern.data), comm=MPI.COMM_SELF
    )
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    ksp = PETSc.KSP().create(MPI.COMM_SELF)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky")
    ksp.getPC().setFactorSolverType("mumps")

    def solve(matrices: np.ndarray, loads: np.ndarray) -> np.ndarray:
        matrix.setValuesCSR(*structure, np.bincount(places, matrices.ravel()[kept]))
        matrix.assemble()
        arrays = np.asfortranarray(loads[~fixed]), np.empty(loads[~fixed].shape, order="F")
        ksp.matSolve(
            *(PETSc.Mat().createDense(a.shape, array=a, comm=MPI.COMM_SELF) for a in arrays)
        )
        return _with_zeros(fixed, arrays[1])

    return solve
