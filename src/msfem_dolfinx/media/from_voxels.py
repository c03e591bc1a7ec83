"""From a file or an array to a validated and described voxel medium."""

from __future__ import annotations

import hashlib
import math
import zlib
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.config import ArrayCoefficient, Config, FileCoefficient
from msfem_dolfinx.config.coefficient import RandomCoefficient, VoxelCoefficient, are_ordered
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import on_root, together
from msfem_dolfinx.media.cylinders import cylinder_warnings
from msfem_dolfinx.media.description import describe_voxels, value_warnings
from msfem_dolfinx.media.medium import AXES, join
from msfem_dolfinx.media.phases import PhaseTable
from msfem_dolfinx.media.placement import crop_window, kept_axes, place_voxels
from msfem_dolfinx.media.random_fields import blank_volume, random_volume
from msfem_dolfinx.media.readers import open_volume
from msfem_dolfinx.media.readers.array import array_volume
from msfem_dolfinx.media.readers.volume import Volume
from msfem_dolfinx.media.statistics import UNLISTED, Statistics, voxel_statistics
from msfem_dolfinx.media.tensors import PARTLY_ZERO
from msfem_dolfinx.media.values import VoxelValues
from msfem_dolfinx.media.voxels import VoxelMedium

# A round, huge value is only a matter of units, unless all others vanish in its rounding.
_MARKER_CONTRAST = 1e16


def create_voxel_medium(config: Config, spec: VoxelCoefficient, comm: MPI.Intracomm) -> VoxelMedium:
    """Collective."""
    if spec.order and "".join(sorted(spec.order)) not in ("x", "xy", "xyz", "xz", "yz"):
        raise config.error(
            "coefficient.order", f"expected the axes, slowest first, as in zyx, not {spec.order!r}"
        )
    box_dim = len(config.domain.box[0]) if config.domain.box else None
    name, crop, units = config.where("coefficient"), {}, None
    if isinstance(spec, FileCoefficient):
        name, crop, units = str(spec.file), spec.crop, spec.units
        volume = open_volume(spec, comm, box_dim)
    elif isinstance(spec, ArrayCoefficient):
        volume = from_memory(name, spec, comm, box_dim)
    else:
        volume = blank_volume(name, spec)
    if spec.transform is not None and volume.rank == 2:
        cause = "acts on numbers, or on the entries of a diagonal, but these are full tensors"
        raise config.error("coefficient.transform", cause)

    window = crop_window(config, volume, crop)
    kept = kept_axes(config, volume, window)
    phases = _phases(config, spec, volume, kept)
    voxels = VoxelValues(volume, window, kept, phases, spec.floor, spec.transform)
    faces, spacing_source, warnings = place_voxels(config, voxels, spec.spacing)
    if isinstance(spec, RandomCoefficient):
        volume = random_volume(config, spec.random, voxels, faces, comm)
        voxels = replace(voxels, volume=volume)
    stats = voxel_statistics(voxels, faces, comm)
    _refuse_defects(config, name, voxels, faces, stats)
    _refuse_all_void(name, voxels, stats)
    takes_values = spec.phases is None or spec.transform is not None
    if isinstance(spec, FileCoefficient) and takes_values and spec.nodata is not False:
        _refuse_undefined(name, stats)
    medium = _medium(voxels, faces, stats, comm)
    if (least := _least_values(voxels, stats)) is not None:
        least_stats = voxel_statistics(least, faces, comm)
        _refuse_defects(config, name, least, faces, least_stats)
        _refuse_lost_order(config, least, voxels)
        medium.least = _medium(least, faces, least_stats, comm)
        both = f"{medium.least.fingerprint} to {medium.fingerprint}"
        medium.fingerprint = hashlib.sha256(both.encode()).hexdigest()
        stats.floored = least_stats.floored
    # NumPy's own arrays may be stored in either order, which their users do not see.
    is_numpy = not isinstance(spec, FileCoefficient) or spec.file.suffix.lower() == ".npy"
    medium.array_order = spec.order or (
        None if is_numpy else "".join(filter(AXES.count, volume.order))
    )
    if spec.spacing is None and config.domain.box is None:
        medium.length_unit = volume.length_unit
    medium.description = [
        f"file: {name} ({volume.kind})" if isinstance(spec, FileCoefficient) else volume.kind,
        *describe_voxels(medium, stats, spacing_source, units),
    ]
    medium.warnings = [*volume.warnings, *warnings, *value_warnings(name, voxels, stats)]
    is_cell = config.upscale.conditions == "periodic" or isinstance(spec, RandomCoefficient)
    if not (stats.outside or is_cell):
        medium.warnings += on_root(comm, lambda: cylinder_warnings(name, medium))
    return medium


def medium_part(medium: VoxelMedium, ranges: tuple[slice, ...]) -> VoxelMedium:
    """A block as a sample of its own, with its own outside and least medium. Not collective."""
    part = medium.part(ranges)
    if medium.least is None and medium.sample_window is None:
        return part
    stats = voxel_statistics(part.values, part.faces, MPI.COMM_SELF)
    part = _medium(part.values, part.faces, stats, MPI.COMM_SELF)
    if (least := _least_values(part.values, stats)) is not None:
        stats = voxel_statistics(least, part.faces, MPI.COMM_SELF)
        part.least = _medium(least, part.faces, stats, MPI.COMM_SELF)
    return part


