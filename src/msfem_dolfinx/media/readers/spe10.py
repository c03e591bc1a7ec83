"""The layout of `spe_perm.dat`, model 2 of the tenth SPE comparative solution project."""

from __future__ import annotations

import math

import numpy as np

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.medium import join
from msfem_dolfinx.media.readers.delimited import parse_table
from msfem_dolfinx.media.readers.volume import COMPONENT, Volume, flat_layout

_SHAPE = (60, 220, 85)
_SPACING = (20.0, 10.0, 2.0)


def read_spe10(spec: FileCoefficient, box_dim: int | None) -> Volume:
    shape = spec.shape or _SHAPE
    if len(shape) != 3:
        raise InputError(f"{spec.file}: the SPE10 layout is 3D; take one layer with `crop`")
    order, sizes = flat_layout(spec.file, shape, spec.order)
    table = parse_table(spec.file)
    if len(table.values) != 3 * math.prod(shape):
        raise InputError(
            f"{spec.file}: has {len(table.values):,} numbers, but the SPE10 layout on "
            f"{join(shape)} cells needs {3 * math.prod(shape):,}: all kx, then all ky, then all kz"
        )
    return Volume(
        table.values.reshape(3, *sizes),
        COMPONENT + order,
        "SPE10 layout: all kx, then all ky, then all kz",
        sizes=tuple(size * np.arange(n + 1) for size, n in zip(_SPACING, shape, strict=True)),
        units="lengths in ft, values in mD",
        notes=(*table.notes, "z is the depth: layer 1 has the index 0"),
    )
