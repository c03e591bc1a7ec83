"""Opens a file of voxels as a `Volume`, whatever quantity they stand for.

To add a reader for the format NAME:

1. Write `read_NAME(reading) -> Volume` in NAME.py. Only that module imports its library.
2. Give the values as `open_flat` if they lie bare in the file, as `Packed` if they can only be
   read from their start, as `Planes` picture by picture, or as a NumPy array.
3. Describe each axis by an `Axis`. `reading.volume` then settles order, sizes and units.
4. Put scale, offset and nodata into the `Volume`. Whatever else could change the medium goes
   through `reading.pass_over`, which refuses it unless the config allows.
5. Call the library inside `decoding`, and allocate nothing on a header's word alone.
6. List it in formats.py, with `once` if it returns a NumPy array, and in config/coefficient.py.
7. Add a writer to tests/media/media_writers.py, and a row to the table in docs/media.md.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module

from mpi4py import MPI

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import together
from msfem_dolfinx.core.text import read_text
from msfem_dolfinx.media.readers.formats import FORMATS, format_of
from msfem_dolfinx.media.readers.packed import Packed
from msfem_dolfinx.media.readers.reading import Reading
from msfem_dolfinx.media.readers.shared import decode_once, unpack_once
from msfem_dolfinx.media.readers.slices import is_stack, read_slices
from msfem_dolfinx.media.readers.volume import NoData, Volume


def open_volume(spec: FileCoefficient, comm: MPI.Intracomm, box_dim: int | None) -> Volume:
    """The voxels of a file, or of a stack of slices. Collective; all ranks raise the same error."""
    reading = Reading(spec, box_dim)
    with together(comm), _reading(spec):
        name = None if is_stack(spec.file) else format_of(spec)
    if name and FORMATS[name].once:
        return _with_nodata(spec, decode_once(comm, lambda: _read(name, reading)))
    with together(comm), _reading(spec):
        volume = _read(name, reading) if name else read_slices(reading, _read)
    if isinstance(volume.data, Packed):
        volume = replace(volume, data=unpack_once(comm, volume.data))
    return _with_nodata(spec, volume)


def has_parts(spec: FileCoefficient) -> bool:
    """Whether the voxels may lie in other files than `spec.file` itself."""
    try:
        if is_stack(spec.file):
            return True
        if FORMATS[name := format_of(spec)].parts:
            return name != "modflow" or "OPEN/CLOSE" in read_text(spec.file).upper()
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


def _read(name: str, reading: Reading) -> Volume:
    form, spec = FORMATS[name], reading.spec
    try:
        module = import_module(f"{__name__}.{form.module or name}")
    except ImportError as error:
        raise reading.error(
            f"the format {name} needs a package that cannot be loaded ({error}); "
            f"run `pip install 'msfem-dolfinx{f'[{form.extra}]' if form.extra else ''}'`"
        ) from error
    with _reading(spec):
        volume = getattr(module, f"read_{name}")(reading)
    for word in spec.ignore:
        if word.casefold() in reading.ignored:
            reading.notes.append(f"ignored: {word}")
        else:
            reading.warn(f"`ignore` names {word}, but there is no such thing to pass over")
    notes, warnings = (*volume.notes, *reading.notes), (*volume.warnings, *reading.warnings)
    return replace(volume, labels=form.labels, notes=notes, warnings=warnings)


def _with_nodata(spec: FileCoefficient, volume: Volume) -> Volume:
    """`nodata` adds a mark to the file's own, or with `false` sets those aside."""
    if spec.nodata is None:
        return volume
    if spec.nodata is False:
        return replace(volume, nodata=None)
    own = volume.nodata or NoData()
    words = own.words and f"{own.words}, or {NoData((spec.nodata,))}"
    return replace(volume, nodata=NoData((*own.marks, spec.nodata), own.valid, words))
