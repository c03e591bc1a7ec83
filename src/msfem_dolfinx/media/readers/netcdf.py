"""NetCDF: version 4 as the HDF5 file that it is, and the classic format through SciPy."""

import warnings

import h5py
from scipy.io import netcdf_file

from msfem_dolfinx.media.readers.attributes import choose_array, described_volume
from msfem_dolfinx.media.readers.cf import Variable, cf_axes, inherited
from msfem_dolfinx.media.readers.hdf5 import read_hdf5
from msfem_dolfinx.media.readers.packed import Packed
from msfem_dolfinx.media.readers.reading import Reading
from msfem_dolfinx.media.readers.volume import Volume, decoding

# What the NetCDF library writes where a program wrote nothing, by SciPy's type code.
_DEFAULT_FILL = {"h": -32767, "i": -2147483647, "f": 9.96921e36, "d": 9.96921e36}

_MAP_IN_USE = "Cannot close a netcdf_file"
warnings.filterwarnings("ignore", _MAP_IN_USE, RuntimeWarning)  # for a file that SciPy failed on


def read_netcdf(reading: Reading) -> Volume:
    if h5py.is_hdf5(reading.path):
        return read_hdf5(reading)
    with reading.path.open("rb") as start:
        if start.read(4) == b"CDF\5":
            raise reading.error("CDF-5 is not read; convert it with `nccopy -k nc4`")
    with decoding(reading.path, "NetCDF file"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", _MAP_IN_USE)  # The map lasts as long as its arrays.
        with netcdf_file(reading.path, mmap=True) as file:
            variables = {
                key: Variable(key, item.dimensions, item.data, item._attributes)
                for key, item in file.variables.items()
            }
            fields = {k: v.values.shape for k, v in variables.items() if k not in file.dimensions}
        name, _, values, own = field = variables[choose_array(reading, fields)]
        reading.part = f"variable {name}"
        axes = cf_axes(reading, field, variables)
    attributes = inherited(file._attributes) | dict(own)
    if values.dtype.char in _DEFAULT_FILL:
        attributes.setdefault("_FillValue", _DEFAULT_FILL[values.dtype.char])
    data = Packed(reading, values.shape, values.dtype, lambda: values[:, None])
    kind = f"NetCDF variable {name}, {values.dtype.name}"
    return described_volume(reading, data, kind, attributes, axes)
