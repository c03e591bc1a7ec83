"""One dataset of an HDF5 file, which NetCDF-4, DREAM.3D and MATLAB 7.3 files are too."""

import math
import os
import weakref
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.hdf5_file import open_hdf5
from msfem_dolfinx.media.medium import join
from msfem_dolfinx.media.readers.attributes import choose_array, described_volume, is_attribute
from msfem_dolfinx.media.readers.axes import Axis
from msfem_dolfinx.media.readers.cf import Variable, cf_axes, inherited
from msfem_dolfinx.media.readers.reading import Reading
from msfem_dolfinx.media.readers.volume import Volume, check_size, decoding

_CHUNK_CACHE_BYTES = 1 << 25
# A dataset may leave its background unwritten. This many such values are a header without data.
_MAX_UNWRITTEN = 1 << 30
_NO_COORDINATES = "This is a netCDF dimension but not a netCDF variable"


class _Dataset:
    def __init__(self, place: str, file: h5py.File, dataset: h5py.Dataset) -> None:
        self.close = weakref.finalize(self, file.close)
        self._place, self._dataset = place, dataset
        self.shape: tuple[int, ...] = dataset.shape or ()
        self.dtype: np.dtype = dataset.dtype

    def __getitem__(self, ranges: tuple[slice, ...]) -> np.ndarray:
        try:
            return self._dataset[ranges]
        except OSError as error:
            plugin = "; `h5repack -f GZIP=4` undoes a rare compression" * ("plugin" in str(error))
            raise InputError(f"{self._place} cannot be read ({error}){plugin}") from error


def read_hdf5(reading: Reading, matlab: bool = False) -> Volume:
    """With `matlab`, the array is the transpose of the dataset, as MATLAB shows it."""
    with decoding(reading.path, "HDF5 file"), ExitStack() as stack:
        file = stack.enter_context(open_hdf5(reading.path, rdcc_nbytes=_CHUNK_CACHE_BYTES))
        name = reading.spec.dataset
        if name is None or not isinstance(file.get(name), h5py.Dataset):
            name = choose_array(reading, _shapes(file))
        dataset, reading.part = file[name], f"dataset {name}"
        check_size(reading, dataset.shape or ())
        _require_sources(reading, dataset)
        attributes = _attributes(dataset)
        _add_fill_value(reading, dataset, attributes)
        data, kind = _Dataset(str(reading), file, dataset), f"HDF5 dataset {name}, {dataset.dtype}"
        axes = [] if matlab else _axes(reading, dataset)
        volume = described_volume(reading, data, kind, attributes, axes, matlab)
        stack.pop_all()
    return volume


def names_other_files(path: Path) -> bool:
    """Anywhere in it, since sizes and scales may come from other datasets than the voxels."""
    if not h5py.is_hdf5(path):
        return False

    def leads_out(name: str, link: object) -> bool | None:
        if not isinstance(link, h5py.HardLink):
            return isinstance(link, h5py.ExternalLink) or None
        item = file[name]
        return (isinstance(item, h5py.Dataset) and bool(item.is_virtual or item.external)) or None

    with decoding(path, "HDF5 file"), open_hdf5(path) as file:
        return bool(file.visititems_links(leads_out))


def _require_sources(reading: Reading, dataset: h5py.Dataset) -> None:
    """HDF5 silently gives the fill value for a missing part of a virtual dataset: a void."""
    if not dataset.is_virtual or os.environ.get("HDF5_VDS_PREFIX"):
        return
    folder, mapping = Path(dataset.file.filename).parent, dataset.id.get_create_plist()
    for name in set(map(mapping.get_virtual_filename, range(mapping.get_virtual_count()))):
        tried = Path(name), folder / name, folder / Path(name).name, Path(Path(name).name)
        # A dot is the file itself, and a pattern stands for as many files as there are.
        if name != "." and "%" not in name and not any(path.is_file() for path in tried):
            raise reading.error(f"is virtual, and its source file {name} does not exist")