def _medium(
    voxels: VoxelValues, faces: tuple[np.ndarray, ...], stats: Statistics, comm: MPI.Intracomm
) -> VoxelMedium:
    """Collective."""
    with together(comm):
        medium = VoxelMedium(voxels, faces)
    count = math.prod(voxels.shape)
    if stats.voids:
        medium.conducting_fraction = math.fsum(stats.conducting_volumes.values()) / count
        medium.has_voids = True
    if stats.outside:
        medium.sample_fraction = math.fsum(stats.sample_volumes.values()) / count
        medium.sample_window = tuple(range(a, b + 1) for a, b in zip(*stats.corners, strict=True))
    digest = hashlib.sha256(repr((voxels.axes, voxels.shape, voxels.storage_order)).encode())
    for part in [
        *(line.tobytes() for line in faces),
        *dict(sorted(stats.digests.items())).values(),
    ]:
        digest.update(part)
    medium.fingerprint = digest.hexdigest()
    return medium


def _least_values(voxels: VoxelValues, stats: Statistics) -> VoxelValues | None:
    """With the lower end of each range, if any voxel has one."""
    table = voxels.phases
    if table is None or not table.is_uncertain[list(+stats.phase_counts)].any():
        return None
    return replace(voxels, phases=PhaseTable(table.phases, least=True))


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


def _phases(
    config: Config, spec: VoxelCoefficient, volume: Volume, kept: tuple[int, ...]
) -> PhaseTable | None:
    if spec.phases is None:
        return None
    if volume.rank:
        raise config.error("coefficient.phases", "need one label per voxel, but these are tensors")
    table = PhaseTable(spec.phases)
    if table.values.ndim > 1 and table.values.shape[1] not in (len(kept), len(volume.axes)):
        parts = "values" if table.values.ndim == 2 else "rows"
        raise config.error(
            "coefficient.phases",
            f"a phase has {table.values.shape[1]} {parts}, but the medium is {len(kept)}D",
        )
    return table


def _refuse_defects(
    config: Config, name: str, voxels: VoxelValues, faces: tuple[np.ndarray, ...], stats: Statistics
) -> None:
    if not stats.counts:
        return
    # Zeros come last, so that the advice to set a floor never covers up another defect.
    cause = min(stats.counts, key=lambda cause: (cause != UNLISTED, cause == PARTLY_ZERO, cause))
    _, index, value, stored = stats.first[cause]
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
        made = f". There the transform makes {value} of {stored}" * bool(voxels.transform)
        raise InputError(f"{name}: `phases` has no value for the {noun} {labels}, in {where}{made}")
    if voxels.transform is not None and not (voxels.phases and cause == PARTLY_ZERO):
        of = f" of {name}" * isinstance(config.coefficient, FileCoefficient)
        advice = "; if that marks a void, name it as `nodata`" * bool(of)
        raise config.error(
            "coefficient.transform",
            f"is {cause} in {where}. It gives {value} for the value {stored}{of}{advice}",
        )
    advice = f"Its value is {value}"
    if cause == PARTLY_ZERO:
        advice += ". A void is zero along all axes; `floor` raises smaller values to a minimum"
    elif cause.startswith(("negative", "not a number")) and voxels.volume.kind[:5] != "array":
        advice += "; if that marks a void, name it as `nodata`"
    raise InputError(f"{name}: the coefficient is {cause} in {where}. {advice}")


def _refuse_lost_order(config: Config, least: VoxelValues, greatest: VoxelValues) -> None:
    """A floor on the eigenvalues keeps the order of two tensors only if they share their axes."""
    assert greatest.phases is not None
    lows, highs = least.phase_table[0], greatest.phase_table[0]
    for phase, low, high in zip(greatest.phases.phases, lows, highs, strict=False):
        if low.ndim == 2 and not are_ordered(low, high):
            raise config.error(
                "coefficient.floor",
                f"raises the range of phase {phase.label} to two tensors that are in no order; "
                "give it ends whose eigenvalues are not below the floor",
            )


def _refuse_all_void(name: str, voxels: VoxelValues, stats: Statistics) -> None:
    if stats.voids < math.prod(voxels.shape):
        return
    advice = (
        "give a positive value to a phase that occurs in it"
        if voxels.phases
        else "the `transform` gives 0 for each of its values"
        if voxels.transform
        else "if the values are labels, set `phases`, as in {0: 1}"
    )
    raise InputError(f"{name}: all {stats.voids:,} voxels are void, so nothing conducts; {advice}")


def _refuse_undefined(name: str, stats: Statistics) -> None:
    if stats.marked and 0 < stats.unmarked_high < abs(stats.mark) / _MARKER_CONTRAST:
        raise InputError(
            f"{name}: values up to {stats.mark:.6g}, in {stats.marked:,} of its cells, look like "
            f"the mark of an undefined value. Set `nodata: {stats.mark:.6g}` to make those voids, "
            "or `nodata: false` if they are meant"
        )
