"""One reader per file format. Each takes the config's keys and the domain's dimension, if known."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.config.messages import suggest
from msfem_dolfinx.errors import InputError
from msfem_dolfinx.media.readers.eclipse import read_eclipse
from msfem_dolfinx.media.readers.hdf5 import read_hdf5
from msfem_dolfinx.media.readers.npy import read_npy
from msfem_dolfinx.media.readers.png import read_png
from msfem_dolfinx.media.readers.raw import read_raw
from msfem_dolfinx.media.readers.shared import decode_once
from msfem_dolfinx.media.readers.spe10 import read_spe10
from msfem_dolfinx.media.readers.table import read_table
from msfem_dolfinx.media.readers.tiff import read_tiff
from msfem_dolfinx.media.readers.volume import Volume
from msfem_dolfinx.parallel import together


@dataclass(frozen=True)
class _Format:
    read: Callable[[FileCoefficient, int | None], Volume]
    extensions: tuple[str, ...]
    by_block: bool = False
    text: bool = False
    own_key: str | None = None


_FORMATS = {
    "npy": _Format(read_npy, (".npy",), by_block=True),
    "raw": _Format(read_raw, (".raw", ".bin", ".vol"), by_block=True),
    "hdf5": _Format(read_hdf5, (".h5", ".hdf5", ".hdf"), by_block=True, own_key="dataset"),
    "tiff": _Format(read_tiff, (".tif", ".tiff"), by_block=True),
    "png": _Format(read_png, (".png",)),
    "table": _Format(read_table, (".csv", ".tsv", ".txt", ".dat"), text=True, own_key="columns"),
    "eclipse": _Format(read_eclipse, (".data", ".grdecl", ".inc"), text=True),
    "spe10": _Format(read_spe10, (), text=True),
}


def open_volume(spec: FileCoefficient, comm: MPI.Intracomm, box_dim: int | None) -> Volume:
    """The voxels of a file. Collective; raises the same InputError on every rank."""
    with together(comm):
        form = _format(spec)

    def read() -> Volume:
        try:
            return form.read(spec, box_dim)
        except OSError as error:
            raise InputError(f"{spec.file}: cannot be read ({error.strerror or error})") from error

    if not form.by_block:
        return decode_once(comm, read)
    with together(comm):
        return read()


def _format(spec: FileCoefficient) -> _Format:
    path = spec.file
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'not a file' if path.exists() else 'no such file'}")
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from error
    plain = path.name.lower().removesuffix(".gz")
    matches = (name for name, form in _FORMATS.items() if plain.endswith(form.extensions))
    name = spec.format or next(matches, None)
    if name is None:
        raise InputError(
            f"{path}: the extension does not tell the format; set `format` to one of "
            + ", ".join(_FORMATS)
        )
    if name not in _FORMATS:
        raise InputError(f"{path}: `format: {name}` is unknown; {suggest(name, _FORMATS)}")
    form = _FORMATS[name]
    if path.suffix.lower() == ".gz" and not form.text:
        raise InputError(f"{path}: only text files may be gzipped; unpack it first")
    for key in ("columns", "dataset"):
        if key != form.own_key and getattr(spec, key) is not None:
            raise InputError(f"{path}: `{key}` does not apply to the format {name}")
    return form
