"""The preconditioner of the iterative coarse solvers.

The matrices are dense within an element, which makes algebraic multigrid slow and very large.
Incomplete factors deal with those blocks well. What they leave is smooth, and is found in a
space with one unknown per vertex or face, where multigrid is at home.
"""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from petsc4py import PETSc

from msfem_dolfinx.online.layout import DofLayout


def two_level_options(symmetric: bool) -> dict[str, object]:
    return {
        "pc_type": "mg",
        "pc_mg_levels": 2,
        "pc_mg_galerkin": "both",
        # A sum of positive definite parts needs no estimate of eigenvalues to be one itself.
        "pc_mg_type": "additive",
        "mg_levels_ksp_type": "preonly",
        "mg_levels_pc_type": "bjacobi",
        "mg_levels_sub_pc_type": "icc" if symmetric else "ilu",
        "mg_coarse_ksp_type": "preonly",
        "mg_coarse_pc_type": "gamg",
    }


def constant_pieces(layout: DofLayout, constant: np.ndarray) -> PETSc.Mat:
    """Columns that sum to the constant function, one for each entity that it needs. Collective.

    Args:
        constant: (owned,) that function's coefficients.
    """
    if not layout.comm.allreduce(bool(constant.any()), op=MPI.LOR):
        constant = np.ones_like(constant)  # every vertex is given, and PETSc needs a column
    # The unknowns of an entity are consecutive, and the same elements use them all.
    names = np.broadcast_to(layout.dofs.sum(axis=1)[:, None, None], (*layout.dofs.shape, 1))
    used = constant != 0
    users = layout.assemble(names.astype(float))[used, 0]
    pieces = np.cumsum(np.diff(users, prepend=np.nan) != 0) - 1
    count = int(pieces.max(initial=-1)) + 1
    columns = pieces + (layout.comm.exscan(count) or 0)
    starts = np.concatenate([[0], np.cumsum(used)])
    return PETSc.Mat().createAIJ(
        ((layout.owned, layout.size), (count, None)),
        csr=(starts.astype(PETSc.IntType), columns.astype(PETSc.IntType), constant[used]),
        comm=layout.comm,
    )
