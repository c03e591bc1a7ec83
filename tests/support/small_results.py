"""Small results on every kind of mesh, for the tests of what a `Result` hands out."""

import numpy as np
import problems
import ufl
from mpi4py import MPI

import dolfinx

import msfem_dolfinx as msfem
from msfem_dolfinx.mesh.coarse import Resolution

PLAIN = {
    "coefficient": "2 + x",
    "source": 3,
    "coarse": {"cells": 4},
    "fine": {"cells": 2, "degree": 2, "assembly": "tensor"},
    "estimator": {"sharpen": 0},
}


def integral(form):
    compiled = dolfinx.fem.form(form)
    return compiled.mesh.comm.allreduce(dolfinx.fem.assemble_scalar(compiled))


def imbalance(flux, source):
    """The largest of any cell, over its volume."""
    mesh = flux.function_space.mesh
    test = ufl.TestFunction(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    sums, volumes = (
        dolfinx.fem.assemble_vector(dolfinx.fem.form(f * test * ufl.dx)).array
        for f in (ufl.div(flux) + source, 1)
    )
    own = mesh.topology.index_map(mesh.topology.dim).size_local
    return mesh.comm.allreduce(np.abs(sums[:own] / volumes[:own]).max(initial=0), op=MPI.MAX)


def simplices(dim, count, comm):
    """The unit square or cube, with the inner vertices moved."""
    create = {2: dolfinx.mesh.create_unit_square, 3: dolfinx.mesh.create_unit_cube}[dim]
    mesh = create(comm, *[count] * dim)
    x = mesh.geometry.x[:, :dim]
    x += 0.15 / count * np.sin(40 * x[:, ::-1] + 1) * ((x > 1e-9) & (x < 1 - 1e-9))
    return mesh


def on_mesh(mesh, **keys):
    config = {key: value for key, value in PLAIN.items() if key != "coarse"}
    return config | keys | {"domain": {"mesh": mesh} | keys.get("domain", {})}


def solved(config, comm, change=None):
    """`change` may return another coarse mesh, as adaptivity does."""
    if change is None:
        return msfem.run(config, comm=comm)
    return msfem.Result(problems.outcome(problems.evaluate(config, change, comm)), "run")


def unequal(mesh):
    """Some elements get finer cells, and one a higher degree."""
    roots = [(0,) * mesh.cell.dim, (1,) * mesh.cell.dim] if mesh.cell.is_box else [(0,), (3,)]
    finer = 2 if mesh.cell.dim < 3 else 1
    return mesh.with_resolutions({roots[0]: Resolution(finer, 1), roots[1]: Resolution(1, 2)})


def hanging(mesh):
    for _ in range(2):
        mesh = mesh.refined([mesh.element(len(mesh) - 1).key])
    return mesh