def _shapes(file: h5py.File) -> dict[str, tuple[int, ...]]:
    keys: list[str] = []
    file.visit(keys.append)
    datasets = {key: item for key in keys if isinstance(item := file[key], h5py.Dataset)}
    bounds = {_variable(line).says("bounds") for line in datasets.values() if line.ndim == 1}
    return {
        key: item.shape or ()
        for key, item in datasets.items()
        if not item.is_scale and key.rpartition("/")[2] not in bounds and not key.startswith("#")
    }


def _attributes(dataset: h5py.Dataset) -> dict[str, Any]:
    """Its own, over its small neighbours, over those of the groups that hold it."""
    groups, found = [dataset.parent], dict[str, Any]()
    while groups[-1].name != "/":
        groups.append(groups[-1].parent)
    for group in reversed(groups):
        found |= _own_attributes(group)
        if isinstance(spacing := group.get("_SIMPL_GEOMETRY/SPACING"), h5py.Dataset):
            found["_spacing"] = spacing[()]
    for key in dataset.parent:
        item = dataset.parent.get(key)
        if isinstance(item, h5py.Dataset) and item != dataset and not item.is_scale:
            found |= {key: item[()]} if item.size and is_attribute(key, item.shape) else {}
    return (inherited(found) if "_NCProperties" in found else found) | _own_attributes(dataset)


def _own_attributes(item: h5py.Dataset | h5py.Group) -> dict[str, Any]:
    found = {}
    for key in item.attrs:
        with suppress(OSError, TypeError):  # a type that h5py does not know
            found[key] = item.attrs[key] if key != "DIMENSION_LIST" else ""
    return found


def _variable(dataset: h5py.Dataset, name: str = "") -> Variable:
    """Its dimensions go by their labels, or else by the names of their scales."""
    names = [d.label or (d[0].name.rpartition("/")[2] if len(d) else "") for d in dataset.dims]
    return Variable(name, tuple(names), dataset, _own_attributes(dataset))


def _axes(reading: Reading, dataset: h5py.Dataset) -> list[Axis]:
    """From the labels and scales of the dimensions, and CF's other coordinates."""
    field = _variable(dataset)
    scales = zip(field.dimensions, dataset.dims, strict=True)
    items = {name: dataset.parent.get(name) for name in field.says("coordinates").split()}
    items |= {name: dimension[0] for name, dimension in scales if len(dimension)}
    others = {name: _variable(item, name) for name, item in items.items() if item is not None}
    for name, line in list(others.items()):
        if line.says("NAME").startswith(_NO_COORDINATES):
            del others[name]
        elif (bounds := line.says("bounds")) and bounds in line.values.parent:
            others[bounds] = _variable(line.values.parent[bounds])
    axes = cf_axes(reading, field, others)
    if dataset.ndim == 3 and (interlace := field.says("INTERLACE_MODE")):  # of a colour image
        axes[0 if interlace == "INTERLACE_PLANE" else 2] = Axis("channel")
    return axes


def _add_fill_value(reading: Reading, dataset: h5py.Dataset, attributes: dict[str, Any]) -> None:
    """Where it means no data. In plain HDF5 a positive one may just as well be the background."""
    if dataset.dtype.kind not in "iuf":
        return
    fill, unwritten = dataset.fillvalue, 0
    if dataset.chunks:
        chunks = math.prod(-(-n // m) for n, m in zip(dataset.shape, dataset.chunks, strict=True))
        unwritten = dataset.size * (chunks - dataset.id.get_num_chunks()) // chunks
    elif not (dataset.is_virtual or dataset.external or dataset.id.get_storage_size()):
        unwritten = dataset.size
    if unwritten > _MAX_UNWRITTEN:
        raise reading.error(f"claims {join(dataset.shape)} values, but most were never written")
    is_netcdf = "_NCProperties" in attributes and dataset.dtype.itemsize > 1
    if fill != 0 and (is_netcdf or not fill > 0):
        attributes.setdefault("_FillValue", fill)
    if "_FillValue" not in attributes and unwritten:
        reading.warn(f"about {unwritten:,} values were never written, and are read as {fill}")
    elif fill != 0 and not attributes.keys() & {"_FillValue", "_NCProperties"}:
        reading.warn(f"its fill value {fill} is read like any other, unless `nodata` names it")
