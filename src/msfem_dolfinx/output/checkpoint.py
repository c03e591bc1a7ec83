"""The checkpoint that a long job keeps in its result folder until the result is written."""

from __future__ import annotations

import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from hashlib import sha256
from typing import Any

from mpi4py import MPI

from msfem_dolfinx.config.comparison import without_defaults
from msfem_dolfinx.core.parallel import anywhere
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.offline.cache.journal import VERSION, Checkpoint, CheckpointError
from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.output.folder import OutputError, ResultFolder

CHECKPOINT = ".msfem-checkpoint"
_NO_LOCAL_EFFECT = ("adapt", "output", "solver")


@contextmanager
def resumable(
    folder: ResultFolder, config: Mapping[str, Any], progress: Progress, required: bool = False
) -> Iterator[ResultCache]:
    """A cache that knows what killed jobs of this resolved config finished here. Collective.

    The folder's checkpoints, of any config or version, are removed when the block succeeds, so
    publish the result within it. An interrupted job keeps them. Unless its own is `required`, the
    job goes on without it on a full disk.
    """
    settings = {key: value for key, value in config.items() if key not in _NO_LOCAL_EFFECT}
    identity = json.dumps(without_defaults(settings), sort_keys=True)
    if '"<callable ' in identity:  # nothing tells whether it is the same function as last time
        yield ResultCache()
        return
    with folder.writing():
        own = folder.path / CHECKPOINT / f"{VERSION}-{sha256(identity.encode()).hexdigest()[:16]}"
        checkpoint = Checkpoint(own, required)
    if count := folder.comm.allreduce(len(checkpoint), op=MPI.MAX):
        progress.note(f"resuming with {count:,} local results of an earlier job")
    try:
        with closing(checkpoint):
            yield ResultCache(checkpoint)
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(f"Run the same command to resume from the checkpoint in {folder.name}.")
        raise
    except CheckpointError as error:
        raise OutputError(
            f"{folder.name}: cannot write the checkpoint: {os.strerror(error.errno or 0)}. Any "
            "earlier result there is unharmed, and the same command will resume."
        ) from error
    if anywhere(folder.comm, checkpoint.is_given_up):
        progress.note("warning: the checkpoint could not be written, so the job went on without it")
    if not anywhere(folder.comm, progress.interrupted):
        remove_checkpoint(folder)


def remove_checkpoint(folder: ResultFolder) -> None:
    if folder.comm.rank == 0:
        shutil.rmtree(folder.path / CHECKPOINT, ignore_errors=True)
