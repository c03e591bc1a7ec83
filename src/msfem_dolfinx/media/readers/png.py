"""PNG images. libpng decodes the pixels, through imagecodecs."""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.readers.array import array_volume
from msfem_dolfinx.media.readers.axes import Axis
from msfem_dolfinx.media.readers.packed import Packed
from msfem_dolfinx.media.readers.pictures import as_picture, grey_channel
from msfem_dolfinx.media.readers.volume import Volume, check_loadable, decoding

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_PALETTE = 3
_DEFLATE_RATIO = 1032  # the most that deflate can compress


def read_png(spec: FileCoefficient, box_dim: int | None, in_stack: bool = False) -> Volume:
    """A palette gives grey levels if its colours are grey, and else indices.

    Only the colours in use count, except `in_stack`, where all slices must be read alike.
    """
    path = spec.file
    with decoding(path, "PNG image"):
        chunks = dict(_chunks(path, until=b"IDAT"))
        width, height, depth, colour_type = struct.unpack_from(">IIBB", chunks[b"IHDR"])
        check_loadable(path, width * height)
        if width * height * depth > 8 * _DEFLATE_RATIO * path.stat().st_size:
            raise ValueError(f"it is too short for {width} x {height} pixels")
        if int.from_bytes(chunks.get(b"acTL", b"")[:4]) > 1:
            raise InputError(f"{path}: is animated; save a volume as a TIFF stack")
        meaning, levels = "black 0 and white 255" if depth == 1 else "grey levels", None
        notes = []
        if colour_type == _PALETTE:
            colours = np.frombuffer(chunks[b"PLTE"], np.uint8).reshape(-1, 3)
            is_grey = (colours == colours[:, :1]).all(axis=1)
            if is_grey.all() or (not in_stack and is_grey[_pixels(path, None)].all()):
                meaning, levels = "grey levels", colours[:, 0]
            else:
                shown = ", ".join(f"{k} #{bytes(c).hex()}" for k, c in enumerate(colours[:8]))
                meaning = "palette indices"
                notes.append(f"palette: {shown}{', ...' if len(colours) > 8 else ''}")
        per_metre, _, is_metric = struct.unpack(">IIB", chunks.get(b"pHYs", bytes(9)))
    dtype = np.dtype(np.uint16 if depth == 16 else np.uint8)
    data = Packed(path, (height, width), dtype, lambda: [_pixels(path, levels)])
    volume = array_volume(path, data, f"PNG, {meaning}", spec, 2, [Axis("y"), Axis("x")])
    warnings = [f"{path}: its transparent colour is read like any other."] * (b"tRNS" in chunks)
    volume = replace(volume, notes=tuple(notes), warnings=(*volume.warnings, *warnings))
    return as_picture(volume, spec, 1 / per_metre if is_metric and per_metre else None)


def _chunks(path: Path, until: bytes) -> Iterator[tuple[bytes, bytes]]:
    with path.open("rb") as file:
        if file.read(8) != _SIGNATURE:
            raise ValueError("it does not start as one")
        size = path.stat().st_size
        while len(head := file.read(8)) == 8 and head[4:] != until:
            if (length := int.from_bytes(head[:4])) > size - file.tell() - 4:
                break
            body = file.read(length)
            if zlib.crc32(head[4:] + body) != int.from_bytes(file.read(4)):
                raise ValueError(f"the checksum of {head[4:].decode('latin-1')} is wrong")
            yield head[4:], body
        if head[4:] != until:
            raise ValueError("it is cut short")


def _pixels(path: Path, levels: np.ndarray | None) -> np.ndarray:
    """(rows, columns) grey levels; for a palette its indices, or their `levels`."""
    with decoding(path, "PNG image"):
        content = [_SIGNATURE]
        for kind, body in [*_chunks(path, until=b"IEND"), (b"IEND", b"")]:
            if kind == b"PLTE":  # libpng returns colours, so each is made to spell its index
                body = np.arange(len(body) // 3, dtype=np.uint8).repeat(3).tobytes()
            if kind.isupper():  # the other chunks are about display
                crc = zlib.crc32(kind + body)
                content += [len(body).to_bytes(4), kind, body, crc.to_bytes(4)]
        pixels = imagecodecs.png_decode(b"".join(content))
        if pixels.ndim == 3:
            pixels = grey_channel(path, pixels, has_alpha=pixels.shape[2] in (2, 4))
        return pixels if levels is None else levels[pixels]
