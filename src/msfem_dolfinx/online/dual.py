"""The coarse dual problem: the tractions that make the constitutive relation error least.

On an element the flux is s = S t + s_f, for traction coefficients t and the response s_f to the
loads. Minimising |s - A grad u_H|^2 / 2 in the A^-1 norm, over tractions that balance every
element and are opposite on the two sides of every face, gives the saddle-point system

    [ S^T S   net ] [ t  ]   [ S^T (A grad u_H - s_f) - lambda ]
    [ net^T    0  ] [ mu ] = [ -supply                         ]    on each element,

    t + t' = 0                                                      on each face.

There is one mu for each connected piece that has no Dirichlet side. Eliminating t and mu leaves
t = t_0 - R lambda, so the faces' multipliers solve (sum of R) lambda = sum of t_0. They are the
moments of a potential, and their system is positive definite and as sparse as the primal one.

This stands where the paper has the element equilibration technique, which is in `estimate.eet`.
"""

from __future__ import annotations

import numpy as np

from msfem_dolfinx.offline.reduce.records import Reduced
from msfem_dolfinx.offline.reduce.shared_matrices import per_kind
from msfem_dolfinx.online.dof_layout import DofLayout
from msfem_dolfinx.online.fields import difference, dot, leading, transposed
from msfem_dolfinx.online.solver import SolverOptions
from msfem_dolfinx.online.system import CoarseSystem, NullSpace


class DualProblem:
    """Factorised once, for any number of cases. Collective throughout."""

    def __init__(
        self, faces: DofLayout, reduced: Reduced, options: SolverOptions, null_space: NullSpace
    ) -> None:
        family, flux = reduced.basis or reduced.enriched, reduced.flux
        net = reduced.net * reduced.closed[:, :, None]
        self._response, carrying = per_kind(_responses, flux.modes, net)
        pull = transposed(leading(flux.modes, family.modes.shape[1])) @ family.modes
        self._of_modes = self._response @ pull
        pull = transposed(flux.modes) @ -difference(flux.loads, family.loads)
        self._of_loads = self._response @ pull - carrying @ reduced.supply
        constant = reduced.net.sum(axis=1)
        self.system = CoarseSystem("dual", faces, self._response, constant, options, null_space)

    def solve(self, centred: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(elements, t, k) outward traction coefficients, given the `centred` ones of u_H."""
        tractions = self._of_modes @ centred + self._of_loads @ weights
        return tractions - self._response @ self.system.solve(tractions)


def _responses(modes: np.ndarray, net: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The blocks of the inverse saddle-point matrix that give t.

    They are R, (elements, t, t), and the least tractions of unit outflow, (elements, t, pieces).
    The matrix is scaled to a unit diagonal first, so that units and contrast cost no digits.
    """
    count, costs = net.shape[2], dot(modes, modes)
    scales = np.divide(1, np.sqrt(costs), out=np.zeros_like(costs), where=costs > 0)
    length = np.linalg.norm(net * scales[:, None], axis=2)
    scales = np.column_stack(
        [scales, np.divide(1, length, out=np.zeros_like(length), where=length > 0)]
    )
    scaling = scales[:, :, None] * scales[:, None, :]
    saddle = np.zeros_like(scaling)
    saddle[:, :count, :count] = transposed(modes) @ modes
    saddle[:, count:, :count], saddle[:, :count, count:] = net, transposed(net)
    saddle *= scaling
    np.einsum("eii->ei", saddle)[scales == 0] = 1
    inverse = np.linalg.inv(saddle)
    # Balance alone fixes a piece's only net flux. Its response is then rounding, of any sign.
    responds = np.einsum("eii->ei", inverse)[:, :count] > np.finfo(np.float64).eps
    inverse *= scaling
    response = inverse[:, :count, :count] + transposed(inverse[:, :count, :count])
    response *= responds[:, :, None] * responds[:, None, :] / 2
    return response, inverse[:, :count, count:].copy()
