"""The basis in which `ElementField.cell_solution` is written."""

from __future__ import annotations

from functools import cache

import basix
import numpy as np


@cache
def equispaced_element(cell: str, degree: int) -> basix.finite_element.FiniteElement:
    return basix.create_element(
        basix.ElementFamily.P,
        basix.CellType[cell],
        degree,
        basix.LagrangeVariant.equispaced,
        discontinuous=True,
    )


def basis_values(cell: str, degree: int, points: np.ndarray) -> np.ndarray:
    """(points, nodes) values of the basis at (points, d) reference coordinates."""
    return equispaced_element(cell, degree).tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]
