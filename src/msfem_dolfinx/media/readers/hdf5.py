"""One dataset of an HDF5 file."""

from __future__ import annotations

import weakref

import h5py
import numpy as np

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.errors import InputError
from msfem_dolfinx.media.readers.array import array_volume
from msfem_dolfinx.media.readers.volume import Volume

_CHUNK_CACHE_BYTES = 1 << 25


class _Dataset:
    def __init__(self, file: h5py.File, name: str) -> None:
        self.close = weakref.finalize(self, file.close)
        self._dataset = file[name]
        self._place = f"{file.filename}: dataset {name}"
        self.shape: tuple[int, ...] = self._dataset.shape or ()
        self.dtype: np.dtype = self._dataset.dtype

    def __getitem__(self, ranges: tuple[slice, ...]) -> np.ndarray:
        try:
            return self._dataset[ranges]
        except OSError as error:
            raise InputError(f"{self._place} cannot be read ({error})") from error


def read_hdf5(spec: FileCoefficient, box_dim: int | None) -> Volume:
    path = spec.file
    try:
        file = h5py.File(path, "r", locking="best-effort", rdcc_nbytes=_CHUNK_CACHE_BYTES)
    except OSError as error:
        raise InputError(f"{path}: not a readable HDF5 file ({error})") from error
    name = spec.dataset
    if name is None or not isinstance(file.get(name), h5py.Dataset):
        keys: list[str] = []
        file.visit(keys.append)
        names = [key for key in keys if isinstance(file[key], h5py.Dataset)]
        if name is not None or len(names) != 1:
            file.close()
            cause = f"has no dataset {name!r}" if name else "needs `dataset` to say what to read"
            raise InputError(f"{path}: {cause}; it holds {', '.join(names[:20]) or 'no dataset'}")
        name = names[0]
    data = _Dataset(file, name)
    kind = f"HDF5 dataset {name}, {data.dtype}"
    return array_volume(f"{path}: dataset {name}", data, kind, spec.order, spec.shape, box_dim)
