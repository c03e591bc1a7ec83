"""The potential and the flux as stacks that lie on the medium's file, voxel for voxel."""

from __future__ import annotations

import re
from collections.abc import Sequence
from math import prod
from pathlib import Path

import numpy as np
import tifffile

from msfem_dolfinx.output.early import EarlySummary
from msfem_dolfinx.output.spool import write_span
from msfem_dolfinx.output.voxel_arrays import VoxelMeans
from msfem_dolfinx.results.outcome import Outcome, Voxels

_SUFFIXES = {"tiff": "tif", "npy": "npy"}
_TYPE = np.dtype("<f4")


def stack_files(kind: str, axes: Sequence[str] = "xyz") -> list[str]:
    return [f"{stem}.{_SUFFIXES[kind]}" for stem in ("solution", *(f"flux_{a}" for a in axes))]


def write_stacks(
    outcome: Outcome, means: VoxelMeans, kind: str, folder: Path, early: EarlySummary
) -> None:
    """Each rank writes its own span of every file. Collective."""
    comm, voxels, offsets = outcome.comm, means.voxels, []
    paths, (first, values) = [folder / n for n in stack_files(kind, outcome.axes)], means.own()
    with early.phase():
        if comm.rank == 0:
            offsets = [
                (_lay_out_tiff if kind == "tiff" else _lay_out_npy)(p, voxels) for p in paths
            ]
    offsets = comm.bcast(offsets)
    with early.phase():
        for path, offset, own in zip(paths, offsets, values.T, strict=True):
            data = own.astype(_TYPE).tobytes()
            write_span(path, offset + first * _TYPE.itemsize, len(data), [data])


def _lay_out_npy(path: Path, voxels: Voxels) -> int:
    """Returns where its values start."""
    return np.lib.format.open_memmap(path, "w+", _TYPE, voxels.stored_shape).offset


def _lay_out_tiff(path: Path, voxels: Voxels) -> int:
    """The same for ImageJ, which has one spacing per axis: the mean, where it varies."""
    shape = (1, *voxels.stored_shape)[-3:]
    sizes = [float(np.diff(voxels.faces[axis]).mean()) for axis in voxels.order]
    depth, height, width = (sizes[0], sizes[0], *sizes)[-3:]
    # TIFF has a resolution as a ratio of 32-bit integers, so very small sizes get a smaller unit.
    unit, scale = re.sub(r"[^ -~]", lambda c: f"\\u{ord(c[0]):04X}", voxels.unit or "unit"), 1.0
    if not 1e-8 < min(sizes) <= max(sizes) < 1e8:
        scale = 10.0 ** np.floor(np.log10(width))
        unit = f"{scale:.0e} {unit}"
    found = tifffile.imwrite(
        path,
        shape=shape,
        dtype=_TYPE,
        byteorder="<",
        imagej=True,
        truncate=prod(shape) * _TYPE.itemsize > 2**32 - 2**25,  # ImageJ's way past 4 GB
        resolution=(scale / width, scale / height),
        metadata={"axes": "ZYX", "spacing": depth / scale, "unit": unit},
        returnoffset=True,
    )
    assert found is not None
    return found[0]
