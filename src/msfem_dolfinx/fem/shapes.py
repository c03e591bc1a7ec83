"""Lagrange and Raviart-Thomas shape functions of one degree, and the maps between them.

A flux is stored by moments. Those on a facet are the integrals of the outward normal flux
against the facet's orthonormal polynomials, so the first is the net flux through it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import basix
import numpy as np
from scipy.linalg import null_space

from msfem_dolfinx.fem.sampling import rule
from msfem_dolfinx.mesh.reference import ReferenceCell, lagrange_element, quadrature


@dataclass(frozen=True, eq=False)
class Shapes:
    """Tables on the reference cell. None depends on the geometry of a fine cell."""

    cell: ReferenceCell
    degree: int

    @cached_property
    def flux_element(self) -> basix.finite_element.FiniteElement:
        if self.cell.dim == 1:
            return lagrange_element(self.cell, self.degree)
        return basix.create_element(
            basix.ElementFamily.RT,
            self.cell.basix_type,
            self.degree,
            basix.LagrangeVariant.legendre,
        )

    @cached_property
    def facet_dofs(self) -> int:
        """Flux moments per facet. A cell lists them facet by facet, then its interior ones."""
        return len(self.flux_element.entity_dofs[self.cell.dim - 1][0])

    @cached_property
    def boundary_dofs(self) -> int:
        return self.facet_dofs * self.cell.side_count

    @cached_property
    def flux_scales(self) -> np.ndarray:
        """Our flux shape functions are Basix's times these."""
        cell, scales = self.cell, np.ones(self.flux_element.dim)
        points, weights = quadrature(cell.side_cell, 2 * self.degree)
        tests = cell.side_cell.orthonormal(self.degree - 1, points)
        for side, dofs in enumerate(self.flux_element.entity_dofs[cell.dim - 1]):
            frame = cell.embed((cell.dim - 1, side), np.eye(cell.dim, cell.dim - 1, k=-1))
            tangents = frame[1:] - frame[0]
            normal = np.array(
                [np.linalg.det(np.vstack([unit, tangents])) for unit in np.eye(cell.dim)]
            )
            normal *= (
                np.sign(normal @ (frame[0] - cell.vertices.mean(axis=0))) * cell.side_cell.volume
            )
            values = self.flux_element.tabulate(0, cell.embed((cell.dim - 1, side), points))[0]
            scales[dofs] = 1 / (weights @ (values[:, dofs] @ normal * tests))
        return scales

    @cached_property
    def weights(self) -> np.ndarray:
        return rule(self.cell, self.degree)[1]

    @cached_property
    def values(self) -> np.ndarray:
        """(points, nodes) Lagrange functions at the points of the fixed rule."""
        return self.cell.shape_values(self.degree, rule(self.cell, self.degree)[0])

    @cached_property
    def gradients(self) -> np.ndarray:
        """(points, dim, nodes)."""
        return self.cell.shape_gradients(self.degree, rule(self.cell, self.degree)[0])

    @cached_property
    def fluxes(self) -> np.ndarray:
        """(points, dim, moments). In space they become J s / |det J|."""
        table = self.flux_element.tabulate(0, rule(self.cell, self.degree)[0])[0]
        return table.transpose(0, 2, 1) * self.flux_scales

    @cached_property
    def tests(self) -> np.ndarray:
        """(points, polynomials): the orthonormal basis in which divergences are given."""
        return self.cell.orthonormal(self.degree - 1, rule(self.cell, self.degree)[0])

    @cached_property
    def divergence(self) -> np.ndarray:
        """(polynomials, moments) integrals of div s against `tests`."""
        table = self.flux_element.tabulate(1, rule(self.cell, self.degree)[0])[1:]
        divergences = np.einsum("aqia->qi", table) * self.flux_scales
        return _cleaned(self.cell.volume * (self.tests.T * self.weights) @ divergences)

    @cached_property
    def pairing(self) -> np.ndarray:
        """(moments, nodes) integrals of s . grad v."""
        products = np.einsum("q,qai,qaj->ij", self.weights, self.fluxes, self.gradients)
        return _cleaned(self.cell.volume * products)

    @cached_property
    def curl(self) -> np.ndarray:
        """(moments, nodes): the rotated gradient of each Lagrange function, in 2D."""
        rotated = np.stack([self.gradients[:, 1], -self.gradients[:, 0]], axis=1)
        fluxes = self.fluxes.reshape(-1, self.fluxes.shape[2])
        return _cleaned(np.linalg.lstsq(fluxes, rotated.reshape(len(fluxes), -1))[0])

    @cached_property
    def solenoidal(self) -> np.ndarray:
        """(moments, n): a basis of the fluxes without divergence."""
        return null_space(self.divergence)

    @cached_property
    def any_flux_with(self) -> np.ndarray:
        """(moments, polynomials): a right inverse of `divergence`."""
        return np.linalg.pinv(self.divergence)

    @cached_property
    def bubble_with(self) -> np.ndarray:
        """(interior moments, polynomials - 1): the same for divergences of mean zero."""
        return np.linalg.pinv(self.divergence[1:, self.boundary_dofs :])

    @cached_property
    def facet_values(self) -> np.ndarray:
        """(points, facet nodes) Lagrange functions at the fixed rule of a facet."""
        side = self.cell.side_cell
        return side.shape_values(self.degree, rule(side, self.degree)[0])

    @cached_property
    def facet_tests(self) -> np.ndarray:
        side = self.cell.side_cell
        return side.orthonormal(self.degree - 1, rule(side, self.degree)[0])

    @cached_property
    def facet_weights(self) -> np.ndarray:
        return rule(self.cell.side_cell, self.degree)[1]

    @cached_property
    def facet_pairing(self) -> np.ndarray:
        """(facet moments, facet nodes) integrals of v s . n over a facet."""
        return (self.facet_tests.T * self.facet_weights) @ self.facet_values


@cache
def shapes(cell: ReferenceCell, degree: int) -> Shapes:
    return Shapes(cell, degree)


def _cleaned(matrix: np.ndarray) -> np.ndarray:
    return np.where(np.abs(matrix) < 1e-12 * np.abs(matrix).max(), 0.0, matrix)
