"""Continuous traces on the coarse skeleton, built from the modes of vertices, edges and faces.

An entity's functions are those of its sides, blended inward, and its own modes. A hanging side
takes the values of the larger entity that holds it, so no constraint is ever written down.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache

import numpy as np

from msfem_dolfinx.mesh.coarse import Element, Entity
from msfem_dolfinx.mesh.grid import Grid
from msfem_dolfinx.mesh.groups.group import Group
from msfem_dolfinx.mesh.transfer import evaluation, extension, interpolation
from msfem_dolfinx.offline.cache.keys import digest
from msfem_dolfinx.offline.modes.selection import Modes

type Spread = Callable[[np.ndarray], np.ndarray]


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

    def table(self, entity: Entity) -> np.ndarray:
        """Values on the whole entity."""
        grid, degree = self.space(entity)
        values, rows = self.on_sides(entity, range(len(entity.sides)))
        inward, interior = values[rows], grid.interior_nodes(degree)
        if entity.dim:
            inward[interior] = extension(grid, degree) @ inward
        own = np.zeros((len(rows), len(self.modes(entity))))
        own[interior] = self.modes(entity).values
        return np.hstack([inward, own])

    def on_sides(self, entity: Entity, sides: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Values at the nodes of some sides, after a row of zeros, and the row of each node."""
        grid, degree = self.space(entity)
        columns, width = {}, 0
        for found in entity.reaching(sides):
            columns[found] = range(width, width := width + len(self.modes(found)))
        nodes = [grid.entity_nodes(degree, (entity.dim - 1, side)) for side in sides]
        rows, end = np.zeros(grid.topology.node_count(degree), dtype=np.int64), 1
        values = np.zeros((1 + sum(map(len, nodes)), width))
        for side, on in zip(sides, nodes, strict=True):
            used = [column for found in entity.reaching([side]) for column in columns[found]]
            values[end : end + len(on), used] = self._on_side(entity, side)
            rows[on] = np.arange(end, end := end + len(on))
        return values, rows

    def _on_side(self, entity: Entity, side: int) -> np.ndarray:
        holder = entity.sides[side]
        grid, degree = self.space(entity)
        source, target = self.space(holder), (grid.side(side), degree)
        values = self._shared(holder)
        if entity.coincides(entity.dim - 1, holder):
            return values if source == target else interpolation(*source, *target) @ values
        points = entity.cell.embed((entity.dim - 1, side), target[0].mesh.node_points(degree))
        return evaluation(*source, holder.frame.invert(entity.frame.map(points))) @ values

    def spread(self, element: Element, parts: frozenset[str]) -> Spread | None:
        """None, since the vertex functions leave nothing of affine data to spread."""
        return None

    def key(self, entity: Entity, sides: Iterable[int] | None = None) -> bytes:
        """Equal for equal tables."""
        grid, degree = self.space(entity)
        parts: list[object] = [grid.key, degree, self.modes(entity).key if sides is None else None]
        for side in range(len(entity.sides)) if sides is None else sides:
            holder = entity.sides[side]
            hangs = not entity.coincides(entity.dim - 1, holder)
            parts += [side, self._shared_key(holder), (entity.key, holder.key) if hangs else None]
        return digest(*parts)


class GroupSkeleton(Skeleton):
    """Nothing is blended: each node of the skeleton has the modes of its own entity alone."""

    def on_sides(self, entity: Entity, sides: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        assert isinstance(entity, Group)
        grid, reaching = entity.grid, entity.reaching(sides)
        traces, places = grid.traces(entity.degree), {e: at for at, e in entity.holders.items()}
        modes = [self.modes(own).values for own in reaching]
        values, end = np.zeros((traces.starts[-1], sum(own.shape[1] for own in modes))), 0
        for found, own in zip(reaching, modes, strict=True):
            values[traces[places[found]], end : (end := end + own.shape[1])] = own
        facets = np.concatenate([np.zeros(0, dtype=int), *map(grid.side_facets, sides)])
        is_held = grid.topology.node_mask(entity.degree, facets)
        table = traces.prolongation[np.flatnonzero(is_held)] @ values
        return np.pad(table, ((1, 0), (0, 0))), np.cumsum(is_held) * is_held

    def spread(self, element: Element, parts: frozenset[str]) -> Spread:
        """As in the space of a face, which may be coarser than the group's."""
        assert isinstance(element, Group)
        traces = element.grid.traces(element.degree)
        is_given = [not parts.isdisjoint(own.parts) for own in element.holders.values()]
        chosen = np.repeat(is_given, np.diff(traces.starts))[:, None]
        return lambda values: traces.prolongation @ (chosen * (traces.restriction @ values))

    def key(self, entity: Entity, sides: Iterable[int] | None = None) -> bytes:
        assert sides is not None
        sides = list(sides)
        names = [self.modes(own).key for own in entity.reaching(sides)]
        return digest(entity.grid.key, entity.degree, sides, names)
