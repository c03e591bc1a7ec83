"""NumPy `.npy` files."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.errors import InputError
from msfem_dolfinx.media.readers.array import array_volume
from msfem_dolfinx.media.readers.flat import FlatFile
from msfem_dolfinx.media.readers.volume import Volume


def read_npy(spec: FileCoefficient, box_dim: int | None) -> Volume:
    path = spec.file
    try:
        # Mapping checks the header and the length, touches no data and never unpickles.
        mapped = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OverflowError, EOFError) as error:
        raise InputError(f"{path}: not a complete .npy file of numbers ({error})") from error
    volume = array_volume(path, mapped, f".npy, {mapped.dtype}", spec.order, spec.shape, box_dim)
    step = 1 if mapped.flags.c_contiguous else -1
    data = FlatFile(path.open("rb", buffering=0), mapped.shape[::step], mapped.dtype, mapped.offset)
    notes = () if step == 1 else ("stored in Fortran order, which reverses the array's axes",)
    return replace(volume, data=data, order=volume.order[::step], notes=notes)
