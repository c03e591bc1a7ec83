"""The local primal problem: -div(A grad u) = f, with u given on some boundary facets."""

from __future__ import annotations

import numpy as np

from msfem_dolfinx.fem.backends import local_solver
from msfem_dolfinx.fem.space import LocalSpace


class PotentialProblem:
    """`forms.energy`, factorised once for any number of right-hand sides.

    Attributes:
        fixed: (nodes,) which nodes lie on the `dirichlet` facets.
    """

    def __init__(self, space: LocalSpace, dirichlet: np.ndarray) -> None:
        self.fixed = space.topology.node_mask(space.degree, dirichlet)
        self.factor = local_solver(space.solver).scalar_system("energy", space, self.fixed)

    def solve(self, values: np.ndarray, loads: np.ndarray | None = None) -> np.ndarray:
        """The (nodes, k) potentials that equal `values` where fixed and bear `loads` elsewhere."""
        return self.factor.solve(
            np.where(self.fixed[:, None], values, 0.0 if loads is None else loads)
        )

    def energy_products(self, solutions: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """B(u_i, u_j) of (nodes, k) solutions, the last of which bear the (nodes, m) loads.

        By Green's formula it is the work on u_i of u_j's reactions and loads.
        """
        gram = solutions[self.fixed].T @ self.factor.reactions(solutions)
        if loads.any():
            gram[:, -loads.shape[1] :] += solutions.T @ (loads * ~self.fixed[:, None])
        return (gram + gram.T) / 2
