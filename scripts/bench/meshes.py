"""A user's own mesh with a value on each cell, beside a plain solve on it."""

from collections.abc import Iterator
from itertools import permutations, product
from time import perf_counter

import basix.ufl
import numpy as np
from mpi4py import MPI
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.spatial import Delaunay

import dolfinx
from dolfinx import fem

import msfem_dolfinx as msfem
from bench import rival
from bench.measure import Measured, measure, resident_bytes
from bench.setting import Setting, cost, span

ROUNDS = 3
ENDS = {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}}


def log_normal(comm: MPI.Intracomm, dim: int, cells: float, rough: bool) -> fem.Function:
    """On a unit box of about so many simplices, whose nodes are moved at random.

    A rough medium has independent values with a log deviation of 1. The other has a deviation of
    2, and is smoothed over 2 edges of a triangle or 1 of a tetrahedron.
    """
    n, random = round((cells / (2, 6)[dim - 2]) ** (1 / dim)), np.random.default_rng(0)
    points, corners = np.zeros((0, dim)), np.zeros((0, dim + 1), dtype=np.int64)
    if comm.rank == 0:
        lattice = np.array(list(product(range(n + 1), repeat=dim)))
        moves = random.uniform(-1, 1, lattice.shape) * (0.4, 0.2)[dim - 2]
        points = (lattice + moves * (lattice % n > 0)) / n
        if dim == 2:
            corners = Delaunay(points).simplices.astype(np.int64)
        else:  # Delaunay's tetrahedra would have slivers
            paths = [np.tri(4, 3, -1, dtype=int)[:, order] for order in permutations(range(3))]
            walks = lattice[(lattice < n).all(axis=1), None, None] + np.array(paths)
            corners = np.ravel_multi_index(tuple(walks.reshape(-1, 4, 3).T), [n + 1] * 3).T.copy()
    element = basix.ufl.element("Lagrange", ("triangle", "tetrahedron")[dim - 2], 1, shape=(dim,))
    mesh = dolfinx.mesh.create_mesh(comm, corners, element, points)
    found, random = fem.Function(fem.functionspace(mesh, ("DG", 0))), np.random.default_rng(1)
    if rough:
        count = mesh.topology.index_map(dim).size_global
        found.x.array[:] = np.exp(random.normal(size=count))[mesh.topology.original_cell_index]
    else:
        noise = gaussian_filter(random.normal(size=[n] * dim), 4 - dim, mode="wrap")
        noise *= 2 / noise.std()
        found.interpolate(
            lambda x: np.exp(map_coordinates(noise, n * x[:dim], order=1, mode="grid-wrap"))
        )
    return found


def flow_through(coefficient: fem.Function, **keys: object) -> dict:
    return {"coefficient": coefficient, "source": 0, "boundary": ENDS, "fine": {"degree": 1}} | keys


def _compare(setting: Setting, dim: int, rough: bool) -> Iterator[str]:
    comm, cells = setting.comm, 1e6 / setting.shrink**dim
    small = log_normal(comm, dim, cells / 10, rough)
    setting.run(flow_through(small))
    solvers = [name for name in rival.SOLVERS if dim == 2 or name != "MUMPS"]
    for name in solvers:
        rival.solve_on(small, 1, name, 0)
    medium = log_normal(comm, dim, cells, rough)
    config, before = flow_through(medium), comm.allreduce(resident_bytes())

    def plain(solver: str) -> Measured[rival.Rival]:
        return measure(comm, lambda: rival.solve_on(medium, 1, solver, perf_counter()))

    trials = {name: plain(name) for name in solvers}
    yield f"{'rough' if rough else 'smooth'}; with the mesh alone {before / 1e9:.2f} GB"
    for name, found in trials.items():
        times = f"{found.value.first_seconds:.2f} s, again {found.value.again_seconds:.2f} s"
        yield f"{name}: {times}, {found.bytes / 1e9:.2f} GB"
    fastest = min(trials, key=lambda name: trials[name].value.first_seconds)
    rounds = [
        (setting.run(config), plain(fastest), setting.run(flow_through(small)))
        for _ in range(ROUNDS)
    ]
    ours, summary = rounds[0][0], rounds[0][0].value
    yield (
        f"msfem: {cost(ours)}, {summary['elements']} groups, "
        f"bound {summary['relative_error_bound']:.2%} ({summary['guarantee']})"
    )
    ratios = {
        "time ratio": [own.seconds / other.value.first_seconds for own, other, _ in rounds],
        "memory ratio": [own.bytes / other.bytes for own, other, _ in rounds],
        "time over that of a tenth of the cells": [a.seconds / b.seconds for a, _, b in rounds],
    }
    yield ", ".join(f"{name} {span(values)}" for name, values in ratios.items())
    yield setting.accuracy(config, summary, trials[fastest].value.energy)

    path, again = setting.scratch / "store", min(t.value.again_seconds for t in trials.values())
    config |= {"store": {"degree": 1}}
    written = measure(comm, lambda: msfem.write_store(config, path, comm=comm, overwrite=True))
    with msfem.open_store(path, comm=comm) as store:
        for label, source in (("polynomial", "{} + x"), ("sine", "{} + sin(pi*x)*sin(pi*y)")):
            queries = [{"source": source.format(n), "correct": False} for n in range(10)]
            store.query(**queries[0])

            def answer(queries: list[dict] = queries) -> None:
                for query in queries:
                    store.query(**query)

            seconds = [measure(comm, answer).seconds / len(queries) for _ in range(ROUNDS)]
            yield (
                f"a {label} source from a store ({cost(written)}): {1e3 * np.median(seconds):.1f} "
                f"ms, {span([again / own for own in seconds], 0)} times faster"
            )


def triangles(setting: Setting) -> Iterator[str]:
    """A million triangles with a log-normal value on each, rough and smooth."""
    for rough in (True, False):
        yield from _compare(setting, 2, rough)


def tetrahedra(setting: Setting) -> Iterator[str]:
    """The same with a million tetrahedra."""
    for rough in (True, False):
        yield from _compare(setting, 3, rough)


CASES = triangles, tetrahedra
