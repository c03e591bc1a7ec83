"""Opening a store on any number of ranks."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
from mpi4py import MPI

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import Partition, on_root, together
from msfem_dolfinx.offline.cache.journal import Span
from msfem_dolfinx.offline.reduce.records import Record
from msfem_dolfinx.stores.geometry import ElementGeometry
from msfem_dolfinx.stores.groups import GroupGeometry
from msfem_dolfinx.stores.manifest import Contents, read_contents, verify_piece
from msfem_dolfinx.stores.pieces import Arrays, as_dataclass, journal_span, read_stack


def verified_contents(comm: MPI.Intracomm, path: Path) -> Contents:
    """Check every byte of a store. Collective; raises InputError on all ranks."""
    contents = on_root(comm, lambda: read_contents(path))
    with together(comm):
        for at in Partition.even(len(contents.pieces), comm.size).owned(comm.rank):
            verify_piece(path, contents.pieces[at])
    return contents


def read_elements(
    comm: MPI.Intracomm, contents: Contents, migrate: Callable[[Arrays], Arrays]
) -> tuple[Record, Any]:
    """This rank's even share of the elements, stacked, with their geometries. Collective."""
    own = Partition.even(contents.pieces[-1].stop, comm.size).owned(comm.rank)
    overlaps = [
        (piece, slice(max(own.start - piece.start, 0), own.stop - piece.start))
        for piece in contents.pieces
        if max(own.start, piece.start) < min(own.stop, piece.stop)
    ]
    with together(comm), ExitStack() as files:
        rows = [
            (files.enter_context(h5py.File(contents.path / piece.name, "r", locking=False)), span)
            for piece, span in overlaps or [(contents.pieces[0], slice(0, 0))]
        ]
        try:
            records = as_dataclass(Record, migrate(read_stack(rows, "records")))
            kind = ElementGeometry if contents.manifest.grouping is None else GroupGeometry
            geometries = as_dataclass(kind, read_stack(rows, "sites"))
        except KeyError as error:
            raise InputError(
                f"{contents.path}: the store lacks an array that this version needs "
                f"({error.args[0]}). Make it anew with `msfem offline --overwrite`."
            ) from error
    return records, geometries


def journal_spans(contents: Contents) -> list[Span]:
    """Where the local results of all elements lie. Not collective."""
    return [journal_span(contents.path / piece.name) for piece in contents.pieces]
