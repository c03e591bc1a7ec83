"""Bounds on unstructured meshes, beside the errors against independent references.

    mpirun -n 2 python scripts/simplex_checks.py periodic
    mpirun -n 2 python scripts/simplex_checks.py flag --mesh flag_2d.msh
    mpirun -n 2 python scripts/simplex_checks.py solid --mesh solid_3d.msh

The two files are `elasticFlag.msh` and `solid.msh` of the Gridap tutorials. Every solution here is
conforming and meets its Dirichlet data, so its squared error is twice its excess of potential
energy. The exit status is 1 if a bound is below that error, or a tolerance is missed.
"""

import argparse
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import basix.ufl
import h5py  # noqa: F401  (it must be loaded before PETSc, which brings another HDF5)
import numpy as np
import ufl
from mpi4py import MPI
from scipy.spatial import Delaunay, KDTree

import dolfinx
import dolfinx.fem.petsc
from dolfinx import fem

import msfem_dolfinx as msfem
from msfem_dolfinx.config import example_path, load_config
from msfem_dolfinx.mesh.readers import read_mesh

COMM = MPI.COMM_WORLD
PERIODIC_POTENTIAL_ENERGY = -0.0305843


@dataclass(frozen=True)
class Case:
    """A unit source, and A = mean + swing * the product of sin(2 pi x / period) over the axes.

    Attributes:
        regions: Their mean, swing and period.
        fixed: The parts where u = 0; the rest is insulated.
        halvings, degree: Of the reference.
    """

    regions: dict[str, tuple[float, float, float]]
    fixed: tuple[str, ...]
    halvings: int
    degree: int
    settings: dict[str, Any]


CASES = {
    "flag": Case(
        {"fluid": (1.1, 1, 0.1), "solid": (30, 25, 0.03)},
        ("inlet", "noSlip", "outlet"),
        3,
        2,
        {"fine": {"cells": 1, "degree": 2}, "adapt": {"tolerance": 0.05}},
    ),
    "solid": Case(
        {"material_1": (2, 1.5, 0.4), "material_2": (20, 10, 0.25)},
        ("surface_1", "surface_2"),
        1,
        2,
        {},
    ),
}


def create_mesh(comm: MPI.Intracomm, points: np.ndarray, cells: np.ndarray) -> Any:
    dim = cells.shape[1] - 1
    element = basix.ufl.element("Lagrange", ("triangle", "tetrahedron")[dim - 2], 1, shape=(dim,))
    cells, points = (np.array_split(rows, comm.size)[comm.rank] for rows in (cells, points))
    cells, points = cells.astype(np.int64), np.ascontiguousarray(points[:, :dim])
    return dolfinx.mesh.create_mesh(comm, cells, element, points)


