"""Seeded log-normal fields, by circulant embedding.

White noise on a periodic grid, filtered by the root of the covariance's spectrum, has that
covariance. A field that is not periodic is a corner of a larger grid.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.config import Config
from msfem_dolfinx.config.coefficient import MAX_RANDOM_VOXELS, RandomCoefficient, RandomField
from msfem_dolfinx.media.medium import join
from msfem_dolfinx.media.readers.shared import decode_once
from msfem_dolfinx.media.readers.volume import Volume, flat_layout
from msfem_dolfinx.media.values import VoxelValues

ACCURACY = 1e-3
"""Of the covariance of any two voxels, over the variance."""
MAX_EMBEDDING = 2 * MAX_RANDOM_VOXELS
_POWERS = {"gaussian": 2, "exponential": 1}
_NOTICEABLE = 0.02
_MANY_BOXES = 3


def blank_volume(name: str, spec: RandomCoefficient) -> Volume:
    """Its grid, which must be placed before the field can be drawn."""
    order, shape = flat_layout(name, spec.random.shape, spec.order)
    return Volume(np.broadcast_to(np.float32(1), shape), order, "random")


def random_volume(
    config: Config,
    field: RandomField,
    blank: VoxelValues,
    faces: Sequence[np.ndarray],
    comm: MPI.Intracomm,
) -> Volume:
    """Collective. One rank draws it, so the others' number does not matter."""
    if any(np.ptp(np.diff(line)) > 1e-6 * np.diff(line).mean() for line in faces):
        raise config.error("coefficient.spacing", "a random field needs one width for each axis")
    periodic, order = config.upscale.conditions == "periodic", list(blank.storage_order)
    lengths = np.broadcast_to(field.length, len(field.shape))[list(blank.kept)]
    in_voxels = lengths / [np.diff(line).mean() for line in faces]
    shape = [blank.shape[axis] for axis in order]

    def draw() -> Volume:
        found = embedding(shape, in_voxels[order], field.covariance, periodic)
        if found is None:
            raise config.error(
                "coefficient.random.length",
                f"is {join(in_voxels)} voxels, and on {join(blank.shape)} voxels that needs a grid "
                f"of more than the limit of {MAX_EMBEDDING:,} points; shorten it, or take fewer",
            )
        logs = math.sqrt(field.variance) * gaussian_field(shape, *found[:2], field.seed)
        kind = (
            f"random: log-normal, {field.covariance} covariance, length {join(field.length)} "
            f"({join(in_voxels)} voxels), variance {field.variance:g}, seed {field.seed}, "
            f"{'' if periodic else 'not '}periodic"
        )
        warnings = []
        if (in_voxels > _MANY_BOXES * np.array(blank.shape)).all():
            warnings.append(
                f"coefficient.random.length is in the domain's units, which makes it "
                f"{join(in_voxels)} voxels, so the field is nearly uniform."
            )
        elif found[2] > _NOTICEABLE:
            warnings.append(
                "coefficient.random.length is long for a periodic box of this size: the covariance "
                f"is off by up to {100 * found[2]:.2g}% of the variance."
            )
        return replace(
            blank.volume,
            data=np.exp(logs).astype(np.float32).reshape(blank.volume.data.shape),
            kind=kind,
            warnings=tuple(warnings),
        )

    return decode_once(comm, draw)


def embedding(
    shape: Sequence[int], lengths: np.ndarray, covariance: str, periodic: bool
) -> tuple[list[int], np.ndarray, float] | None:
    """The periodic grid, a spectrum of variance 1 on it, and the error of that one's covariance.

    `lengths` are in voxels. None if the grid would have to be too large.
    """
    from scipy import fft  # slow to import

    power, lengths = _POWERS[covariance], np.maximum(lengths, 1e-3)  # white noise, to all digits
    if periodic:
        return list(shape), *_spectrum(shape, shape, lengths, power)
    # No two voxels are nearer around the grid than across it, or both ways are out of reach.
    reach = np.minimum(lengths * math.log(4 / ACCURACY) ** (1 / power), MAX_EMBEDDING)
    least = shape + np.minimum(shape, reach)
    # A covariance that is cut off halfway around the grid may have a negative spectrum.
    for share in (0, 0.5, 0.75, 1, 1.5, 2):
        wanted = np.where(np.equal(shape, 1), 1, np.maximum(least, 2 * share * reach))
        grid = [fft.next_fast_len(math.ceil(count), real=True) for count in wanted]
        if math.prod(grid) > MAX_EMBEDDING:
            break
        spectrum, error = _spectrum(shape, grid, lengths, power)
        if error <= ACCURACY:
            return grid, spectrum, error
    return None


def _spectrum(
    shape: Sequence[int], grid: Sequence[int], lengths: np.ndarray, power: int
) -> tuple[np.ndarray, float]:
    """Without its negative part, and what that does to the covariance within `shape`."""
    from scipy import fft

    lags = [
        np.minimum(np.arange(n), n - np.arange(n)) / length
        for n, length in zip(grid, lengths, strict=True)
    ]
    wanted = np.exp(-(reduce(np.add.outer, [lag**2 for lag in lags]) ** (power / 2)))
    spectrum = np.maximum(fft.rfftn(wanted).real, 0)
    found = fft.irfftn(spectrum, grid)
    variance, within = found.flat[0], tuple(map(slice, shape))
    return spectrum / variance, float(np.abs(found[within] / variance - wanted[within]).max())


def gaussian_field(
    shape: Sequence[int], grid: Sequence[int], spectrum: np.ndarray, seed: int
) -> np.ndarray:
    """With mean 0, on the first `shape` points of the grid."""
    from scipy import fft

    modes = fft.rfftn(np.random.default_rng(seed).standard_normal(grid))
    modes *= np.sqrt(spectrum)
    return fft.irfftn(modes, grid)[tuple(map(slice, shape))]
