"""Whether a sample looks like a cylinder in its box. This words a warning, never a bound."""

from __future__ import annotations

import numpy as np

from msfem_dolfinx.media import tensors
from msfem_dolfinx.media.voxels import VoxelMedium

_POINTS = {2: 256, 3: 40}
"""Along each axis, so that few planes of a large scan are read."""
_LEAST_POINTS, _LEAST_SPAN = 10, 0.6
_RIM, _SECTORS = 0.8, 12


def cylinder_warnings(name: str, medium: VoxelMedium) -> list[str]:
    """Of one value all around an ellipse that runs through the box. Not collective."""
    if medium.dim == 1 or _differs(medium, 2).any():
        return []
    differs = _differs(medium, _POINTS[medium.dim])
    axes: list[int | None] = [None] if medium.dim == 2 else [2, 1, 0]
    for axis in axes:
        sections = differs[None] if axis is None else np.moveaxis(differs, axis, 0)
        inside, areas = _ellipse(sections.any(axis=0)), sections.sum(axis=(1, 2))
        if inside is None or areas[[0, -1]].min() < areas.mean() / 3:  # as of a ball
            continue
        # A plain fibre in a matrix that conducts is a composite's cell.
        if medium.conducts(medium.box[:1])[0] and sections[:, inside].mean() > 0.98:
            continue
        shape = "a disc" if axis is None else f"a cylinder along {medium.axes[axis]}"
        return [
            f"{name}: the sample looks like {shape}, with one value all around it. Fractions and "
            "effective values are now those of the whole box. If that is no part of the sample, "
            "give it a label of its own and the value `outside` in `phases`, or crop it away."
        ]
    return []


def _differs(medium: VoxelMedium, count: int) -> np.ndarray:
    """On a grid of so many voxels along each axis, whether A is not that of the first corner."""
    picks = [np.linspace(0, n - 1, min(n, count)).round().astype(int) for n in medium.shape]
    slowest, planes = medium.storage_order[0], []
    within = np.ix_(*(own[:1] if axis == slowest else own for axis, own in enumerate(picks)))
    for at in picks[slowest].tolist():
        ranges = tuple(
            slice(at, at + 1) if a == slowest else slice(None) for a in range(medium.dim)
        )
        planes.append(medium.values.stored(ranges)[within])
    stored = np.concatenate(planes, axis=slowest)
    values = medium.values.convert(stored.reshape(-1, *stored.shape[medium.dim :]))
    return ~tensors.voids(values != values[0]).reshape(stored.shape[: medium.dim])


def _ellipse(marked: np.ndarray) -> np.ndarray | None:
    """The points well within it, if the marked ones lie in a large one and reach its whole rim."""
    offsets, slack = [], 0.0
    for axis, count in enumerate(marked.shape):
        at = np.flatnonzero(marked.any(axis=1 - axis))
        if len(at) == 0 or (width := at[-1] - at[0] + 1) < max(_LEAST_POINTS, _LEAST_SPAN * count):
            return None
        offsets.append((np.arange(count) - (at[0] + at[-1]) / 2) / (width / 2))
        slack = max(slack, 0.03 + 1.5 / width)
    points = np.add.outer(offsets[0], 1j * offsets[1])
    radii = np.abs(points)
    sectors = (
        np.floor(np.angle(points[marked & (radii > _RIM)]) / (2 * np.pi) * _SECTORS) % _SECTORS
    )
    is_round = radii[marked].max() <= 1 + slack and len(np.unique(sectors)) == _SECTORS
    return radii < 1 - slack if is_round else None
