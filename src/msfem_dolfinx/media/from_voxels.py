"""From a file or an array to a validated and described voxel medium."""

from __future__ import annotations

import hashlib
import math
import zlib

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.config import ArrayCoefficient, Config, FileCoefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import together
from msfem_dolfinx.media import tensors
from msfem_dolfinx.media.medium import AXES, join
from msfem_dolfinx.media.phases import PhaseTable
from msfem_dolfinx.media.placement import crop_window, kept_axes, place_voxels
from msfem_dolfinx.media.readers import open_volume
from msfem_dolfinx.media.readers.array import array_volume
from msfem_dolfinx.media.readers.volume import Volume
from msfem_dolfinx.media.statistics import UNLISTED, Statistics, voxel_statistics
from msfem_dolfinx.media.tensors import PARTLY_ZERO
from msfem_dolfinx.media.values import VoxelValues
from msfem_dolfinx.media.voxels import VoxelMedium

type Spec = FileCoefficient | ArrayCoefficient

# A round, huge value is only a matter of units, unless all others vanish in its rounding.
_MARKER_CONTRAST = 1e16


def create_voxel_medium(config: Config, spec: Spec, comm: MPI.Intracomm) -> VoxelMedium:
    """Collective."""
    if spec.order and "".join(sorted(spec.order)) not in ("x", "xy", "xyz", "xz", "yz"):
        raise config.error(
            "coefficient.order", f"expected the axes, slowest first, as in zyx, not {spec.order!r}"
        )
    box_dim = len(config.domain.box[0]) if config.domain.box else None
    if isinstance(spec, FileCoefficient):
        name, crop, units = str(spec.file), spec.crop, spec.units
        volume = open_volume(spec, comm, box_dim)
    else:
        name, crop, units = config.where("coefficient"), {}, None
        volume = from_memory(name, spec, comm, box_dim)

    window = crop_window(config, volume, crop)
    kept = kept_axes(config, volume, window)
    voxels = VoxelValues(volume, window, kept, _phases(config, spec, volume, kept), spec.floor)
    faces, spacing_source, warnings = place_voxels(config, voxels, spec.spacing)
    stats = voxel_statistics(voxels, faces, comm)
    _refuse_defects(name, voxels, faces, stats)
    _refuse_all_void(name, voxels, stats)
    if isinstance(spec, FileCoefficient) and spec.phases is None and spec.nodata is not False:
        _refuse_undefined(name, stats)
    with together(comm):
        medium = VoxelMedium(voxels, faces)
    # NumPy's own arrays may be stored in either order, which their users do not see.
    is_numpy = isinstance(spec, ArrayCoefficient) or spec.file.suffix.lower() == ".npy"
    medium.array_order = spec.order or (
        None if is_numpy else "".join(filter(AXES.count, volume.order))
    )
    if spec.spacing is None and config.domain.box is None:
        medium.length_unit = volume.length_unit
    if stats.voids:
        conducting = math.fsum(stats.conducting_volumes.values())
        medium.conducting_fraction = conducting / float(np.prod(medium.box[1] - medium.box[0]))
        medium.has_voids = True

    digest = hashlib.sha256(repr((voxels.axes, voxels.shape, voxels.storage_order)).encode())
    for part in [
        *(line.tobytes() for line in faces),
        *dict(sorted(stats.digests.items())).values(),
    ]:
        digest.update(part)
    medium.fingerprint = digest.hexdigest()
    medium.description = [
        f"file: {name} ({volume.kind})" if isinstance(spec, FileCoefficient) else volume.kind,
        *_describe_grid(voxels),
        f"spacing: {' x '.join(map(_widths, faces))}, {spacing_source}",
        f"extent: {' x '.join(f'[{join(ends, ", ")}]' for ends in medium.box.T)}",
        f"units: {_units(units, volume.units)}",
        *_describe_values(voxels, stats, medium.sample(medium.box[:1]).ndim - 1),
        *_describe_voids(medium, voxels, stats),
        *volume.notes,
    ]
    medium.warnings = [*volume.warnings, *warnings, *_value_warnings(name, voxels, stats)]
    return medium


def from_memory(
    name: str, spec: ArrayCoefficient, comm: MPI.Intracomm, box_dim: int | None
) -> Volume:
    values = spec.values
    if comm.size > 1:
        checksum = 0
        for piece in np.nditer(values, ["external_loop", "buffered"], order="C"):
            checksum = zlib.crc32(np.asarray(piece).tobytes(), checksum)
        if len(set(comm.allgather((values.shape, checksum)))) > 1:
            raise InputError(f"{name}: the array differs between ranks; seed it, or broadcast it")
    return array_volume(name, values, f"array: {values.dtype}", spec, box_dim)


