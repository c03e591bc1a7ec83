"""Poincare and trace constants of a cell, in the energy norm.

Both come from the cell's squared length in the A^-1 metric, so they know the medium's direction
as well as its size. On a box that length is taken along the axes, not the diagonal.
"""

from __future__ import annotations

from itertools import combinations, product

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.groups.group import Group


def poincare_constant(cells: Cells, inverse: np.ndarray) -> np.ndarray:
    """(cells,) C with |v - mean v|^2 <= C |||v|||^2, for (cells, d, d) tensors above A^-1.

    The unit cube has the constant 1 / pi^2, and by Payne and Weinberger so has any convex set of
    diameter 1.
    """
    return _squared_lengths(cells, inverse).max(axis=1) / np.pi**2


def mean_spread(element: Element) -> float:
    """C such that the mean square of v less its mean on the element is at most C |grad v|^2.

    The cells of a group are chained to its middle. The means on two neighbours differ by at most
    the sum of their differences from the mean on their facet, and a chain meets each cell twice.
    """
    cells, unit = element.cells, np.eye(element.dim)
    whole, volume = poincare_constant(cells, unit).max(), cells.measures.sum()
    if len(cells) == 1:
        return float(whole / volume)
    assert isinstance(element, Group)
    steps = trace_constant(cells, unit, np.ones(len(cells)))
    _, first, second = element.grid.base.topology.joints
    graph = coo_array((steps[first] + steps[second], (first, second)), (len(cells),) * 2)
    middle = np.linalg.norm(cells.centres - element.box.mean(axis=0), axis=1).argmin()
    return float(whole / volume + 2 * dijkstra(graph, directed=False, indices=middle).max())


def trace_constant(cells: Cells, inverse: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """(cells,) C with |v - mean v|^2 <= C |||v|||^2 on a facet of each, of the measures `facets`.

    On the unit cube cos(pi y) cosh(pi x) attains 1 / (pi tanh pi). On a simplex the trace identity
    gives |v|_F^2 <= |F| / |T| (|v|^2 + 2 / d diameter |v| |grad v|), and Poincare's the rest.
    """
    cell = cells.cell
    unit = 1 / (np.pi * np.tanh(np.pi)) if cell.is_box else 1 / np.pi**2 + 2 / (cell.dim * np.pi)
    return unit * facets / cells.measures * _squared_lengths(cells, inverse).max(axis=1)


def inverse_trace_constant(cells: Cells, degree: int, facets: np.ndarray) -> np.ndarray:
    """(cells,) C with |p|^2 on a facet <= C |p|^2 on the cell, for polynomials of the degree.

    An interval attains it, and so does a box; a simplex needs less.
    """
    return (degree + 1) ** 2 * facets / cells.measures


def mode_constants(cells: Cells, inverse: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Constants C with sum(v_m^2 / C_m) <= |||v|||^2, for the coefficients of v in `orthonormal`.

    Returns (cells, modes) up to twice the fine degree, and (cells,) for all beyond. On [0, 1],
    Legendre's equation gives sum(4 n (n + 1) v_n^2) <= |v'|^2. Poincare's pi^2 for all n > 0 is
    better only for n = 1, which fluxes above degree 1 balance. On a box the axes add up.
    """
    cell, whole = cells.cell, poincare_constant(cells, inverse)
    if not cell.is_box:
        count = cell.orthonormal(2 * degree, cell.vertices).shape[1]
        return np.repeat(whole[:, None], count, axis=1), whole
    n = np.arange(2 * degree + 2)
    weights = 4 * n * (n + 1) if degree > 1 else np.pi**2 * (n > 0)
    orders = np.array(list(product(n[:-1], repeat=cell.dim)))
    sums = 1 / _squared_lengths(cells, inverse) @ weights[orders[1:]].T
    return np.column_stack([whole, 1 / sums]), whole * np.pi**2 / weights[-1]


def _squared_lengths(cells: Cells, inverse: np.ndarray) -> np.ndarray:
    """(cells, n) of a simplex's edges, or a diagonal matrix above the metric of a box's axes."""
    metric = cells.jacobians.swapaxes(1, 2) @ inverse @ cells.jacobians
    if cells.cell.is_box:
        return np.abs(metric).sum(axis=2)
    edges = np.array([first - second for first, second in combinations(cells.cell.vertices, 2)])
    return np.einsum("ea,cab,eb->ce", edges, metric, edges)
