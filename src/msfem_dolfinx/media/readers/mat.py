"""MATLAB files: up to version 7 through SciPy, and 7.3 as the HDF5 file that it is."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from scipy.io import loadmat, whosmat

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.readers.attributes import SMALL_VALUES, choose_array, described_volume
from msfem_dolfinx.media.readers.hdf5 import read_hdf5
from msfem_dolfinx.media.readers.packed import Packed
from msfem_dolfinx.media.readers.volume import Volume, check_loadable, decoding

_TYPES = {"double": "float64", "single": "float32", "logical": "bool", "sparse": "float64"}


def read_mat(spec: FileCoefficient, box_dim: int | None) -> Volume:
    """The indices are those that MATLAB shows, in either version."""
    is_hdf5 = h5py.is_hdf5(spec.file)
    volume = read_hdf5(spec, box_dim, matlab=True) if is_hdf5 else _version_5(spec, box_dim)
    if spec.order is None and volume.order.strip("c1") == "xyz":
        warning = (
            f"{spec.file}: the array was read as A(z, y, x). Set `order: yxz` for a stack of "
            "images or `meshgrid`, `order: xyz` for `ndgrid`, or `order: zyx` to confirm."
        )
        return replace(volume, warnings=(*volume.warnings, warning))
    return volume


def _version_5(spec: FileCoefficient, box_dim: int | None) -> Volume:
    path = spec.file
    with decoding(path, "MATLAB file"):
        listed = {name: (shape, kind) for name, shape, kind in whosmat(path)}
        name = choose_array(spec, {key: shape for key, (shape, _) in listed.items()})
        (shape, kind), place = listed[name], f"{path}: variable {name}"
        if kind not in _TYPES and "int" not in kind:
            raise InputError(f"{place} is a {kind}; save the array as a variable of its own")
        check_loadable(place, math.prod(shape))
        small = [key for key, (n, _) in listed.items() if math.prod(n) <= SMALL_VALUES]
        small = [key for key in small if key != name and listed[key][1] not in ("cell", "struct")]
        attributes = loadmat(path, variable_names=small) if small else {}
    dtype = np.dtype(_TYPES.get(kind, kind))
    # MATLAB has no arrays with one axis.
    shape = (math.prod(shape),) if 1 in shape and len(shape) == 2 and not spec.order else shape
    data = Packed(place, shape[::-1], dtype, lambda: [_load(path, name, dtype).T])
    kind = f"MATLAB variable {name}, {kind}"
    return described_volume(spec, box_dim, place, data, kind, attributes, fortran=True)


def _load(path: Path, name: str, dtype: np.dtype) -> np.ndarray:
    values = loadmat(path, variable_names=[name], spmatrix=False)[name]
    if values.dtype.kind == "c":
        raise InputError(f"{path}: variable {name} is complex")
    return (values.toarray() if hasattr(values, "toarray") else values).astype(dtype, copy=False)
