"""Recombining composed functions, so that neighbours agree at the coarse nodes."""

from __future__ import annotations

import numpy as np

from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.transfer import evaluation

_WORST_CONDITION = 1e6


def nodal_functions(element: Element, order: int, shapes: np.ndarray) -> np.ndarray:
    """The basis of the span of (fine nodes, n) `shapes` that is nodal at the coarse nodes.

    Inherited or oversampled coordinates move an element's vertices by about eps. Neighbours would
    otherwise be tied at the moved points, at an error of eps / H that refinement makes worse.
    Where the coordinates fold the element, the plain Lagrange functions stand in.
    """
    grid, cell = element.grid, element.cell
    at_nodes = evaluation(grid, element.degree, cell.nodes(order)) @ shapes
    if np.linalg.cond(at_nodes) > _WORST_CONDITION:
        return cell.shape_values(order, grid.mesh.node_points(element.degree))
    return shapes @ np.linalg.inv(at_nodes)
