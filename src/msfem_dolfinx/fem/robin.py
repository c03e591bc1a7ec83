"""Robin conditions, -(A grad u) . n = h (u - ambient), as a layer of no thickness.

The layer has the conductance h, and the ambient value is the Dirichlet datum behind it. Each
potential v thus comes with an ambient value a, and its flux in the layer is h (a - v):

    |||v|||^2 = energy(A, v, v) + transfer(h, a - v, a - v),
    |s|^2 = complementary_energy(A^-1, s, s) + transfer(1 / h, s . n, s . n).

A constant, with the same ambient value, has no energy. So a large offset costs no digits, and all
that is true of Dirichlet problems holds here.

Ambient values and drops a - v are (facets, polynomials, k) moments, of twice the fine degree.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from msfem_dolfinx.fem.sampling import rule
from msfem_dolfinx.mesh.reference import ReferenceCell
from msfem_dolfinx.mesh.topology import Topology


@dataclass(frozen=True, eq=False)
class RobinLayer:
    """On some boundary facets of a fine mesh.

    Attributes:
        degree: Of the fluxes. Potentials may have up to twice that.
        measures: (facets,).
        direct, inverse: (facets, points) upper ends of h and of 1 / h, at the rule of twice the
            degree. `inverse` is zero where 1 / h has no integral: no flux may cross such a facet.
        margins: (facets,) the most by which `direct` may exceed h.
        excess: The same as a share of h, like `Coefficient.excess`.
    """

    topology: Topology
    facets: np.ndarray
    degree: int
    measures: np.ndarray
    direct: np.ndarray
    inverse: np.ndarray
    margins: np.ndarray
    excess: float

    @cached_property
    def is_open(self) -> np.ndarray:
        """(facets,) which a flux may cross."""
        return self.inverse.any(axis=1)

    @cached_property
    def open_facets(self) -> np.ndarray:
        return self.facets[self.is_open]

    @cached_property
    def conductance(self) -> np.ndarray:
        """(facets, polynomials, polynomials) the energy products of drops."""
        return self._products(self.direct * self.measures[:, None], 2 * self.degree)

    @cached_property
    def resistance(self) -> np.ndarray:
        """(open facets, facet moments, facet moments) the energy products of normal fluxes."""
        densities = self.inverse / self.measures[:, None]
        return self._products(densities[self.is_open], self.degree - 1)

    def _products(self, values: np.ndarray, degree: int) -> np.ndarray:
        points, weights = rule(self._cell, 2 * self.degree)
        basis = self._cell.orthonormal(degree, points)
        return basis.T * (weights * values)[:, None] @ basis

    @property
    def _cell(self) -> ReferenceCell:
        return self.topology.cell.side_cell

    def moments(self, values: np.ndarray) -> np.ndarray:
        """From (facets, points, k) values at the fixed rule."""
        return _to_moments(self._cell, self.degree) @ values

    def against_fluxes(self, moments: np.ndarray) -> np.ndarray:
        """(open facets, facet moments, k): the moments that normal fluxes do work on."""
        tests = self._cell.orthonormal(self.degree - 1, rule(self._cell, self.degree)[0])
        return self.moments(tests).T @ moments[self.is_open]

    def _shapes(self, degree: int) -> np.ndarray:
        """(polynomials, facet nodes) moments of the Lagrange functions of a degree."""
        return self.moments(self._cell.shape_values(degree, rule(self._cell, self.degree)[0]))

    def drops(self, degree: int, potentials: np.ndarray, ambient: np.ndarray | None) -> np.ndarray:
        """Of (nodes, k) potentials of that degree. None stands for ambient values of zero."""
        nodal = potentials[self.topology.facet_nodes(degree, self.facets)]
        if ambient is None:
            return -self._shapes(degree) @ nodal
        # The means go first, so that a drop far below the values keeps its digits.
        drops = self._shapes(degree) @ (ambient[:, :1] - nodal)
        drops[:, 1:] += ambient[:, 1:]
        return drops

    def stiffness(self, degree: int) -> np.ndarray:
        """(facets, facet nodes, facet nodes) integrals of h u v."""
        return self._shapes(degree).T @ self.conductance @ self._shapes(degree)

    def loads(self, degree: int, drops: np.ndarray) -> np.ndarray:
        """(nodes, k) integrals of h drop v."""
        loads = np.zeros((self.topology.node_count(degree), drops.shape[2]))
        by_facet = self._shapes(degree).T @ self.conductance @ drops
        np.add.at(loads, self.topology.facet_nodes(degree, self.facets), by_facet)
        return loads


@cache
def _to_moments(cell: ReferenceCell, degree: int) -> np.ndarray:
    points, weights = rule(cell, degree)
    return cell.orthonormal(2 * degree, points).T * weights
