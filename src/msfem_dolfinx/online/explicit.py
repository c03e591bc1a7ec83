"""The primal coarse problem of one case, written out for users to solve or study."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from petsc4py import PETSc

from msfem_dolfinx.core.parallel import anywhere
from msfem_dolfinx.offline.reduce.records import Record
from msfem_dolfinx.online.dof_layout import DofLayout
from msfem_dolfinx.online.fields import centred, transposed
from msfem_dolfinx.online.model import Solution
from msfem_dolfinx.online.system import assemble_matrix, diagonals, pinned_unknown


class LinearSystem(NamedTuple):
    matrix: PETSc.Mat
    rhs: PETSc.Vec
    solution: PETSc.Vec


class ExplicitSystem:
    """Unscaled, and without the unknowns that would make it singular for nothing. Collective.

    Those are the lower bound's modes, the modes that vanish, and one vertex if u_H floats.

    Attributes:
        layout: Of the unknowns that are left.
        given: (elements, n) the coefficients of the modes where all those unknowns are zero.
    """

    def __init__(
        self, comm: MPI.Intracomm, records: Record, solution: Solution, case: int, floating: bool
    ) -> None:
        reduced, links = records.reduced, records.basis or records.enriched
        self._family = family = reduced.basis or reduced.enriched
        self._test, self._weights = reduced.test or family, solution.weights[:, :, [case]]
        self._is_symmetric = not anywhere(comm, reduced.test is not None)
        self._matrices = transposed(self._test.modes) @ family.modes
        whole = DofLayout(comm, np.where(links.surplus > 0, -1, links.dofs), int(links.owned.sum()))
        coefficients, anchored = solution.coefficients[:, :, [case]], links.anchors @ self._weights
        uses = np.maximum(whole.assemble(np.ones_like(anchored)), 1)
        found = (whole.assemble(coefficients - anchored) / uses)[:, 0]
        diagonal, constant = diagonals(whole, self._matrices, family.constant)
        kept, level = diagonal > 0, 0.0
        if floating:
            pinned = pinned_unknown(comm, diagonal, constant)
            kept[pinned], level = False, comm.allreduce((found[pinned] / constant[pinned]).sum())
        self._found = (found - level * constant)[kept]

        counted = np.cumsum(kept) + (comm.exscan(int(kept.sum())) or 0)
        dofs = whole.gather((kept * counted)[:, None])[:, :, 0].astype(np.int64) - 1
        self.layout = DofLayout(comm, dofs, int(kept.sum()))
        anchored = anchored[:, :, 0] + level * family.constant
        self.given = np.where(dofs >= 0, anchored, coefficients[:, :, 0])

    def assemble(self) -> LinearSystem:
        """New PETSc objects, which the caller may change or destroy."""
        family, test, layout = self._family, self._test, self.layout
        loads = (transposed(test.work) - transposed(test.modes) @ family.loads) @ self._weights
        loads -= self._matrices @ centred(family, self.given[:, :, None])
        matrix = assemble_matrix(layout, self._matrices, np.zeros(layout.owned))
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._is_symmetric)
        solution, rhs = matrix.createVecs()
        rhs.array[:], solution.array[:] = layout.assemble(loads)[:, 0], self._found
        return LinearSystem(matrix, rhs, solution)
