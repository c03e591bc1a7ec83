"""Formats that must be decoded whole: one rank decodes, and each node keeps one copy."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import cast

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.errors import InputError
from msfem_dolfinx.media.readers.flat import FlatFile
from msfem_dolfinx.media.readers.volume import Volume
from msfem_dolfinx.parallel import together

BROADCAST_BYTES = 1 << 22
_PIECE_BYTES = 1 << 22


def decode_once(comm: MPI.Intracomm, decode: Callable[[], Volume]) -> Volume:
    """Run `decode` on rank 0 and give its volume to every rank. Collective."""
    values, header = np.empty(0), None
    with together(comm):
        if comm.rank == 0:
            header = decode()
            values = np.ascontiguousarray(cast(np.ndarray, header.data))
            header = replace(header, data=np.empty(0))
    volume, shape, dtype, size = comm.bcast((header, values.shape, values.dtype, values.nbytes))
    if size <= BROADCAST_BYTES:
        return replace(volume, data=comm.bcast(values))
    content = values.reshape(-1).view(np.uint8)
    return replace(volume, data=_copy_per_node(comm, content, size, shape, dtype))


def _copy_per_node(
    comm: MPI.Intracomm, content: np.ndarray, size: int, shape: tuple[int, ...], dtype: np.dtype
) -> FlatFile:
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
            for start in range(0, size, _PIECE_BYTES):
                if node.rank == 0:
                    piece = writers.bcast(content[start : start + _PIECE_BYTES])
                with together(comm):
                    if node.rank == 0:
                        copy.write(piece)
                        copy.flush()
            name = node.bcast(os.fspath(copy.name) if node.rank == 0 else None)
            with together(comm):
                shared = FlatFile(open(name, "rb", buffering=0), shape, dtype)  # noqa: SIM115
        except OSError as error:
            raise InputError(
                f"cannot keep the decoded medium ({size:,} bytes) in a temporary file: "
                f"{error.strerror}; set TMPDIR to a folder with room"
            ) from error
    return shared
