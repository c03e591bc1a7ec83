"""Write a store into a claimed folder."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from msfem_dolfinx.output.folder import ResultFolder
from msfem_dolfinx.output.hdf5 import create_hdf5
from msfem_dolfinx.output.summary import FORMAT_VERSION, plain
from msfem_dolfinx.stores.building import StoreShare
from msfem_dolfinx.stores.manifest import VERSION, Piece, file_checksum, summary_checksum
from msfem_dolfinx.stores.pieces import write_journal, write_stack

FILES = ("elements-*.h5",)


def write_store(share: StoreShare, folder: ResultFolder) -> dict[str, Any]:
    """Returns the store's summary. Collective."""
    summary: dict[str, Any] = {"format_version": FORMAT_VERSION, "command": folder.command}
    with folder.publishing(summary) as staging:
        path, own = staging / f"elements-{folder.comm.rank}.h5", []
        with folder.writing():
            if owned := share.owned:
                with create_hdf5(path) as (file, _):
                    file.attrs["format_version"] = VERSION
                    write_stack(file, "records", share.records)
                    write_stack(file, "sites", share.geometries)
                    write_journal(file, share.results, share.journal_version)
                size, checksum = path.stat().st_size, file_checksum(path)
                own.append(asdict(Piece(path.name, owned.start, owned.stop, size, checksum)))
        pieces = folder.comm.allreduce(own)
        store = {"version": VERSION, **asdict(share.manifest), "pieces": pieces}
        files = sorted(piece["name"] for piece in pieces)
        summary |= plain(share.summary | {"store": store, "files": files})
        summary["checksum"] = summary_checksum(summary)
    return summary
