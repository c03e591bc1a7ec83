"""All of a rank's fine fields, with their cells numbered one after another."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.reference import ReferenceCell
from msfem_dolfinx.results.outcome import ElementField

type PointValues = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""(n, components) for (n,) cells, each at its own of (n, d) reference points."""

_AT_ONCE = 1 << 14


class RankFields:
    def __init__(self, cell: ReferenceCell, fields: Sequence[ElementField]) -> None:
        self.cell, self.fields = cell, fields
        self.starts = np.cumsum([0, *(len(field.cells) for field in fields)])

    def __len__(self) -> int:
        return int(self.starts[-1])

    def mesh(self) -> tuple[np.ndarray, np.ndarray]:
        """The points and the cells. Different fields share no vertices."""
        firsts = np.cumsum([0, *(len(field.points) for field in self.fields)])
        cells = (f.cells + first for f, first in zip(self.fields, firsts, strict=False))
        return (
            np.concatenate([np.zeros((0, self.cell.dim)), *(f.points for f in self.fields)]),
            np.concatenate([np.zeros((0, len(self.cell.vertices)), dtype=np.int64), *cells]),
        )

    @cached_property
    def geometry(self) -> Cells:
        points, cells = self.mesh()
        return Cells.from_corners(self.cell, points[cells])

    def at_nodes(self, is_flux: bool, reference: np.ndarray) -> np.ndarray:
        """(cells, n, components) at the same (n, d) reference points of every cell."""
        found = np.empty((len(self), len(reference), self.cell.dim if is_flux else 1))
        for field, own in zip(self.fields, np.split(found, self.starts[1:]), strict=False):
            own[:] = (
                field.flux_at(reference) if is_flux else field.solution_at(reference)[..., None]
            )
        return found

    def at_points(self, is_flux: bool, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """As `PointValues`."""
        found = np.empty((len(cells), self.cell.dim if is_flux else 1))
        order = np.argsort(cells, kind="stable")
        cuts = np.searchsorted(cells[order], self.starts)
        for at in np.flatnonzero(np.diff(cuts)).tolist():
            values_in = self.fields[at].flux_in if is_flux else self.fields[at].solution_in
            for start in range(cuts[at], cuts[at + 1], _AT_ONCE):
                some = order[start : min(start + _AT_ONCE, cuts[at + 1])]
                values = values_in(cells[some] - self.starts[at], reference[some])
                found[some] = values.reshape(len(some), -1)
        return found
