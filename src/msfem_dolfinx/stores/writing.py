"""Write a store into a claimed folder."""

from __future__ import annotations

import os
import shutil
from dataclasses import asdict
from typing import Any

from msfem_dolfinx.core.parallel import on_root
from msfem_dolfinx.output.folder import ResultFolder
from msfem_dolfinx.output.hdf5 import create_hdf5
from msfem_dolfinx.output.summary import SUMMARY, read_summary
from msfem_dolfinx.stores.building import StoreShare
from msfem_dolfinx.stores.manifest import VERSION, Contents, Piece, file_checksum
from msfem_dolfinx.stores.medium_files import Record
from msfem_dolfinx.stores.pieces import write_journal, write_stack


def piece_name(rank: int) -> str:
    return f"elements-{rank}.h5"


def write_store(share: StoreShare, folder: ResultFolder) -> dict[str, Any]:
    """Returns the store's summary. Collective."""
    summary: dict[str, Any] = {}
    with folder.publishing(summary) as staging:
        path, own = staging / piece_name(folder.comm.rank), []
        with folder.writing():
            if owned := share.owned:
                with create_hdf5(path) as (file, _):
                    file.attrs["format_version"] = VERSION
                    write_stack(file, "records", share.records)
                    write_stack(file, "sites", share.geometries)
                    write_journal(file, share.results)
                size, checksum = path.stat().st_size, file_checksum(path)
                own.append(asdict(Piece(path.name, owned.start, owned.stop, size, checksum)))
        pieces = folder.comm.allreduce(own)
        store = {"version": VERSION, **asdict(share.manifest), "pieces": pieces}
        summary |= share.summary | {"store": store}
    return _written(folder)


def renew_record(store: Contents, medium_files: Record, folder: ResultFolder) -> dict[str, Any]:
    """Note that the medium's files, as they now are, hold the store's medium. Collective."""
    summary = store.summary | {"store": store.summary["store"] | {"medium_files": medium_files}}
    with folder.publishing(summary) as staging, folder.writing():
        for piece in store.pieces if folder.comm.rank == 0 else ():
            try:
                os.link(store.path / piece.name, staging / piece.name)
            except OSError:  # not every file system has hard links
                shutil.copy(store.path / piece.name, staging)
    return _written(folder)


def _written(folder: ResultFolder) -> dict[str, Any]:
    return on_root(folder.comm, lambda: read_summary(folder.path / SUMMARY) or {})
