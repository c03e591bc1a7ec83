"""What a coarse mesh also offers if it is made of a user's triangles or tetrahedra."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from msfem_dolfinx.mesh.coarse import HeldCells, Key
from msfem_dolfinx.mesh.fine import Cells, FineMesh


class UnstructuredMesh(ABC):
    """All ranks get the same answers, but for the numbers of regions and parents.

    Attributes:
        inner: The parts inside the domain.
    """

    box: np.ndarray
    parts: tuple[str, ...]
    inner: frozenset[str]
    is_distributed = False

    held: HeldCells

    def root(self, index: int) -> Key:
        return (index,)

    @property
    @abstractmethod
    def fingerprint(self) -> str:
        """A digest of the geometry, regions and parts, whatever file they came from."""

    @abstractmethod
    def group_fingerprint(self, chosen: np.ndarray) -> str:
        """The same for (held cells,) truth values. Collective."""

    @abstractmethod
    def cover(self, chosen: np.ndarray | None = None) -> Cells:
        """Cells that cover the domain, or the held cells where `chosen` is true. Collective."""

    @abstractmethod
    def part_facets(self, part: str) -> Cells:
        """All that lie on a boundary part. Collective."""

    @abstractmethod
    def around(self, point: np.ndarray) -> tuple[FineMesh, np.ndarray]:
        """At least the cells at one of the points of `holding`, with their (cells, sides) parts."""

    def holding(self, points: np.ndarray) -> Self:
        """The same mesh, of which every rank holds the cells near (n, d) points. Collective."""
        return self
