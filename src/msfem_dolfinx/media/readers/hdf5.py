"""One dataset of an HDF5 file, which NetCDF-4, DREAM.3D and MATLAB 7.3 files are too."""

from __future__ import annotations

import math
import os
import weakref
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.hdf5_file import open_hdf5
from msfem_dolfinx.media.medium import join
from msfem_dolfinx.media.readers.attributes import (
    SMALL_VALUES,
    choose_array,
    coordinate_axis,
    described_volume,
    text,
)
from msfem_dolfinx.media.readers.axes import Axis, axis_between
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


def read_hdf5(spec: FileCoefficient, box_dim: int | None, matlab: bool = False) -> Volume:
    """With `matlab`, the array is the transpose of the dataset, as MATLAB shows it."""
    with decoding(spec.file, "HDF5 file"), ExitStack() as stack:
        file = open_hdf5(spec.file, rdcc_nbytes=_CHUNK_CACHE_BYTES)
        stack.enter_context(file)
        name = spec.dataset
        if name is None or not isinstance(file.get(name), h5py.Dataset):
            name = choose_array(spec, _shapes(file))
        dataset, place = file[name], f"{spec.file}: dataset {name}"
        check_size(place, dataset.shape or ())
        _require_sources(place, dataset)
        attributes = _attributes(dataset)
        warnings = _fill_value(place, dataset, attributes)
        data, kind = _Dataset(place, file, dataset), f"HDF5 dataset {name}, {dataset.dtype}"
        axes = [] if matlab else _axes(place, dataset)
        volume = described_volume(spec, box_dim, place, data, kind, attributes, axes, matlab)
        stack.pop_all()
    return replace(volume, warnings=(*volume.warnings, *warnings))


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


def _require_sources(place: str, dataset: h5py.Dataset) -> None:
    """HDF5 silently gives the fill value for a missing part of a virtual dataset: a void."""
    if not dataset.is_virtual or os.environ.get("HDF5_VDS_PREFIX"):
        return
    folder, mapping = Path(dataset.file.filename).parent, dataset.id.get_create_plist()
    for name in set(map(mapping.get_virtual_filename, range(mapping.get_virtual_count()))):
        tried = Path(name), folder / name, folder / Path(name).name, Path(Path(name).name)
        # A dot is the file itself, and a pattern stands for as many files as there are.
        if name != "." and "%" not in name and not any(path.is_file() for path in tried):
            raise InputError(f"{place} is virtual, and its source file {name} does not exist")


def _shapes(file: h5py.File) -> dict[str, tuple[int, ...]]:
    keys: list[str] = []
    file.visit(keys.append)
    datasets = {key: item for key in keys if isinstance(item := file[key], h5py.Dataset)}
    bounds = {text(item.attrs["bounds"]) for item in datasets.values() if "bounds" in item.attrs}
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
            found |= {key: item[()]} if 0 < (item.size or 0) <= SMALL_VALUES else {}
    return found | _own_attributes(dataset)


def _own_attributes(item: h5py.Dataset | h5py.Group) -> dict[str, Any]:
    found = {}
    for key in item.attrs:
        with suppress(OSError, TypeError):  # a type that h5py does not know
            found[key] = item.attrs[key] if key != "DIMENSION_LIST" else ""
    return found


def _axes(place: str, dataset: h5py.Dataset) -> list[Axis]:
    """From the labels and scales of the dimensions."""
    axes = []
    for count, dimension in zip(dataset.shape, dataset.dims, strict=True):
        if not len(dimension):
            axes.append(Axis(dimension.label))
            continue
        scale = dimension[0]
        name = dimension.label or scale.name.rpartition("/")[2]
        own = _own_attributes(scale)
        if text(own.get("NAME", "")).startswith(_NO_COORDINATES) or scale.ndim != 1:
            axes.append(Axis(name))
        elif len(scale) == count + 1:
            axes.append(axis_between(place, name, scale[()], text(own.get("units", "")) or None))
        elif len(scale) == count:
            bounds = scale.parent.get(text(own["bounds"])) if "bounds" in own else None
            axes.append(coordinate_axis(place, name, scale[()], own, bounds and bounds[()]))
        else:
            raise InputError(
                f"{place} has {count} values along {name}, but {len(scale)} coordinates"
            )
    interlace = text(dataset.attrs.get("INTERLACE_MODE", ""))  # of an HDF5 colour image
    if dataset.ndim == 3 and interlace:
        axes[0 if interlace == "INTERLACE_PLANE" else 2] = Axis("channel")
    return axes


def _fill_value(place: str, dataset: h5py.Dataset, attributes: dict[str, Any]) -> list[str]:
    """Adds HDF5's fill value to `attributes` where it means no data, and returns warnings.

    In a plain HDF5 file a positive one may just as well be the value of the background.
    """
    if dataset.dtype.kind not in "iuf":
        return []
    fill, unwritten = dataset.fillvalue, 0
    if dataset.chunks:
        chunks = math.prod(-(-n // m) for n, m in zip(dataset.shape, dataset.chunks, strict=True))
        unwritten = dataset.size * (chunks - dataset.id.get_num_chunks()) // chunks
    elif not (dataset.is_virtual or dataset.external or dataset.id.get_storage_size()):
        unwritten = dataset.size
    if unwritten > _MAX_UNWRITTEN:
        raise InputError(
            f"{place} claims {join(dataset.shape)} values, but most were never written"
        )
    is_netcdf = "_NCProperties" in attributes and dataset.dtype.itemsize > 1
    if fill != 0 and (is_netcdf or not fill > 0):
        attributes.setdefault("_FillValue", fill)
    if "_FillValue" in attributes:
        return []
    if unwritten:
        return [f"{place}: about {unwritten:,} values were never written, and are read as {fill}."]
    warning = f"{place}: its fill value {fill} is read like any other, unless `nodata` names it."
    return [warning] if fill != 0 and "_NCProperties" not in attributes else []
