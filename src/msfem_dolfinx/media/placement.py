"""Which voxels are used, and where they lie in space."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from msfem_dolfinx.config import Config
from msfem_dolfinx.config.coefficient import Spacing
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.medium import join
from msfem_dolfinx.media.readers.axes import HALF_WAY
from msfem_dolfinx.media.readers.volume import Volume
from msfem_dolfinx.media.values import VoxelValues

_SAME_LENGTH = 1e-6


def crop_window(
    config: Config, volume: Volume, crop: Mapping[str, tuple[int, int]]
) -> tuple[range, ...]:
    counts = dict(zip(volume.axes, volume.shape, strict=True))
    for axis, (start, stop) in crop.items():
        key = f"coefficient.crop.{axis}"
        if axis not in counts:
            raise config.error(key, f"the file has only the axes {', '.join(counts)}")
        if stop > counts[axis]:
            raise config.error(
                key,
                f"[{start}, {stop}] goes past the {counts[axis]} voxels along {axis}; indices "
                "count from 0, and the stop is not included",
            )
    return tuple(range(*crop.get(axis, (0, count))) for axis, count in counts.items())


def kept_axes(config: Config, volume: Volume, window: tuple[range, ...]) -> tuple[int, ...]:
    """Axes one voxel thick are dropped, unless `domain.box` has them all."""
    thick = tuple(axis for axis, span in enumerate(window) if len(span) > 1) or (0,)
    if config.domain.box is None or (dim := len(config.domain.box[0])) == len(thick):
        return thick
    if dim == len(window):
        return tuple(range(dim))
    raise config.error(
        "domain.box",
        f"is {dim}D, but the medium is {len(thick)}D: {join([len(span) for span in window])} "
        f"voxels along {', '.join(volume.axes)}",
    )


def place_voxels(
    config: Config, voxels: VoxelValues, spacing: Spacing | None
) -> tuple[tuple[np.ndarray, ...], str, list[str]]:
    """The faces along each kept axis, where their spacing came from, and warnings."""
    volume = voxels.volume
    own = volume.sizes and [_own_faces(volume.sizes[k], voxels.window[k]) for k in voxels.kept]
    doubts = []
    if spacing is not None:
        faces, source = _from_spacing(config, voxels, spacing), "from `spacing`"
        if own and not np.allclose(_extent(own), _extent(faces), rtol=_SAME_LENGTH, atol=0):
            source += f", not the file's {join([np.diff(line).mean() for line in own])}"
    elif own:
        faces, source = own, "from the file"
        doubts = [volume.size_doubts[key] for key in voxels.axes if key in volume.size_doubts]
        for doubt in doubts:
            if doubt.endswith(HALF_WAY):  # a guess that nothing in the file supports
                raise InputError(
                    f"{getattr(config.coefficient, 'file', 'coefficient')}: "
                    f"{doubt.partition(',')[0]}, and do not tell where the cells meet; "
                    "give `spacing`, with a list of widths for that axis"
                )
    else:
        faces, source = [np.arange(n + 1.0) for n in voxels.shape], "assumed, as none is given"
    if config.domain.box is None:
        return tuple(faces), source, _ask_for_spacing(config, doubts)

    lower, upper = np.array(config.domain.box)
    extent = _extent(faces)
    # The box settles the size of even voxels, but not where the faces of uneven ones lie.
    warnings = _ask_for_spacing(config, [doubt for doubt in doubts if "uneven" in doubt])
    if not np.allclose(extent, upper - lower, rtol=_SAME_LENGTH, atol=0):
        clash = f"the voxels span {join(extent)}, but domain.box spans {join(upper - lower)}"
        if spacing is not None:
            raise config.error("coefficient.spacing", f"{clash}; give only one of the two")
        if own:
            warnings.append(f"In the file {clash}. They were stretched onto the box.")
        source = "stretched onto domain.box"
    for axis, line, low, high in zip(voxels.kept, faces, lower, upper, strict=True):
        if spacing is None and volume.sizes and np.ndim(volume.sizes[axis]) == 0:
            line[:] = np.arange(len(line))  # so that a size in the file leaves no rounding behind
        line[:] = low + (high - low) * line / line[-1]
        line[-1] = high
    return tuple(faces), source, warnings


def _extent(faces: list[np.ndarray]) -> np.ndarray:
    return np.array([line[-1] for line in faces])


def _own_faces(size: float | np.ndarray, span: range) -> np.ndarray:
    if isinstance(size, np.ndarray):
        return size[span.start : span.stop + 1] - size[span.start]
    return size * np.arange(len(span) + 1.0)


def _ask_for_spacing(config: Config, doubts: list[str]) -> list[str]:
    name = getattr(config.coefficient, "file", "coefficient")
    return [f"{name}: {'; '.join(dict.fromkeys(doubts))}. Set `spacing`."] if doubts else []


def _from_spacing(config: Config, voxels: VoxelValues, spacing: Spacing) -> list[np.ndarray]:
    volume = voxels.volume
    if not isinstance(spacing, tuple):
        spacing = (spacing,) * len(voxels.kept)
    if len(spacing) == len(volume.axes):
        spacing = tuple(spacing[axis] for axis in voxels.kept)
    if len(spacing) != len(voxels.kept):
        raise config.error(
            "coefficient.spacing",
            f"has {len(spacing)} entries, but the medium has the axes {', '.join(voxels.axes)}",
        )
    faces = []
    for axis, widths in zip(voxels.kept, spacing, strict=True):
        span, count = voxels.window[axis], volume.shape[axis]
        if not isinstance(widths, tuple):
            faces.append(widths * np.arange(len(span) + 1.0))
            continue
        if len(widths) not in (count, len(span)):
            raise config.error(
                "coefficient.spacing",
                f"lists {len(widths)} widths for the {count} voxels along {volume.axes[axis]}",
            )
        used = widths[span.start : span.stop] if len(widths) == count else widths
        faces.append(np.concatenate([[0.0], np.cumsum(used)]))
    return faces
