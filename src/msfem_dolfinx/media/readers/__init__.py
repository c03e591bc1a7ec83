"""Opens a file of voxels as a `Volume`, whatever quantity they stand for.

To add a reader for the format NAME:

1. Write `read_NAME(spec, box_dim) -> Volume` in NAME.py. Only that module imports its library.
2. Give the values as `open_flat` if they lie bare in the file, as `Packed` if they can only be
   read from their start, as `Planes` picture by picture, or as a NumPy array.
3. Describe each axis by an `Axis`. `array_volume` then settles order, sizes and units.
4. Put scale, offset and nodata into the `Volume`, and all that you pass over into its warnings.
5. Call the library inside `decoding`, and allocate nothing on a header's word alone.
6. List it in formats.py, with `once` if it returns a NumPy array, and in config/coefficient.py.
7. Add a writer to tests/media/media_writers.py, and a row to the table in docs/media.md.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module

from mpi4py import MPI

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import together
from msfem_dolfinx.media.readers.formats import FORMATS, by_extension, format_of, refuse_foreign
from msfem_dolfinx.media.readers.packed import Packed
from msfem_dolfinx.media.readers.shared import decode_once, unpack_once
from msfem_dolfinx.media.readers.slices import is_stack, list_files, read_slices
from msfem_dolfinx.media.readers.volume import NoData, Volume

_SLICE_FORMATS = ("tiff", "png", "npy", "raw")


def open_volume(spec: FileCoefficient, comm: MPI.Intracomm, box_dim: int | None) -> Volume:
    """The voxels of a file, or of a stack of slices. Collective; all ranks raise the same error."""
    with together(comm), _reading(spec):
        name = None if is_stack(spec.file) else format_of(spec)
    if name and FORMATS[name].once:
        return _with_nodata(spec, decode_once(comm, lambda: _read(name, spec, box_dim)))
    with together(comm), _reading(spec):
        volume = _read(name, spec, box_dim) if name else _read_stack(spec)
    if isinstance(volume.data, Packed):
        volume = replace(volume, data=unpack_once(comm, volume.data))
    return _with_nodata(spec, volume)


def has_parts(spec: FileCoefficient) -> bool:
    """Whether the voxels may lie in other files than `spec.file` itself."""
    try:
        if is_stack(spec.file) or FORMATS[name := format_of(spec)].parts:
            return True
        is_hdf5 = name in ("hdf5", "netcdf", "mat")
        return is_hdf5 and import_module(f"{__name__}.hdf5").names_other_files(spec.file)
    except (InputError, OSError):
        return False


@contextmanager
def _reading(spec: FileCoefficient) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        name = error.filename or spec.file
        raise InputError(f"{name}: cannot be read ({error.strerror or error})") from error


def _read(name: str, spec: FileCoefficient, box_dim: int | None, **options: bool) -> Volume:
    try:
        module = import_module(f"{__name__}.{name}")
    except ImportError as error:
        raise InputError(
            f"{spec.file}: the format {name} needs a package that cannot be loaded ({error}); "
            f"run `pip install '{FORMATS[name].install or 'msfem-dolfinx'}'`"
        ) from error
    with _reading(spec):
        return getattr(module, f"read_{name}")(spec, box_dim, **options)


def _read_stack(spec: FileCoefficient) -> Volume:
    refuse_foreign(spec.file)
    files = list_files(spec.file)
    slices = [path for path in files if by_extension(path) in _SLICE_FORMATS]
    if spec.format or spec.dtype:
        slices = [p for p in slices if by_extension(p) == (spec.format or "raw")] or slices or files
    if not slices:
        for path in files:
            refuse_foreign(path)
        cause = "holds no TIFF, PNG, .npy or raw slices" if files else "matches no file"
        raise InputError(f"{spec.file}: {cause}")

    def read_slice(one: FileCoefficient) -> Volume:
        name = format_of(one)
        if name not in _SLICE_FORMATS:
            raise InputError(f"{one.file}: slices are TIFF, PNG, .npy or raw files, not {name}")
        return _read(name, one, 2, **({"in_stack": True} if name in ("tiff", "png") else {}))

    volume = read_slices(spec, slices, read_slice)
    if others := sorted({path.name for path in files} - {path.name for path in slices}):
        return replace(volume, notes=(*volume.notes, f"files passed over: {', '.join(others[:9])}"))
    return volume


def _with_nodata(spec: FileCoefficient, volume: Volume) -> Volume:
    """`nodata` adds a mark to the file's own, or with `false` sets those aside."""
    if spec.nodata is None:
        return volume
    if spec.nodata is False:
        return replace(volume, nodata=None)
    own = volume.nodata or NoData()
    words = own.words and f"{own.words}, or {NoData((spec.nodata,))}"
    return replace(volume, nodata=NoData((*own.marks, spec.nodata), own.valid, words))
