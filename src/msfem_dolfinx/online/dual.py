"""The coarse dual problem: the tractions that make the bound least."""

from __future__ import annotations

import numpy as np

from msfem_dolfinx.offline.reduce.records import Reduced
from msfem_dolfinx.online.dof_layout import DofLayout
from msfem_dolfinx.online.fields import centred, dot, transposed
from msfem_dolfinx.online.solver import SolverOptions
from msfem_dolfinx.online.system import CoarseSystem


class DualProblem:
    """Minimise |s - A grad u_H| subject to each element's balance. Collective throughout.

    It is hybridised: each element responds to multipliers on its faces, which are the moments
    of a potential and solve a positive definite system as sparse as the primal one.
    """

    def __init__(
        self, faces: DofLayout, reduced: Reduced, options: SolverOptions, floating: bool
    ) -> None:
        self.reduced, self._family = reduced, reduced.basis or reduced.enriched
        modes, net = reduced.flux.modes, reduced.net * reduced.closed[:, None]
        self._response, self._carrying = _responses(modes, net)
        self._of_modes = transposed(modes) @ self._family.modes
        self._of_loads = transposed(modes) @ (self._family.loads - reduced.flux.loads)
        self.system = CoarseSystem("dual", faces, self._response, reduced.net, options, floating)

    def solve(self, coefficients: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(elements, t, k) outward traction coefficients, given those of u_H."""
        pull = self._of_modes @ centred(self._family, coefficients) + self._of_loads @ weights
        alone = self._response @ pull - self._carrying * (self.reduced.supply[:, None, :] @ weights)
        return alone - self._response @ self.system.solve(alone)


def _responses(modes: np.ndarray, net: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least tractions for a pull at no net outflow, and for a unit net outflow."""
    count, costs = net.shape[1], dot(modes, modes)
    scales = np.divide(1, np.sqrt(costs), out=np.zeros_like(costs), where=costs > 0)
    length = np.linalg.norm(net * scales, axis=1)
    scales = np.column_stack(
        [scales, np.divide(1, length, out=np.zeros_like(length), where=length > 0)]
    )
    scaling = scales[:, :, None] * scales[:, None, :]
    saddle = np.zeros_like(scaling)
    saddle[:, :count, :count] = transposed(modes) @ modes
    saddle[:, count, :count] = saddle[:, :count, count] = net
    saddle *= scaling
    np.einsum("eii->ei", saddle)[scales == 0] = 1
    inverse = np.multiply(np.linalg.inv(saddle), scaling, out=saddle)
    response = inverse[:, :count, :count] + transposed(inverse[:, :count, :count])
    response /= 2
    return response, inverse[:, :count, count:].copy()
