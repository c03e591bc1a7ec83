"""NetCDF: version 4 as the HDF5 file that it is, and the classic format through SciPy."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy.io import netcdf_file

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.readers.attributes import (
    choose_array,
    coordinate_axis,
    described_volume,
    text,
)
from msfem_dolfinx.media.readers.axes import Axis
from msfem_dolfinx.media.readers.hdf5 import read_hdf5
from msfem_dolfinx.media.readers.packed import Packed
from msfem_dolfinx.media.readers.volume import Volume, decoding

# What the NetCDF library writes where a program wrote nothing, by SciPy's type code.
_DEFAULT_FILL = {"h": -32767, "i": -2147483647, "f": 9.96921e36, "d": 9.96921e36}

# SciPy says this whenever it collects a file that it failed to read.
warnings.filterwarnings("ignore", "Cannot close a netcdf_file", RuntimeWarning)


def read_netcdf(spec: FileCoefficient, box_dim: int | None) -> Volume:
    path = spec.file
    if h5py.is_hdf5(path):
        return read_hdf5(spec, box_dim)
    with path.open("rb") as start:
        if start.read(4) == b"CDF\5":
            raise InputError(f"{path}: CDF-5 is not read; convert it with `nccopy -k nc4`")
    with decoding(path, "NetCDF file"), netcdf_file(path, mmap=True) as file:
        # Only copies may leave this block, since the map closes with it.
        shapes = {key: file.variables[key].shape for key in file.variables}
        name = choose_array(spec, {k: n for k, n in shapes.items() if k not in file.dimensions})
        place, dtype = f"{path}: variable {name}", file.variables[name].data.dtype
        dimensions = file.variables[name].dimensions
        lines = {key: _copied(file, key) for key in dimensions if key in shapes}
        ends = {key: text(own.get("bounds", "")) for key, (_, own) in lines.items()}
        bounds = {key: _copied(file, end)[0] for key, end in ends.items() if end in shapes}
        attributes = file._attributes | file.variables[name]._attributes
    if dtype.char in _DEFAULT_FILL:
        attributes.setdefault("_FillValue", _DEFAULT_FILL[dtype.char])
    axes = [
        coordinate_axis(place, key, *lines[key], bounds.get(key)) if key in lines else Axis(key)
        for key in dimensions
    ]
    data = Packed(place, shapes[name], dtype, lambda: _slabs(path, name))
    kind = f"NetCDF variable {name}, {dtype.name}"
    return described_volume(spec, box_dim, place, data, kind, attributes, axes)


def _copied(file: netcdf_file, name: str) -> tuple[np.ndarray, dict[str, Any]]:
    return file.variables[name].data.copy(), file.variables[name]._attributes


def _slabs(path: Path, name: str) -> Iterator[np.ndarray]:
    with netcdf_file(path, mmap=True) as file:
        for k in range(file.variables[name].shape[0]):
            yield file.variables[name].data[k : k + 1].copy()
