"""The local primal problem: -div(A grad u) = f, with u given on some boundary facets."""

from __future__ import annotations

import numpy as np

from msfem_dolfinx.fem.backends.native.cholesky import CellSystem
from msfem_dolfinx.fem.space import LocalSpace


class PotentialProblem:
    """Factorised once, for any number of right-hand sides.

    Attributes:
        fixed: (nodes,) which nodes lie on the facets where the potential is given.
    """

    def __init__(self, space: LocalSpace, facets: np.ndarray) -> None:
        def analyse() -> CellSystem:
            fixed = space.topology.node_mask(space.degree, facets)
            return CellSystem(space.dofmap, fixed, space.mesh.cells.centres)

        system = space.topology.remember(("potential", space.degree, facets.tobytes()), analyse)
        self.fixed = system.fixed
        self.factor = system.factorise(space.stiffness)

    def solve(self, values: np.ndarray, loads: np.ndarray | None = None) -> np.ndarray:
        """The (nodes, k) potentials that equal `values` where fixed and bear `loads` elsewhere."""
        return self.factor.solve(
            np.where(self.fixed[:, None], values, 0.0 if loads is None else loads)
        )
