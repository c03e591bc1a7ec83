"""A thick layer of the medium, compressed into the few cells of a thin patch.

Modes are better the further off the patch's artificial data lie, and what lies far off need not be
resolved across the layer. So each outer cell stands for a block of fine cells, and conducts as that
block does: along each axis its planes in series, and the cells of a plane in parallel. The mesh
stays uniform, as in the stretched coordinates of a perfectly matched layer.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce

import numpy as np
from scipy.sparse import csr_array

from msfem_dolfinx.fem.space import LocalSpace
from msfem_dolfinx.media import Medium, VoxelMedium
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.fine import FineMesh

_SAMPLE_VOXELS = 1 << 15
_MOST_BENDING = 0.45
"""White noise has 1.7, sharp phases 1.4, and a Gaussian kernel of s voxels gives about 1.2 / s."""


@dataclass(frozen=True, eq=False)
class Surroundings:
    """Of a patch that is a whole lattice, the last axis fastest.

    Attributes:
        values: A on the fine cells that the patch stands for.
        cuts: For each axis, where among those the patch's own cells start, and the last one ends.
        nearest: The width of the layer next to the element.
        own: Where among the fine cells the patch itself lies.
    """

    values: np.ndarray
    cuts: Sequence[np.ndarray]
    nearest: int
    own: tuple[slice, ...]

    def compress(self, space: LocalSpace) -> LocalSpace:
        """The patch's space with the blocks' conductances, which are diagonal tensors."""
        dim, conductances = len(self.cuts), []
        for axis in range(dim):
            planes = self._summed(self.values, [a for a in range(dim) if a != axis])
            conductances.append(1 / self._summed(1 / planes, [axis]).ravel())
        direct = np.stack(conductances, axis=1)[:, None]
        both = np.concatenate([direct, 1 / direct], axis=1)
        coefficient = replace(
            space.coefficient, direct=direct, inverse=both[:, 1:], low=both, high=both
        )
        return replace(space, coefficient=coefficient)

    def _summed(self, values: np.ndarray, axes: list[int]) -> np.ndarray:
        for axis in axes:
            rows = values.swapaxes(0, axis)
            sums = _block_sums(tuple(self.cuts[axis].tolist())) @ rows.reshape(len(rows), -1)
            values = sums.reshape(-1, *rows.shape[1:]).swapaxes(0, axis)
        return values

    @property
    def volumes(self) -> np.ndarray:
        """(cells,) for how many fine cells each stands."""
        return reduce(np.multiply.outer, map(np.diff, self.cuts)).ravel()

    def expand(self, mesh: FineMesh, points: np.ndarray) -> np.ndarray:
        """Where (n, d) points of the patch lie, in fine cells."""
        shares = (points - mesh.box[0]) / (mesh.box[1] - mesh.box[0])
        pairs = zip(shares.T, self.cuts, strict=True)
        return np.column_stack([np.interp(x, np.linspace(0, 1, len(c)), c) for x, c in pairs])


@lru_cache(maxsize=64)
def _block_sums(cuts: tuple[int, ...]) -> csr_array:
    """A product with it is several times as fast as `np.add.reduceat` on such short blocks."""
    return csr_array((np.ones(cuts[-1]), np.arange(cuts[-1]), cuts))


def is_compressible(medium: VoxelMedium) -> bool:
    """Whether it is a scalar on equal, cubic voxels, none of which is void."""
    if medium.has_voids or min(medium.shape) < 3:
        return False
    steps = np.concatenate([np.diff(faces) for faces in medium.faces])
    is_scalar = medium.block((slice(1),) * medium.dim).ndim == medium.dim
    return is_scalar and bool(np.ptp(steps) <= 1e-9 * steps[0])


def is_smooth(medium: VoxelMedium) -> bool:
    """Whether, in its middle, the second differences of log A are small against the first ones."""
    half = round(_SAMPLE_VOXELS ** (1 / medium.dim) / 2)
    middle = tuple(slice(max(n // 2 - half, 0), n // 2 + half) for n in medium.shape)
    logs = np.log(medium.block(middle))
    first, second = (
        sum(np.mean(np.diff(logs, order, axis) ** 2) for axis in range(medium.dim))
        for order in (1, 2)
    )
    return bool(second < _MOST_BENDING**2 * first)


def find_surroundings(
    medium: Medium, element: Element, patch: FineMesh, widths: Sequence[int]
) -> Surroundings | None:
    """The patch's layers stand for so many fine cells each, as far as the medium goes."""
    if not (widths and isinstance(medium, VoxelMedium)):
        return None
    cuts, voxels, own = [], [], []
    for axis, faces in enumerate(medium.faces):
        count, start = element.grid.counts[axis], element.frame.origin[axis]
        step = element.frame.axes[axis, axis] / count
        reaches = (*patch.box[:, axis], faces[0], faces[-1])
        distances = [round(abs(x - start) / step) for x in reaches]
        ends = _ends(tuple(widths), count, *distances)
        own.append(slice(-distances[0] - ends[0], distances[1] - ends[0]))
        centres = start + step * (np.arange(ends[0], ends[-1]) + 0.5)
        cuts.append(ends - ends[0])
        voxels.append(np.searchsorted(faces[1:-1], centres))
    block = medium.block(tuple(slice(int(at[0]), int(at[-1]) + 1) for at in voxels))
    if block.shape != tuple(map(len, voxels)):
        block = block[np.ix_(*(at - at[0] for at in voxels))]
    return Surroundings(block, cuts, widths[0], tuple(own))


@lru_cache(maxsize=256)
def _ends(widths: tuple[int, ...], count: int, *distances: int) -> np.ndarray:
    """Of the patch's cells along one axis, in fine cells from the element's first of `count`.

    The `distances` from there are those of the patch's two ends, then of the medium's.
    """
    first, last, bottom, top = distances
    below, above = _reach(widths[:first], bottom), _reach(widths[: last - count], top - count)
    return np.concatenate([-below[::-1], np.arange(count + 1), count + above])


def _reach(widths: Sequence[int], room: int) -> np.ndarray:
    """How far each layer ends from the element. All fit into the room, and none is empty."""
    return np.minimum(np.cumsum(widths, dtype=int), room - np.arange(len(widths))[::-1])
