"""A source with one value per voxel of the medium: by its phases, or from a file or an array."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.config.source import ArraySource, FileSource, PhaseSource
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import together
from msfem_dolfinx.media.from_voxels import from_memory
from msfem_dolfinx.media.medium import Medium, join
from msfem_dolfinx.media.phases import PhaseTable
from msfem_dolfinx.media.readers import open_volume
from msfem_dolfinx.media.readers.volume import Volume
from msfem_dolfinx.media.values import VoxelValues
from msfem_dolfinx.media.voxels import VoxelMedium

_READ_VOXELS = 1 << 20


@dataclass(frozen=True, eq=False)
class VoxelSource:
    """Read by block, like the medium. A voxel with no data has no source.

    Attributes:
        faces: The medium's.
        where: The file and key, for messages.
    """

    voxels: VoxelValues
    faces: tuple[np.ndarray, ...]
    where: str

    def __call__(self, points: np.ndarray, /) -> np.ndarray:
        """(n,) values at (n, d) points, which should lie near each other."""
        lines = zip(self.faces, points.T, strict=True)
        return self.at(np.array([np.searchsorted(line[1:-1], x, "right") for line, x in lines]))

    def at(self, index: np.ndarray) -> np.ndarray:
        """(n,) values at (d, n) voxel indices."""
        if not index.size:
            return np.zeros(0)
        start, stop = index.min(axis=1), index.max(axis=1) + 1
        stored = self.voxels.stored(tuple(map(slice, start.tolist(), stop.tolist())))
        return self.convert(stored[tuple(index - start[:, None])])

    def convert(self, stored: np.ndarray) -> np.ndarray:
        """Of n stored values. A label that has no phase gives NaN."""
        values, empty = self.voxels.labels(stored)
        if (table := self.voxels.phases) is not None:
            values = np.append(table.values, np.nan)[table.index(values)]
        return np.where(False if empty is None else empty, 0.0, values).astype(np.float64)

    def slabs(self, share: int = 0, shares: int = 1) -> Iterator[tuple[slice, ...]]:
        """Blocks that make up one share of the voxels."""
        shape, axis = self.voxels.shape, self.voxels.storage_order[0]
        step = max(_READ_VOXELS * shape[axis] // math.prod(shape), 1)
        for start in range(share * step, shape[axis], shares * step):
            own = slice(start, start + step)
            yield tuple(own if a == axis else slice(0, count) for a, count in enumerate(shape))

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for ranges in self.slabs():
            digest.update(self.convert(self.voxels.stored(ranges).ravel()))
        return digest.hexdigest()


def create_voxel_source(
    spec: PhaseSource | FileSource | ArraySource, medium: Medium, comm: MPI.Intracomm, where: str
) -> VoxelSource:
    """Collective; all ranks raise the same InputError."""
    if not isinstance(medium, VoxelMedium):
        raise InputError(
            f"{where}: a source per phase or voxel needs a coefficient of voxels; with a formula "
            "use where(...), and on a mesh `regions`"
        )
    own, table = medium.values, spec.phases and PhaseTable(spec.phases)
    if isinstance(spec, PhaseSource):
        if own.volume.rank:
            raise InputError(f"{where}.phases: need labels, but the coefficient has tensors")
        voxels = replace(own, phases=table or None, floor=None)
    else:
        volume = _open(spec, medium, comm, where)
        crop = spec.crop if isinstance(spec, FileSource) else {}
        window, kept = _fit(volume, crop, own, where)
        voxels = VoxelValues(volume, window, kept, table or None, None, spec.transform)
    source = VoxelSource(voxels, medium.faces, where)
    with together(comm):
        for ranges in source.slabs(comm.rank, comm.size):
            _refuse_defects(source, ranges)
    return source


def _open(
    spec: FileSource | ArraySource, medium: VoxelMedium, comm: MPI.Intracomm, where: str
) -> Volume:
    """An array, or a .npy file, has the axis order of the coefficient unless it names another."""
    if spec.order and "".join(sorted(spec.order)) not in ("x", "xy", "xyz", "xz", "yz"):
        cause = f"expected the axes, slowest first, as in zyx, not {spec.order!r}"
        raise InputError(f"{where}.order: {cause}")

    def opened(order: str | None) -> Volume:
        given = spec.model_copy(update={"order": order})
        if isinstance(given, FileSource):
            return open_volume(given, comm, None)
        return from_memory(where, given, comm, None)

    volume = opened(spec.order)
    if spec.order or not (isinstance(spec, ArraySource) or spec.file.suffix.lower() == ".npy"):
        return volume
    whole = medium.array_order or ""
    orders = (whole, "".join(letter for letter in whole if letter in medium.axes))
    order = next((order for order in orders if len(order) == len(volume.data.shape)), None)
    return opened(order) if order else volume


def _fit(
    volume: Volume, crop: dict[str, tuple[int, int]], medium: VoxelValues, where: str
) -> tuple[tuple[range, ...], tuple[int, ...]]:
    """`VoxelValues.window` and `kept`. A grid like the medium's whole file is cropped like it."""
    if volume.rank:
        raise InputError(f"{where}: needs one number per voxel, but these are tensors")
    if not crop and volume.shape == medium.volume.shape:
        return medium.window, medium.kept
    if unknown := crop.keys() - set(volume.axes):
        raise InputError(
            f"{where}.crop.{min(unknown)}: the file has only {join(volume.axes, ', ')}"
        )
    counts = zip(volume.axes, volume.shape, strict=True)
    window = tuple(range(count)[slice(*crop.get(axis, (0, count)))] for axis, count in counts)
    shape = tuple(map(len, window))
    thick = tuple(axis for axis, count in enumerate(shape) if count != 1)
    for kept in (tuple(range(len(shape))), thick):
        if tuple(shape[axis] for axis in kept) == medium.shape:
            return window, kept
    swapped = "; if the axes are swapped, set `order`" * (sorted(shape) == sorted(medium.shape))
    raise InputError(
        f"{where}: its grid does not fit the medium: it has {join(shape)} voxels along "
        f"{join(volume.axes, ', ')}, and the coefficient has {join(medium.shape)} along "
        f"{join(medium.axes, ', ')}{swapped}"
    )


def _refuse_defects(source: VoxelSource, ranges: tuple[slice, ...]) -> None:
    stored = source.voxels.stored(ranges)
    if np.isfinite(values := source.convert(stored.ravel())).all():
        return
    bad = np.flatnonzero(~np.isfinite(values))
    within = np.unravel_index(bad[0], stored.shape)
    index = [span.start + int(at) for span, at in zip(ranges, within, strict=True)]
    place = f"the voxel with the index ({join(index, ', ')}), counted from 0"
    if source.voxels.phases is None:
        raise InputError(f"{source.where}: is {values[bad[0]]} in {place}")
    labels = np.unique(source.voxels.labels(stored.ravel()[bad])[0])
    shown = ", ".join(f"{label:.12g}" for label in labels[:10]) + ", ..." * (len(labels) > 10)
    raise InputError(
        f"{source.where}.phases: gives no source for the phase with the "
        f"label{'s' * (len(labels) > 1)} {shown}, as in {place}. Write 0 where there is none"
    )