def reference_energy(case: Case, path: Path) -> float:
    """The potential energy of a plain DOLFINx solution on the refined mesh."""
    source = read_mesh(path)
    dim = source.cells.shape[1] - 1
    points = source.points[:, :dim]
    mesh = create_mesh(COMM, points, np.unique(source.cells, axis=0))  # MSH 2.2 repeats cells
    for _ in range(case.halvings):
        for entities in range(1, dim):
            mesh.topology.create_entities(entities)
        mesh = dolfinx.mesh.uniform_refine(mesh)
    mesh.topology.create_connectivity(dim - 1, dim)

    def within(name: str, at: np.ndarray, vertices: int) -> np.ndarray:
        """Which points lie in a simplex of the named group."""
        (group,) = (g for g in source.groups if (g.name, g.members.shape[1]) == (name, vertices))
        corners, at = points[group.members], at[:, :dim]
        edges = corners[:, 1:] - corners[:, :1]
        inverses, inside = np.linalg.pinv(edges), np.zeros(len(at), dtype=bool)
        for near in KDTree(corners.mean(axis=1)).query(at, k=min(len(corners), 32))[1].T:
            offsets = (at - corners[near, 0])[:, None]
            local = offsets @ inverses[near]
            on_plane = np.abs(local @ edges[near] - offsets).max(axis=(1, 2)) < 1e-9
            inside |= (
                on_plane & (local.min(axis=(1, 2)) > -1e-9) & (local.sum(axis=(1, 2)) < 1 + 1e-9)
            )
        return inside

    x, cellwise = ufl.SpatialCoordinate(mesh), fem.functionspace(mesh, ("DG", 0))
    coefficient, covered = 0, 0
    for name, (mean, swing, period) in case.regions.items():
        indicator = fem.Function(cellwise)
        indicator.x.array[:] = within(name, cellwise.tabulate_dof_coordinates(), dim + 1)
        waves = ufl.product([ufl.sin(2 * np.pi * x[axis] / period) for axis in range(dim)])
        coefficient += indicator * (mean + swing * waves)
        covered += indicator.x.array
    assert np.all(covered == 1)
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    centres = dolfinx.mesh.compute_midpoints(mesh, dim - 1, facets)
    fixed = facets[np.any([within(name, centres, dim) for name in case.fixed], axis=0)]

    space = fem.functionspace(mesh, ("Lagrange", case.degree))
    u, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(degree=2 * case.degree + 2)
    solution = dolfinx.fem.petsc.LinearProblem(
        coefficient * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx,
        v * dx,
        bcs=[fem.dirichletbc(0.0, fem.locate_dofs_topological(space, dim - 1, fixed), space)],
        petsc_options={"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8},
        petsc_options_prefix="reference_",
    ).solve()
    energy = (coefficient * ufl.grad(solution) ** 2 / 2 - solution) * dx
    return COMM.allreduce(fem.assemble_scalar(fem.form(energy)))


def compare(label: str, result: msfem.Result, least_energy: float) -> bool:
    if result.potential_energy < least_energy:
        sys.exit(f"{label}: the reference is the less accurate of the two, so it cannot judge")
    error = np.sqrt(2 * (result.potential_energy - least_energy))
    if COMM.rank == 0:
        print(f"{label}\n{result}")
        print(f"  error        {error / result.energy_norm:.3%} against the reference")
        print(f"  effectivity  {result.error_bound / error:.3f}\n", flush=True)
    return error <= result.error_bound and result.converged is not False


def check_file(name: str, path: Path, overrides: list[str]) -> bool:
    case, axes = CASES[name], "xy" if name == "flag" else "xyz"
    regions = {
        region: f"{mean} + {swing}" + "".join(f" * sin(2*pi*{x}/{period})" for x in axes)
        for region, (mean, swing, period) in case.regions.items()
    }
    config = {
        "domain": {"mesh": path},
        "coefficient": {"regions": regions},
        "source": 1,
        "boundary": {part: {"dirichlet": 0} for part in case.fixed},
    }
    least_energy = reference_energy(case, path)
    return compare(name, msfem.run(config | case.settings, overrides=overrides), least_energy)


def check_periodic(overrides: list[str]) -> bool:
    """The paper's example on 50 Delaunay triangles."""
    lattice = np.stack(np.meshgrid(*[np.linspace(0, 1, 6)] * 2), axis=-1).reshape(-1, 2)
    points = lattice + np.random.default_rng(0).uniform(-0.06, 0.06, (36, 2)) * (lattice % 1 > 0)
    domain = {"mesh": create_mesh(COMM, points, Delaunay(points).simplices)}
    config = load_config(example_path("periodic")).raw | {"domain": domain, "coarse": None}
    adaptive = {"fine": None, "basis": None, "adapt": {"tolerance": 0.05}}
    passed = [
        compare(label, msfem.run(config | settings, overrides=overrides), PERIODIC_POTENTIAL_ENERGY)
        for label, settings in (("periodic, linear", {}), ("periodic, adaptive", adaptive))
    ]
    return all(passed)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("case", choices=["periodic", *CASES])
    parser.add_argument("--mesh", type=Path, help="the Gmsh file of `flag` or `solid`")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    if arguments.case == "periodic":
        return int(not check_periodic(arguments.set))
    if arguments.mesh is None:
        parser.error(f"{arguments.case} needs --mesh")
    return int(not check_file(arguments.case, arguments.mesh, arguments.set))


if __name__ == "__main__":
    sys.exit(main())
