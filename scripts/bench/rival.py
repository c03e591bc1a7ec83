"""The rival: a plain DOLFINx solve of degree 1, with u = 1 at xmin and 0 at xmax."""

from dataclasses import dataclass
from pathlib import Path
from time import perf_counter

import numpy as np
import ufl
from mpi4py import MPI

from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

# The tolerance leaves an algebraic error a hundred times below the discretisation error or more.
SOLVERS = {
    "CG + hypre": {
        "ksp_type": "cg",
        "pc_type": "hypre",
        "ksp_rtol": 1e-7,
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": 4,
        "pc_hypre_boomeramg_agg_nl": 1,
        # One plain sweep each way takes two fifths less than PETSc's symmetric sweeps by C and F.
        "pc_hypre_boomeramg_relax_type_down": "SOR/Jacobi",
        "pc_hypre_boomeramg_relax_type_up": "backward-SOR/Jacobi",
        "pc_hypre_boomeramg_no_CF": None,
    },
    "CG + GAMG": {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-7},
    "MUMPS": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
}
if not PETSc.Sys.hasExternalPackage("hypre"):
    del SOLVERS["CG + hypre"]


@dataclass(frozen=True)
class Rival:
    """The first solve, and a further one that keeps the factors or the preconditioner."""

    first_seconds: float
    again_seconds: float
    energy: float


def solve(comm: MPI.Comm, medium: Path, solver: str) -> Rival:
    start = perf_counter()
    values = np.load(medium, mmap_mode="r").T
    counts = list(values.shape)
    create = mesh.create_rectangle if len(counts) == 2 else mesh.create_box
    cell = mesh.CellType.quadrilateral if len(counts) == 2 else mesh.CellType.hexahedron
    corners = [np.zeros(len(counts)), np.array(counts, dtype=float)]
    grid = create(comm, corners, counts, cell, ghost_mode=mesh.GhostMode.none)
    coefficient = fem.Function(fem.functionspace(grid, ("DG", 0)))
    centres = grid.geometry.x[grid.geometry.dofmaps[0][:, 0], : len(counts)] + 0.5
    coefficient.x.array[:] = values[tuple(centres.astype(np.int32).T)]
    return solve_on(coefficient, counts[0], solver, start)


def solve_on(coefficient: fem.Function, length: float, solver: str, start: float) -> Rival:
    """On its mesh, from x = 0 to `length`. The first solve's time counts from `start`."""
    grid = coefficient.function_space.mesh
    comm, space = grid.comm, fem.functionspace(grid, ("Lagrange", 1))
    given, x = fem.Function(space), space.tabulate_dof_coordinates()[:, 0] / length
    ends = np.flatnonzero(np.abs(x - 0.5) > 0.5 - 1e-9).astype(np.int32)
    given.x.array[ends] = x[ends] < 0.5
    conditions = [fem.dirichletbc(given, ends)]
    trial, test, source = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Constant(grid, 0.0)
    measure = ufl.dx(metadata={"quadrature_degree": 1 if grid.ufl_cell().is_simplex else 2})
    bilinear = fem.form(coefficient * ufl.dot(ufl.grad(trial), ufl.grad(test)) * measure)
    linear = fem.form(source * test * measure)
    matrix = petsc.assemble_matrix(bilinear, bcs=conditions)
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(matrix)
    ksp.setOptionsPrefix(prefix := f"rival_{list(SOLVERS).index(solver)}_")
    for key, value in SOLVERS[solver].items():
        PETSc.Options()[prefix + key] = value
    ksp.setFromOptions()
    solution = fem.Function(space)

    def solve_once() -> float:
        load = petsc.assemble_vector(linear)
        petsc.apply_lifting(load, [bilinear], [conditions])
        load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(load, conditions)
        ksp.solve(load, solution.x.petsc_vec)
        solution.x.scatter_forward()
        load.destroy()
        if ksp.getConvergedReason() < 0:
            raise RuntimeError(f"{solver} did not converge")
        comm.Barrier()
        return perf_counter()

    first = solve_once() - start
    form = fem.form(coefficient * ufl.dot(ufl.grad(solution), ufl.grad(solution)) * measure)
    energy = comm.allreduce(fem.assemble_scalar(form))
    source.value, start = 1 / length**2, perf_counter()
    again = solve_once() - start
    ksp.destroy()
    matrix.destroy()
    return Rival(first, again, energy)
