"""MATLAB files: up to version 7 through SciPy, and 7.3 as the HDF5 file that it is."""

import math
from pathlib import Path

import h5py
import numpy as np
from scipy.io import loadmat, whosmat

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.readers.attributes import choose_array, described_volume, is_attribute
from msfem_dolfinx.media.readers.hdf5 import read_hdf5
from msfem_dolfinx.media.readers.packed import Packed
from msfem_dolfinx.media.readers.reading import Reading
from msfem_dolfinx.media.readers.volume import Volume, check_loadable, decoding

_TYPES = {"double": "float64", "single": "float32", "logical": "bool", "sparse": "float64"}


def read_mat(reading: Reading) -> Volume:
    """The indices are those that MATLAB shows, in either version."""
    volume = read_hdf5(reading, matlab=True) if h5py.is_hdf5(reading.path) else _version_5(reading)
    if reading.spec.order is None and volume.order.strip("c1") == "xyz":
        reading.warn(
            "the array was read as A(z, y, x). Set `order: yxz` for a stack of images or "
            "`meshgrid`, `order: xyz` for `ndgrid`, or `order: zyx` to confirm"
        )
    elif not (reading.spec.order or reading.spec.shape) and volume.order == "xy":
        columns, rows = volume.shape
        if columns in (2, 3, 6) and rows > 20 * columns:
            raise reading.error("looks like a list of cells; give `shape`, or `order: yx` if not")
    return volume


def _version_5(reading: Reading) -> Volume:
    path = reading.path
    with decoding(path, "MATLAB file"):
        listed = {name: (shape, kind) for name, shape, kind in whosmat(path)}
        name = choose_array(reading, {key: shape for key, (shape, _) in listed.items()})
        (shape, kind), reading.part = listed[name], f"variable {name}"
        if kind not in _TYPES and "int" not in kind:
            raise InputError(f"{reading} is a {kind}; save the array as a variable of its own")
        check_loadable(reading, math.prod(shape))
        small = [key for key, (n, _) in listed.items() if is_attribute(key, n)]
        small = [key for key in small if key != name and listed[key][1] not in ("cell", "struct")]
        attributes = loadmat(path, variable_names=small) if small else {}
    dtype = np.dtype(_TYPES.get(kind, kind))
    # MATLAB has no arrays with one axis.
    if len(shape) == 2 and 1 in shape and not reading.spec.order:
        shape = (math.prod(shape),)
    data = Packed(reading, shape[::-1], dtype, lambda: [_load(path, name, dtype).T])
    kind = f"MATLAB variable {name}, {kind}"
    return described_volume(reading, data, kind, attributes, fortran=True)


def _load(path: Path, name: str, dtype: np.dtype) -> np.ndarray:
    values = loadmat(path, variable_names=[name], spmatrix=False)[name]
    if values.dtype.kind == "c":
        raise InputError(f"{path}: variable {name} is complex")
    return (values.toarray() if hasattr(values, "toarray") else values).astype(dtype, copy=False)