def _phases(config: Config, spec: Spec, volume: Volume, kept: tuple[int, ...]) -> PhaseTable | None:
    if spec.phases is None:
        return None
    if volume.rank:
        raise config.error("coefficient.phases", "need one label per voxel, but these are tensors")
    table = PhaseTable(spec.phases)
    if table.values.ndim == 2 and table.values.shape[1] not in (len(kept), len(volume.axes)):
        raise config.error(
            "coefficient.phases",
            f"a phase has {table.values.shape[1]} values, but the medium is {len(kept)}D",
        )
    return table


def _refuse_defects(
    name: str, voxels: VoxelValues, faces: tuple[np.ndarray, ...], stats: Statistics
) -> None:
    if not stats.counts:
        return
    # Zeros come last, so that the advice to set a floor never covers up another defect.
    cause = min(stats.counts, key=lambda cause: (cause != UNLISTED, cause == PARTLY_ZERO, cause))
    _, index, value = stats.first[cause]
    in_file = [voxels.window[axis][k] for axis, k in zip(voxels.kept, index, strict=True)]
    centre = [(line[k] + line[k + 1]) / 2 for line, k in zip(faces, index, strict=True)]
    where = (
        f"{stats.counts[cause]:,} of {math.prod(voxels.shape):,} voxels; the first has the index "
        f"({', '.join(voxels.axes)}) = ({join(in_file, ', ')}), counted from 0, and its centre at "
        f"({join(centre, ', ')})"
    )
    if cause == UNLISTED:
        labels = ", ".join(f"{label:.12g}" for label in stats.labels[:10])
        labels += ", ..." if len(stats.labels) > 10 else ""
        noun = "labels" if len(stats.labels) > 1 else "label"
        raise InputError(f"{name}: `phases` has no value for the {noun} {labels}, in {where}")
    advice = f"Its value is {value}"
    if cause == PARTLY_ZERO:
        advice += ". A void is zero along all axes; `floor` raises smaller values to a minimum"
    elif cause.startswith(("negative", "not a number")) and voxels.volume.kind[:5] != "array":
        advice += "; if that marks a void, name it as `nodata`"
    raise InputError(f"{name}: the coefficient is {cause} in {where}. {advice}")


def _refuse_all_void(name: str, voxels: VoxelValues, stats: Statistics) -> None:
    if stats.voids < math.prod(voxels.shape):
        return
    advice = (
        "give a positive value to a phase that occurs in it"
        if voxels.phases
        else "if the values are labels, set `phases`, as in {0: 1}"
    )
    raise InputError(f"{name}: all {stats.voids:,} voxels are void, so nothing conducts; {advice}")


def _refuse_undefined(name: str, stats: Statistics) -> None:
    if stats.marked and 0 < stats.unmarked_high < stats.high / _MARKER_CONTRAST:
        raise InputError(
            f"{name}: values up to {stats.high:.6g}, in {stats.marked:,} of its cells, look like "
            f"the mark of an undefined value. Set `nodata: {stats.high:.6g}` to make those voids, "
            "or `nodata: false` if they are meant"
        )


def _may_be_labels(voxels: VoxelValues) -> bool:
    volume = voxels.volume
    is_bare = voxels.phases is None and not volume.is_scaled
    return is_bare and volume.labels and volume.data.dtype.kind in "biu"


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
    for k, phase in enumerate(voxels.phases.phases if voxels.phases else ()):
        share = stats.phase_counts[k] / math.prod(voxels.shape)
        lines.append(
            f"phase {phase.label}: {join(phase.value, ', ')} in {100 * share:.6g}% of voxels"
        )
    return lines


def _describe_voids(medium: VoxelMedium, voxels: VoxelValues, stats: Statistics) -> list[str]:
    if not medium.has_voids:
        return []
    return [
        f"voids: {stats.voids:,} of {math.prod(medium.shape):,} voxels; "
        f"{100 * medium.conducting_fraction:.6g}% of the volume conducts"
        + (f"; {stats.empty:,} {voxels.volume.nodata}" if stats.empty else "")
    ]


def _value_warnings(name: str, voxels: VoxelValues, stats: Statistics) -> list[str]:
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
    if dtype.kind == "f" and dtype.itemsize > 2 and stats.high < np.finfo(dtype).tiny:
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
