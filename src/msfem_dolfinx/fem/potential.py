"""The local primal problem: -div(A grad u) = f, with u given on some boundary facets."""

from __future__ import annotations

import numpy as np

from msfem_dolfinx.fem.backends import local_solver
from msfem_dolfinx.fem.space import LocalSpace
from msfem_dolfinx.mesh.topology import best_of_each


class PotentialProblem:
    """`forms.energy` and the space's Robin layer, factorised once for any right-hand sides.

    Attributes:
        fixed: (nodes,) which nodes lie on the `dirichlet` facets, and one of each piece that
            nothing else holds.
    """

    def __init__(self, space: LocalSpace, dirichlet: np.ndarray) -> None:
        self._space = space
        self.fixed = space.topology.node_mask(space.degree, dirichlet)
        self.fixed[_loose_nodes(space, dirichlet)] = True
        self.factor = local_solver(space.solver).scalar_system("energy", space, self.fixed)

    def solve(self, values: np.ndarray, loads: np.ndarray | None = None) -> np.ndarray:
        """The (nodes, k) potentials that equal `values` where fixed and bear `loads` elsewhere."""
        return self.complete(np.where(self.fixed[:, None], values, 0.0 if loads is None else loads))

    def complete(self, columns: np.ndarray) -> np.ndarray:
        """The same, from one array of both. May overwrite it."""
        if not self._space.refinements:
            return self.factor.solve(columns)
        potentials = self.factor.solve(columns.copy())
        for _ in range(self._space.refinements):
            residuals = columns - self._reactions(potentials)
            potentials += self.factor.solve(residuals * ~self.fixed[:, None])
        return potentials

    def _reactions(self, potentials: np.ndarray) -> np.ndarray:
        """B(u, v) for each nodal v. Taken from differences, it is zero for a constant u."""
        space = self._space
        reactions = space.sum_reactions(space.stiffness[:, 1:, 1:] @ space.differences(potentials))
        if (layer := space.robin) is not None:
            reactions -= layer.loads(space.degree, layer.drops(space.degree, potentials, None))
        return reactions

    def energy_products(self, solutions: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """B(u_i, u_j) of (nodes, k) solutions, the last of which bear the (nodes, m) loads.

        By Green's formula it is the work on u_i of u_j's reactions and loads.
        """
        gram = self.factor.reaction_work(solutions)
        if loads.any():
            gram[:, -loads.shape[1] :] += solutions.T @ (loads * ~self.fixed[:, None])
        return (gram + gram.T) / 2


def _loose_nodes(space: LocalSpace, dirichlet: np.ndarray) -> np.ndarray:
    """A node of the best conductor in each piece whose potential is known up to a constant."""
    holding = dirichlet if space.robin is None else np.append(dirichlet, space.robin.facets)
    if not (loose := space.closed_pieces(holding)).any():
        return dirichlet[:0]
    return space.dofmap[best_of_each(space.topology.pieces, space.coefficient.means)[loose], 0]
