"""The problem, in UFL. Both local solvers take the medium's law from this file alone.

Find u with the Dirichlet data such that, for all v that vanish there,

    energy(A, u, v) + (h (u - ambient), v) on the Robin boundary
        = (f, v) + (g, v) on the Neumann boundary,

where (., .) is the L2 product. The right side is the paper's F(v), the work of the loads.

Its dual: among the fluxes s with s . n = g and equilibrium(s, q) = -(f, q) for all q, the
exact one, A grad u, has the least complementary energy. By Prager and Synge's theorem the distance
between any such s and any such A grad u, the constitutive relation error, bounds the error of both.
"""

from ufl import Form, as_vector, div, dx, grad, inner
from ufl.core.expr import Expr


def energy(A: Expr, u: Expr, v: Expr) -> Form:
    """The paper's B(u, v)."""
    return inner(A * grad(u), grad(v)) * dx


def complementary_energy(A_inverse: Expr, s: Expr, t: Expr) -> Form:
    return inner(A_inverse * s, t) * dx


def equilibrium(s: Expr, q: Expr) -> Form:
    return div(s) * q * dx


def mixed(A_inverse: Expr, s: Expr, p: Expr, t: Expr, q: Expr) -> Form:
    """The dual problem as a saddle point. The multiplier p approximates the potential."""
    return complementary_energy(A_inverse, s, t) + equilibrium(t, p) + equilibrium(s, q)


def stream(A_inverse: Expr, psi: Expr, phi: Expr) -> Form:
    """The dual problem in 2D, where a flux without divergence is the curl of a stream function."""
    curls = (as_vector([w.dx(1), -w.dx(0)]) for w in (psi, phi))
    return complementary_energy(A_inverse, *curls)
