"""Which voxels are used, and where they lie in space."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from msfem_dolfinx.config import Config
from msfem_dolfinx.config.coefficient import Spacing
from msfem_dolfinx.media.medium import join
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
    own = voxels.volume.faces
    if spacing is not None:
        faces, source = _from_spacing(config, voxels, spacing), "from `spacing`"
    elif own is not None:
        spans = [(own[axis], voxels.window[axis]) for axis in voxels.kept]
        faces = [line[span.start : span.stop + 1] - line[span.start] for line, span in spans]
        source = "from the file"
    else:
        faces, source = [np.arange(n + 1.0) for n in voxels.shape], "assumed, as none is given"
    if config.domain.box is None:
        return tuple(faces), source, []

    lower, upper = np.array(config.domain.box)
    extent = np.array([line[-1] for line in faces])
    warnings = []
    if not np.allclose(extent, upper - lower, rtol=_SAME_LENGTH, atol=0):
        clash = f"the voxels span {join(extent)}, but domain.box spans {join(upper - lower)}"
        if spacing is not None:
            raise config.error("coefficient.spacing", f"{clash}; give only one of the two")
        if own is not None:
            warnings.append(f"In the file {clash}. They were stretched onto the box.")
        source = "stretched onto domain.box"
    for line, low, high in zip(faces, lower, upper, strict=True):
        line[:] = low + (high - low) * line / line[-1]
        line[-1] = high
    return tuple(faces), source, warnings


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
