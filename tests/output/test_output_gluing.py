"""Ranks join their cells with their neighbours alone."""

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.output.gluing import glue

CORNERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], dtype=float)
SIDES = np.array([[0, 1], [0, 2], [1, 3], [2, 3]])


def glued_squares(origins):
    """One on each rank. Also returns the distinct vertex numbers at the point (1, 1)."""
    comm = MPI.COMM_WORLD
    points = CORNERS + origins[comm.rank]
    glued = glue(comm, points, np.arange(4)[None], np.zeros(4, dtype=int), SIDES, 0.0)
    assert (np.vstack(comm.allgather(glued.points))[glued.cells[0]] == points).all()
    return glued, set(comm.allreduce(glued.cells[0, (points == 1).all(axis=1)].tolist()))


def on_ranks():
    rank = MPI.COMM_WORLD.rank
    # An L, whose ends meet only through the square between them.
    glued, at_corner = glued_squares([(0, 0), (1, 0), (1, 1)])
    assert at_corner == {3}
    assert glued.unmatched == 8
    assert glued.ghosts.tolist() == [[[0, 1]], [[0, 0], [0, 2]], [[0, 1]]][rank]
    glued, at_corner = glued_squares([(0, 0), (5, 5), (1, 1)])
    assert len(at_corner) == 2
    assert (glued.unmatched, len(glued.ghosts)) == (12, 0)


def test_a_vertex_is_joined_through_facets_and_not_otherwise(mpirun):
    process = mpirun(3, "-m", "mpi4py", "-c", "import test_output_gluing as t; t.on_ranks()")
    assert process.returncode == 0, process.stderr
