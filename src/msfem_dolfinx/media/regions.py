"""A medium with its own formulas in each region of a mesh."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping

import numpy as np

from msfem_dolfinx.formula.branches import Piecewise
from msfem_dolfinx.formula.tree import number
from msfem_dolfinx.media import tensors
from msfem_dolfinx.media.formula import FormulaMedium
from msfem_dolfinx.media.medium import Formulas, Medium


class RegionMedium(Medium):
    """`parts` is in the order of the region indices. Values take their most general form."""

    def __init__(self, parts: Mapping[str, FormulaMedium]) -> None:
        self._names, self._parts = list(parts), list(parts.values())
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

    def facet_warnings(self, corners: np.ndarray, regions: np.ndarray | None = None) -> list[str]:
        return [
            f"In the region {self._names[self._parts.index(part)]}: {line}"
            for part, rows in self._split(regions)
            for line in part.facet_warnings(corners[rows])
        ]

    def formulas(self, region: int | None = None) -> Formulas | None:
        assert region is not None, "a medium given per region needs the region"
        own = self._parts[region].formulas()
        if own is None or self._parts[region].rank == self._rank:
            return own
        roots = own.entries.roots * (self.dim // len(own.entries.roots))
        if self._rank == 2:
            entries = np.ndindex(self.dim, self.dim)
            roots = tuple(roots[i] if i == j else number(0) for i, j in entries)
        return Formulas(Piecewise(roots, self.axes))

    def scale(self) -> float:
        return min(part.scale() for part in self._parts)

    def jumps(self) -> list[np.ndarray]:
        return list(map(np.concatenate, zip(*(part.jumps() for part in self._parts), strict=True)))

    def _split(self, regions: np.ndarray | None) -> Iterator[tuple[FormulaMedium, np.ndarray]]:
        if regions is None or np.any((regions < 0) | (regions >= len(self._parts))):
            raise ValueError("a medium given per region needs the region of every point")
        for region in np.unique(regions):
            yield self._parts[region], regions == region
