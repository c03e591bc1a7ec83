"""Formats that must be decoded whole: one rank decodes, and each node keeps one copy."""

import os
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import on_root, together
from msfem_dolfinx.media.readers.flat import open_flat
from msfem_dolfinx.media.readers.packed import Packed
from msfem_dolfinx.media.readers.volume import Sliceable, Volume

BROADCAST_BYTES = 1 << 22


def decode_once(comm: MPI.Intracomm, decode: Callable[[], Volume]) -> Volume:
    """Run `decode` on rank 0 and give its volume to every rank. Collective."""
    values, header = np.empty(0), None
    with together(comm):
        if comm.rank == 0:
            header = decode()
            values = cast(np.ndarray, header.data)
            header = replace(header, data=np.empty(0))
    volume, shape, dtype = comm.bcast((header, values.shape, values.dtype))
    packed = Packed(volume.kind, shape, dtype, lambda: [values])
    return replace(volume, data=unpack_once(comm, packed))


def unpack_once(comm: MPI.Intracomm, packed: Packed) -> Sliceable:
    """Unpack on rank 0 for all. Collective."""
    if packed.nbytes > BROADCAST_BYTES:
        return _copy_per_node(comm, packed)
    return on_root(comm, lambda: packed[(slice(None),) * len(packed.shape)])


def _copy_per_node(comm: MPI.Intracomm, packed: Packed) -> Sliceable:
    """Spread rank 0's bytes to one unlinked temporary file per node.

    An MPI window could only be freed collectively, which a garbage collector cannot do. The
    system frees this file when its last reader closes it or dies.
    """
    with ExitStack() as stack:
        node = cast(MPI.Intracomm, comm.Split_type(MPI.COMM_TYPE_SHARED, key=comm.rank))
        stack.callback(node.Free)
        writers = comm.Split(min(node.rank, 1), key=comm.rank)
        stack.callback(writers.Free)
        try:
            with together(comm):
                if node.rank == 0:
                    copy = stack.enter_context(tempfile.NamedTemporaryFile(prefix="msfem-"))
            pieces = packed.pieces()
            while True:
                with together(comm):
                    piece = next(pieces, b"") if comm.rank == 0 else b""
                if not comm.bcast(len(piece)):
                    break
                if node.rank == 0:
                    piece = writers.bcast(piece)
                with together(comm):
                    if node.rank == 0:
                        copy.write(piece)
                        copy.flush()
            name = node.bcast(os.fspath(copy.name) if node.rank == 0 else None)
            with together(comm):
                shared = open_flat(Path(name), packed.shape, packed.dtype)
        except OSError as error:
            raise InputError(
                f"cannot keep the decoded medium ({packed.nbytes:,} bytes) in a temporary "
                f"file: {error.strerror}; set TMPDIR to a folder with room"
            ) from error
    return shared
