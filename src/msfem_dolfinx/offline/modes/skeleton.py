"""Continuous traces on the coarse skeleton, built from the modes of vertices, edges and faces.

An entity's functions are those of its sides, blended inward, and its own modes. A hanging side
takes the values of the larger entity that holds it, so no constraint is ever written down.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np

from msfem_dolfinx.mesh.coarse import Entity
from msfem_dolfinx.mesh.grid import Grid
from msfem_dolfinx.mesh.transfer import entity_nodes, evaluation, extension, interpolation
from msfem_dolfinx.offline.cache.keys import digest
from msfem_dolfinx.offline.modes.selection import Modes


class Skeleton:
    """Tables of values, with a row per node and a column per mode.

    Args:
        modes: The modes of an entity.
        space: The grid and degree on which they live.
    """

    def __init__(
        self, modes: Callable[[Entity], Modes], space: Callable[[Entity], tuple[Grid, int]]
    ) -> None:
        self.modes, self.space = modes, space
        self._shared = lru_cache(maxsize=512)(self.table)
        self._shared_key = lru_cache(maxsize=4096)(self.key)

    def table(self, entity: Entity, sides: Iterable[int] | None = None) -> np.ndarray:
        """Values on the given sides and zero elsewhere; without `sides`, on the whole entity."""
        grid, degree = self.space(entity)
        chosen = range(len(entity.sides)) if sides is None else list(sides)
        columns, width = {}, 0
        for found in (*entity.closure, entity) if sides is None else entity.reaching(chosen):
            columns[found] = range(width, width := width + len(self.modes(found)))
        table = np.zeros((grid.topology.node_count(degree), width))
        for side in chosen:
            nodes = entity_nodes(grid, degree, (entity.dim - 1, side))
            used = [column for found in entity.reaching([side]) for column in columns[found]]
            table[nodes[:, None], used] = self._on_side(entity, side)
        if sides is None:
            interior = grid.interior_nodes(degree)
            if entity.dim:
                table[interior] = extension(grid, degree) @ table
            table[interior, columns[entity].start :] = self.modes(entity).values
        return table

    def _on_side(self, entity: Entity, side: int) -> np.ndarray:
        holder = entity.sides[side]
        grid, degree = self.space(entity)
        source, target = self.space(holder), (grid.side(side), degree)
        values = self._shared(holder)
        if entity.coincides(entity.dim - 1, holder):
            return values if source == target else interpolation(*source, *target) @ values
        points = entity.cell.embed((entity.dim - 1, side), target[0].mesh.node_points(degree))
        return evaluation(*source, holder.frame.invert(entity.frame.map(points))) @ values

    def key(self, entity: Entity, sides: Iterable[int] | None = None) -> bytes:
        """Equal for equal tables."""
        grid, degree = self.space(entity)
        parts: list[object] = [grid.key, degree, self.modes(entity).key if sides is None else None]
        for side in range(len(entity.sides)) if sides is None else sides:
            holder = entity.sides[side]
            hangs = not entity.coincides(entity.dim - 1, holder)
            parts += [side, self._shared_key(holder), (entity.key, holder.key) if hangs else None]
        return digest(*parts)
