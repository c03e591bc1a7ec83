"""The cheapest ways to the ground, found with no rank holding all links."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.sparse.csgraph import floyd_warshall

from msfem_dolfinx.online.leaks import carrying_norms


def check(comm, seed, size=40):
    """Sparse random links leave some sets of pieces without ground. Any rank may hold any link."""
    rng = np.random.default_rng(seed)
    ends = np.sort(rng.integers(-1, size, (rng.integers(3 * size // 2), 2)))[:, ::-1]
    ends = ends[ends[:, 0] > ends[:, 1]]
    costs = 10.0 ** rng.integers(-3, 4, len(ends))  # with ties
    direct = np.full((size + 1, size + 1), np.inf)
    np.minimum.at(direct, tuple(ends.T + 1), costs)
    direct = np.minimum(direct, direct.T)
    paths, best = floyd_warshall(direct), np.append(0, direct[1:].min(axis=1))
    roots = [min(np.flatnonzero(row < np.inf), key=best.__getitem__) for row in paths]
    wanted = np.sqrt(2 * paths[range(size + 1), roots])[1:]

    cuts = np.sort(rng.choice([0, 7, 20, size], comm.size - 1))  # a rank may have no piece
    own, held = np.split(wanted, cuts)[comm.rank], rng.integers(comm.size, size=len(ends))
    found = carrying_norms(comm, len(own), ends[held == comm.rank], costs[held == comm.rank])
    assert found == pytest.approx(own, rel=1e-12, abs=0)


def on_ranks():
    for seed in range(20):
        check(MPI.COMM_WORLD, seed)


def test_against_floyd_and_warshall():
    on_ranks()


def test_the_same_on_three_ranks(mpirun):
    process = mpirun(3, "-m", "mpi4py", "-c", "import test_leaks as t; t.on_ranks()")
    assert process.returncode == 0, process.stderr
