"""Recombining composed functions, so that neighbours agree at the coarse nodes.

Inherited or oversampled coordinates move an element's nodes by about eps. Neighbours that were
tied at the moved points would differ by eps / H, which refinement makes worse.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from msfem_dolfinx.mesh.coarse import Element, Entity
from msfem_dolfinx.mesh.transfer import evaluation

_WORST_CONDITION = 1e6

type Coordinates = Callable[[np.ndarray], np.ndarray]
"""The harmonic coordinates of (n, d) points anywhere in an ancestor."""


def nodal_functions(
    element: Element, order: int, shapes: np.ndarray, inherited: Coordinates | None = None
) -> np.ndarray:
    """The basis of the span of (fine nodes, n) `shapes` that is nodal at the coarse nodes.

    Where the coordinates fold the element, the plain Lagrange functions stand in.
    """
    grid, cell = element.grid, element.cell
    if inherited is None or element.dim == 1:
        at_nodes = evaluation(grid, element.degree, cell.nodes(order)) @ shapes
    else:
        weights, points = _sampling(element, order)
        at_nodes = weights @ cell.shape_values(order, element.frame.invert(inherited(points)))
    if np.linalg.cond(at_nodes) > _WORST_CONDITION:
        return cell.shape_values(order, grid.mesh.node_points(element.degree))
    return shapes @ np.linalg.inv(at_nodes)


def _sampling(entity: Entity, order: int) -> tuple[np.ndarray, np.ndarray]:
    """(nodes, n) weights and (n, d) points: what a function gives the entity's coarse nodes.

    A hanging node has no value of its own, and takes the interpolant on the larger entity. With
    the same rule here, a polynomial of the coordinates passes from large to small elements whole.
    """
    nodes = entity.cell.nodes(order)
    weights, points = np.eye(len(nodes)), entity.frame.map(nodes)
    for side, holder in enumerate(entity.sides):
        if all(e.dim == 0 or e.depth == entity.depth for e in (holder, *holder.closure)):
            continue
        on_side = entity.cell.holds((entity.dim - 1, side), nodes)
        their_weights, their_points = _sampling(holder, order)
        within = holder.frame.invert(entity.frame.map(nodes[on_side]))
        taken = np.zeros((len(nodes), len(their_points)))
        taken[on_side] = holder.cell.shape_values(order, within) @ their_weights
        weights = np.hstack([weights * ~on_side[:, None], taken])
        points = np.vstack([points, their_points])
    return weights, points
