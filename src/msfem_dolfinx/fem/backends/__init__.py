"""The two local solvers. They solve the same discrete problems, and agree to rounding."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Literal, Protocol

import numpy as np

if TYPE_CHECKING:
    from msfem_dolfinx.fem.space import LocalSpace

type SolverName = Literal["dolfinx", "native"]

INDEFINITE = (
    "is not positive definite in floating point: its cells are too thin, or the coefficient's "
    "contrast or anisotropy too high"
)
BOOSTS = (0, 1e-15, 1e-14, 1e-12, 1e-9)
"""At extreme contrast rounding can cost a pivot its sign. A diagonal that is heavier by one of
these shares gives slightly worse fields, and the bound holds for any."""


class ScalarSystem(Protocol):
    """The matrix of a form on the Lagrange space, factorised with some nodes fixed.

    That of the energy includes the space's Robin layer.
    """

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """Solve for (nodes, k) values where fixed and loads elsewhere. May overwrite them."""

    def reaction_work(self, columns: np.ndarray) -> np.ndarray:
        """(k, k): the fixed rows of (nodes, k) columns against those of the matrix times them."""


class MixedSystem(Protocol):
    """The saddle point of `forms.mixed`, with the potential given on some boundary facets."""

    def solve(self, fluxes: np.ndarray, divergence: np.ndarray, given: np.ndarray) -> np.ndarray:
        """Complete (moments, k) fluxes that hold their tractions. May overwrite them.

        Args:
            divergence: (cells, polynomials, k) moments of div s.
            given: (outlets, facet moments, k) moments of the potential, or of the ambient value.
        """


class LocalSolver(Protocol):
    """What each module of this package offers. Nothing here communicates."""

    def scalar_system(
        self, form: Literal["energy", "stream"], space: LocalSpace, fixed: np.ndarray
    ) -> ScalarSystem: ...

    def mixed_system(self, space: LocalSpace, dirichlet: np.ndarray) -> MixedSystem: ...


def local_solver(name: SolverName) -> LocalSolver:
    return import_module(f"{__name__}.{name}")
