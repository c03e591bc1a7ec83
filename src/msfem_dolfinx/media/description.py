"""How a voxel medium was understood, in words."""

from __future__ import annotations

import math

import numpy as np

from msfem_dolfinx.config.coefficient import Phase, Uncertain
from msfem_dolfinx.media import tensors
from msfem_dolfinx.media.medium import AXES, join
from msfem_dolfinx.media.statistics import Statistics
from msfem_dolfinx.media.values import VoxelValues
from msfem_dolfinx.media.voxels import VoxelMedium


def describe_voxels(
    medium: VoxelMedium, stats: Statistics, spacing_source: str, units: str | None
) -> list[str]:
    voxels = medium.values
    return [
        *_describe_grid(voxels),
        f"spacing: {' x '.join(map(_widths, medium.faces))}, {spacing_source}",
        f"extent: {' x '.join(f'[{join(ends, ", ")}]' for ends in medium.box.T)}",
        f"units: {_units(units, voxels.volume.units)}",
        *_describe_values(voxels, stats, medium.sample(medium.box[:1]).ndim - 1),
        *_describe_voids(medium, voxels, stats),
        *voxels.volume.notes,
    ]


def _describe_grid(voxels: VoxelValues) -> list[str]:
    volume = voxels.volume
    order = "".join(letter for letter in volume.order if letter in AXES)
    lines = [
        f"shape: {join(voxels.shape)} voxels along {', '.join(voxels.axes)}",
        f"axis order: {order} ({order[-1]} fastest)",
    ]
    cuts = [
        f"{axis} [{span.start}, {span.stop})"
        for axis, span, count in zip(volume.axes, voxels.window, volume.shape, strict=True)
        if len(span) < count
    ]
    if cuts:
        lines.append(f"crop: {', '.join(cuts)} of {join(volume.shape)} voxels")
    if dropped := [axis for axis in AXES if axis in volume.axes and axis not in voxels.axes]:
        lines.append(f"dropped, as one voxel thick: {', '.join(dropped)}")
    return lines


def _widths(faces: np.ndarray) -> str:
    widths = np.diff(faces)
    smallest, largest = f"{widths.min():.7g}", f"{widths.max():.7g}"
    return smallest if smallest == largest else f"({smallest} to {largest})"


def _units(given: str | None, own: str | None) -> str:
    if given and own:
        return f"{given} (the format has {own}; nothing is converted)"
    return given or own or "not stated"


def _describe_values(voxels: VoxelValues, stats: Statistics, rank: int) -> list[str]:
    name = "eigenvalues" if rank == 2 else "values"
    where = " outside the voids" if stats.voids else ""
    lines = [f"{name}: {stats.low:.6g} to {stats.high:.6g}{where}, {tensors.KINDS[rank]}"]
    if voxels.volume.is_scaled:
        scale, offset = voxels.volume.scale, voxels.volume.offset
        lines.append(f"scale and offset: the file's values are {scale:.9g} * stored + {offset:.9g}")
    if voxels.transform is not None:
        lines.append(f"transform: {' '.join(str(voxels.transform.given).split())}")
    count = math.prod(voxels.shape)
    for k, phase in enumerate(voxels.phases.phases if voxels.phases else ()):
        of_sample = stats.outside and not isinstance(phase.value, str)
        share = stats.phase_counts[k] / (count - stats.outside if of_sample else count)
        whole = "the sample's voxels" if of_sample else "voxels"
        lines.append(f"phase {phase.label}: {_phase_value(phase)} in {100 * share:.6g}% of {whole}")
    return lines


def _phase_value(phase: Phase) -> str:
    if isinstance(phase.value, Uncertain):
        return f"between {' and '.join(tensors.show(np.array(end)) for end in phase.extremes)}"
    if np.ndim(phase.value) == 2:
        return tensors.show(np.array(phase.value))
    return join(phase.value, ", ")


def _describe_voids(medium: VoxelMedium, voxels: VoxelValues, stats: Statistics) -> list[str]:
    lines, count = [], math.prod(medium.shape) - stats.outside
    if stats.outside:
        lines.append(f"sample: {count:,} voxels, {100 * medium.sample_fraction:.6g}% of the box")
    whole = "the sample" if stats.outside else "the volume"
    conducting = f"{100 * medium.shares()['conducting_fraction']:.6g}%"
    if stats.voids > stats.outside:
        lines.append(
            f"voids: {stats.voids - stats.outside:,} of {count:,} voxels; {conducting} of {whole} "
            "conducts" + (f"; {stats.empty:,} {voxels.volume.nodata}" if stats.empty else "")
        )
    if medium.least is not None:
        least = f"{100 * medium.least.shares()['conducting_fraction']:.6g}%"
        lines.append(
            "between: the lines above are of the greatest medium"
            + f"; in the least, {least} of {whole} conducts" * medium.least.has_voids
        )
    return lines


def value_warnings(name: str, voxels: VoxelValues, stats: Statistics) -> list[str]:
    warnings = []
    if _may_be_labels(voxels):
        warnings.append(
            f"{name}: with no `phases`, the stored integers are used as the coefficient."
        )
    if stats.empty:
        warnings.append(
            f"{name}: {stats.empty:,} of {math.prod(voxels.shape):,} voxels "
            f"{voxels.volume.nodata}. "
            + ("They are void." if voxels.floor is None else "They count as zero, under the floor.")
        )
    dtype = voxels.volume.data.dtype
    is_real = dtype.kind == "f" and dtype.itemsize > 2 and voxels.transform is None
    if is_real and stats.high < np.finfo(dtype).tiny:
        warnings.append(
            f"{name}: values below {stats.high:.2g} suggest swapped bytes; a raw file's `dtype` "
            f"may be '{dtype.newbyteorder().str}'."
        )
    if stats.floored:
        warnings.append(
            f"The floor {voxels.floor:g} raised {stats.floored:,} of {math.prod(voxels.shape):,} "
            "voxels. The bound is for the floored medium."
        )
    return warnings


def _may_be_labels(voxels: VoxelValues) -> bool:
    volume = voxels.volume
    is_bare = voxels.phases is None and voxels.transform is None and not volume.is_scaled
    return is_bare and volume.labels and volume.data.dtype.kind in "biu"
