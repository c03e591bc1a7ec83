"""A medium with its own formulas in each region of a mesh."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping

import numpy as np

from msfem_dolfinx.formula.branches import Branches
from msfem_dolfinx.media import tensors
from msfem_dolfinx.media.formula import FormulaMedium
from msfem_dolfinx.media.medium import Medium


class RegionMedium(Medium):
    """`parts` is in the order of the region indices. Values take their most general form."""

    def __init__(self, parts: Mapping[str, FormulaMedium]) -> None:
        self._parts = list(parts.values())
        super().__init__(self._parts[0].axes, self._parts[0].box)
        self._rank = max(part.rank for part in self._parts)
        self.piecewise_constant = all(part.piecewise_constant for part in self._parts)
        content = [(name, part.fingerprint) for name, part in parts.items()]
        if all(fingerprint for _, fingerprint in content):
            self.fingerprint = hashlib.sha256(repr(content).encode()).hexdigest()
        for name, part in parts.items():
            self.description += [f"region {name}, {line}" for line in part.description]
            self.warnings += [f"In the region {name}: {line}" for line in part.warnings]

    def sample(self, points: np.ndarray, regions: np.ndarray | None = None) -> np.ndarray:
        values = np.empty((len(points), *[self.dim] * self._rank))
        for part, rows in self._split(regions):
            values[rows] = tensors.widened(part.sample(points[rows]), self._rank, self.dim)
        return values

    def hides_feature(
        self,
        lower: np.ndarray,
        upper: np.ndarray,
        seen_min: np.ndarray,
        seen_max: np.ndarray,
        regions: np.ndarray | None = None,
        simplices: np.ndarray | None = None,
    ) -> np.ndarray:
        hidden = np.zeros(len(lower), dtype=bool)
        for part, rows in self._split(regions):
            low, high = (_narrowed(seen[rows], part.rank) for seen in (seen_min, seen_max))
            within = None if simplices is None else simplices[rows]
            hidden[rows] = part.hides_feature(lower[rows], upper[rows], low, high, None, within)
        return hidden

    def eigenvalue_range(
        self, lower: np.ndarray, upper: np.ndarray, regions: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray] | None:
        low, high = np.empty((2, len(lower)))
        for part, rows in self._split(regions):
            if (enclosure := part.eigenvalue_range(lower[rows], upper[rows])) is None:
                return None
            low[rows], high[rows] = enclosure
        return low, high

    def roughness(
        self, lower: np.ndarray, upper: np.ndarray, regions: np.ndarray | None = None
    ) -> np.ndarray:
        found = np.empty(len(lower))
        for part, rows in self._split(regions):
            found[rows] = part.roughness(lower[rows], upper[rows])
        return found

    def branches(
        self, lower: np.ndarray, upper: np.ndarray, regions: np.ndarray | None = None
    ) -> Branches:
        found = Branches.unknown(len(lower))
        for part, rows in self._split(regions):
            found.include(part.branches(lower[rows], upper[rows]), np.flatnonzero(rows))
        return found

    def variation(
        self, lower: np.ndarray, upper: np.ndarray, regions: np.ndarray | None = None
    ) -> np.ndarray:
        found = np.empty((len(lower), 2, self.dim))
        for part, rows in self._split(regions):
            found[rows] = part.variation(lower[rows], upper[rows])
        return found

    def scale(self) -> float:
        return min(part.scale() for part in self._parts)

    def jumps(self) -> list[np.ndarray]:
        return list(map(np.concatenate, zip(*(part.jumps() for part in self._parts), strict=True)))

    def _split(self, regions: np.ndarray | None) -> Iterator[tuple[FormulaMedium, np.ndarray]]:
        if regions is None or np.any((regions < 0) | (regions >= len(self._parts))):
            raise ValueError("a medium given per region needs the region of every point")
        for region in np.unique(regions):
            yield self._parts[region], regions == region


def _narrowed(values: np.ndarray, rank: int) -> np.ndarray:
    """Undo `tensors.widened`."""
    if rank == values.ndim - 1:
        return values
    return tensors.diagonal(values) if rank == 1 else tensors.diagonal(values)[:, 0]
