"""The result folder: claimed before the work starts, and changed only by a finished result.

A result is written into a hidden staging folder. One rename marks it as ready, and its files then
move into place, `summary.json` last. If the job is killed before that rename the earlier result
stands; if after, the next claim finishes the move.
"""

from __future__ import annotations

import errno
import fcntl
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from mpi4py import MPI

from msfem_dolfinx.errors import InputError
from msfem_dolfinx.output.summary import SUMMARY, plain, read_summary, write_summary
from msfem_dolfinx.parallel import on_root, together

_STAGING = ".msfem-staging"
_READY = ".msfem-ready"
# How a resolved config names what it cannot record. Equal names do not mean equal objects.
_PYTHON_OBJECT = re.compile(r"'<(array of|callable|UFL) ")


class OutputError(OSError):
    """A result could not be written, as on a full disk. Raised on every rank together."""


@dataclass(frozen=True)
class ResultFolder:
    """A folder that this job may write. Made by `claim_folder`."""

    path: Path
    comm: MPI.Comm
    command: str

    @contextmanager
    def publishing(self, summary: Mapping[str, Any]) -> Iterator[Path]:
        """Yield an empty folder whose files, with `summary`, replace the earlier result.

        Collective. If the block raises, the earlier result stays as it was.
        """
        staging = self.path / _STAGING
        try:
            with self.writing():
                if self.comm.rank == 0:
                    staging.mkdir()
            yield staging
            self.comm.Barrier()
            with self.writing():
                if self.comm.rank == 0:
                    self._seal(staging, summary)
        finally:
            if self.comm.rank == 0:
                shutil.rmtree(staging, ignore_errors=True)
        on_root(self.comm, lambda: _move_into_place(self.path))

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Turn any rank's failure to write into an `OutputError` on all. Collective.

        The block must not communicate.
        """
        with together(self.comm):
            try:
                yield
            except OSError as error:
                raise OutputError(
                    f"{self.path}: cannot write the result: {_cause(error)}. "
                    "Any earlier result there is unharmed."
                ) from error

    def _seal(self, staging: Path, summary: Mapping[str, Any]) -> None:
        files = sorted(os.listdir(staging))
        write_summary(staging / SUMMARY, {"command": self.command, **summary, "files": files})
        for name in [*files, SUMMARY]:
            # A network file system may report a full disk no sooner than this.
            with open(staging / name, "r+b") as file:
                os.fsync(file.fileno())
        staging.rename(self.path / _READY)


@contextmanager
def claim_folder(
    path: str | os.PathLike[str],
    comm: MPI.Comm,
    *,
    command: str,
    config: Mapping[str, Any] | None,
    files: Sequence[str],
    overwrite: bool = False,
) -> Iterator[ResultFolder]:
    """Create, check and lock a result folder for the length of the block. Collective.

    Args:
        command: What makes the result, such as "run".
        config: What the result is made from; compared with the earlier summary's "config".
            None for a result whose summary has none.
        files: Glob patterns for the files that the result may have beside its summary.
        overwrite: Whether to replace a different result, or files of unknown origin.

    Raises:
        InputError: The folder is unwritable, in use, or holds something that would be lost.
    """
    folder = Path(path).absolute()
    with ExitStack() as cleanup:

        def prepare() -> None:
            try:
                is_new = not folder.exists()
                if is_new:
                    folder.mkdir(parents=True, exist_ok=True)
                _lock(folder, cleanup)
                if is_new:
                    cleanup.callback(_remove_if_empty, folder)
                shutil.rmtree(folder / _STAGING, ignore_errors=True)
                _probe(folder)
                _move_into_place(folder)
                conflict = None if overwrite else _conflict(folder, command, config, files)
            except OSError as error:
                raise InputError(f"{path}: cannot write results there: {_cause(error)}") from error
            if conflict:
                raise InputError(
                    f"{path} {conflict}. Choose another folder, or replace it with --overwrite "
                    "(overwrite=True in Python)."
                )

        on_root(comm, prepare)
        with together(comm):
            if not folder.is_dir():
                raise InputError(f"{path}: rank {comm.rank} cannot see it; use a shared folder")
        yield ResultFolder(folder, comm, command)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _lock(folder: Path, cleanup: ExitStack) -> None:
    """Hold a lock that ends with this process, however it ends."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    cleanup.callback(os.close, descriptor)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"{folder}: another job is writing its results there") from None
    except OSError as error:
        # Some cluster file systems have no locks, which is no reason to refuse the job.
        if error.errno not in (errno.EBADF, errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
            raise


def _probe(folder: Path) -> None:
    with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
        file.write(bytes(4096))


def _conflict(
    folder: Path, command: str, config: Mapping[str, Any] | None, files: Sequence[str]
) -> str | None:
    """What would be lost by writing here, if anything."""
    earlier = read_summary(folder / SUMMARY)
    if earlier is not None:
        if earlier.get("command") != command:
            return f"holds the result of `msfem {earlier.get('command')}`"
        if keys := list(differences(earlier.get("config"), plain(config))):
            listed = ", ".join(keys[:5]) + (", ..." if len(keys) > 5 else "")
            return f"holds the result of a different config (it differs in {listed})"
    ours = [] if earlier is None else [SUMMARY, *earlier.get("files", [])]
    for name in sorted(set(os.listdir(folder)).difference(ours)):
        if any(fnmatchcase(name, pattern) for pattern in (SUMMARY, *files)):
            return f"holds a {name} that is not part of a result that this version can read"
    return None


def differences(old: Any, new: Any, key: str = "", by_name: bool = False) -> Iterator[str]:
    """The dotted keys in which two resolved configs may differ.

    `by_name` takes Python objects of one name for equal.
    """
    if isinstance(old, dict) and isinstance(new, dict):
        for name in sorted(old.keys() | new.keys()):
            inner = f"{key}.{name}".lstrip(".")
            yield from differences(old.get(name), new.get(name), inner, by_name)
    elif old != new:
        yield key or "every key"
    elif not by_name and _PYTHON_OBJECT.search(repr(new)):
        yield f"{key} for all one can tell, as it is a Python object"


def _move_into_place(folder: Path) -> None:
    """Replace the folder's result by the ready one, if any. Safe to repeat after a kill."""
    ready = folder / _READY
    if not ready.exists():
        return
    if (ready / SUMMARY).exists():
        earlier = read_summary(folder / SUMMARY) or {}
        for name in set(os.listdir(folder)).intersection(earlier.get("files", [])):
            (folder / name).unlink()
        (folder / SUMMARY).unlink(missing_ok=True)
        for name in sorted(os.listdir(ready), key=lambda name: name == SUMMARY):
            (ready / name).replace(folder / name)
    ready.rmdir()


def _cause(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno else str(error)
