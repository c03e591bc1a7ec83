"""The result folder: claimed before the work starts, and changed only by a finished result."""

from __future__ import annotations

import fcntl
import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

from msfem_dolfinx.config.comparison import differences
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import on_root, together
from msfem_dolfinx.output import placing
from msfem_dolfinx.output.inventory import Stamps, obstacles, own_files, own_summary
from msfem_dolfinx.output.summary import SUMMARY

OVERWRITE = "Choose another folder, or replace it with --overwrite (overwrite=True in Python)."


class OutputError(OSError):
    """A result could not be written, as on a full disk. Raised on every rank together.

    Attributes:
        result: What the call would have returned, as far as it has been computed.
        overview: Its numbers as text, which the message ends with.
    """

    result: Any = None
    overview = ""

    def carry(self, result: object, overview: str) -> None:
        self.result, self.overview = result, overview

    def __str__(self) -> str:
        return "\n".join(filter(None, [super().__str__(), self.overview]))


@dataclass(frozen=True)
class ResultFolder:
    """A folder that this job may write. Made by `claim_folder`.

    Attributes:
        name: The folder as the user gave it, for messages.
        inputs: The real paths of the files that the job reads, which it never removes.
        member: The subfolder of the one case or query that is written, if not the whole result.
    """

    path: Path
    comm: MPI.Comm
    command: str
    name: str
    inputs: Collection[Path] = ()
    member: str = ""

    @contextmanager
    def publishing(self, summary: Mapping[str, Any]) -> Iterator[Path]:
        """Yield an empty folder whose files, with `summary`, replace the earlier result.

        Collective. If the block raises, the earlier result stays as it was.
        """
        with ExitStack() as cleanup:
            with self.writing():
                if self.comm.rank == 0:
                    cleanup.enter_context(self._staging())
            yield (staging := self._staging_path())
            self.comm.Barrier()
            with together(self.comm):
                if self.comm.rank == 0:
                    self._publish(staging, summary)

    def publish_alone(self, summary: Mapping[str, Any]) -> None:
        """Replace the result by one without files, even within `publishing`. Not collective."""
        with self._reporting(), self._staging("alone") as staging:
            self._publish(staging, summary)

    def discard(self) -> None:
        """Remove the earlier result. Not collective."""
        with self._reporting(), self._staging() as staging:
            placing.move_into_place(placing.mark_ready(staging, self.member, self._leaving()))

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Turn any rank's failure to write into an `OutputError` on all. Collective.

        The block must not communicate.
        """
        with together(self.comm), self._reporting():
            yield

    def in_the_way(self, files: Collection[str]) -> str | None:
        """Why a result with these files cannot be written, if so. Not collective."""
        names = [os.path.join(self.member, name) for name in (SUMMARY, *files)]
        found = obstacles(self.path, names, self._leaving())
        for name in filter(self._is_input, found):
            return f"{Path(self.name, name)} is an input of this job, and a result would replace it"
        if not found:
            return None
        others = f" (likewise {_listed(found[1:])})" if found[1:] else ""
        return (
            f"{Path(self.name, found[0])} is in the way of the result: msfem did not write it "
            f"there, or it has changed since{others}"
        )

    def require_room(self, files: Collection[str]) -> None:
        """Raises `InputError` if anything is in the way of these files. Not collective."""
        if cause := self.in_the_way(files):
            raise InputError(f"{cause}. Move it away, or choose another folder.")

    def require_same(self, config: Mapping[str, Any] | None) -> None:
        """Raises `InputError` if the folder holds a different result. Not collective."""
        if (earlier := own_summary(self.path)) is None:
            return
        if earlier["command"] != self.command:
            other = f"`msfem {earlier['command']}`"
        elif keys := differences(earlier.get("config"), config):
            other = f"a different config (it differs in {_listed(keys)})"
        else:
            return
        raise InputError(f"{self.name} holds the result of {other}. {OVERWRITE}")

    def _is_input(self, name: str) -> bool:
        return Path(os.path.realpath(self.path / name)) in self.inputs

    def _leaving(self) -> Stamps:
        # A study's table is replaced without its cases.
        files = own_files(self.path, self.member, with_cases=self.command != "study")
        return {name: stamp for name, stamp in files.items() if not self._is_input(name)}

    def _staging_path(self, tag: str = "") -> Path:
        return self.path / f"{placing.STAGING}{tag}.{self.member}"

    @contextmanager
    def _staging(self, tag: str = "") -> Iterator[Path]:
        (staging := self._staging_path(tag)).mkdir()
        try:
            yield staging
        finally:
            shutil.rmtree(staging, ignore_errors=True)

    def _publish(self, staging: Path, summary: Mapping[str, Any]) -> None:
        with self._reporting():
            placing.seal(staging, {"command": self.command, **summary})
            files = [str(p.relative_to(staging)) for p in staging.rglob("*") if p.is_file()]
            if cause := self.in_the_way(files):  # it came while the job ran
                aside = staging.replace(tempfile.mkdtemp(prefix="result-", dir=self.path))
                raise OutputError(f"{cause}. The new result is in {Path(self.name, aside.name)}.")
            ready = placing.mark_ready(staging, self.member, self._leaving())
        with self._reporting("It is complete, and the next job there moves it into place."):
            placing.move_into_place(ready)

    @contextmanager
    def _reporting(self, state: str = "Any earlier result there is unharmed.") -> Iterator[None]:
        try:
            yield
        except OutputError:
            raise
        except OSError as error:
            message = f"{self.name}: cannot write the result: {_cause(error)}. {state}"
            raise OutputError(message) from error


@contextmanager
def claim_folder(
    path: str | os.PathLike[str],
    comm: MPI.Comm,
    *,
    command: str,
    config: Mapping[str, Any] | None,
    files: Collection[str],
    inputs: Iterable[Path] = (),
    overwrite: bool = False,
) -> Iterator[ResultFolder]:
    """Create, check and lock a result folder for the length of the block. Collective.

    Args:
        command: What makes the result, such as "run".
        config: What the result is made from; compared with the earlier summary's "config".
        files: The files that the result may have beside its summary.
        inputs: The files that the job reads, as rank 0 gives them.
        overwrite: Whether to replace a different result. No other file is ever replaced.

    Raises:
        InputError: The folder is unwritable, in use, or holds something that would be lost.
    """
    real = on_root(comm, lambda: frozenset(Path(os.path.realpath(file)) for file in inputs))
    folder = ResultFolder(Path(path).absolute(), comm, command, os.fspath(path), real)
    with ExitStack() as cleanup:

        def prepare() -> None:
            try:
                is_new = not folder.path.exists()
                if is_new:
                    folder.path.mkdir(parents=True, exist_ok=True)
                _lock(folder.path, cleanup)
                if is_new:
                    cleanup.callback(placing.remove_if_empty, folder.path)
                placing.recover(folder.path)
                _probe(folder.path)
                folder.require_room(files)  # first, as --overwrite would not help
                if not overwrite:
                    folder.require_same(config)
            except OSError as error:
                raise InputError(f"{path}: cannot write results there: {_cause(error)}") from error

        on_root(comm, prepare)
        with together(comm):
            if not folder.path.is_dir():
                raise InputError(f"{path}: rank {comm.rank} cannot see it; use a shared folder")
        yield folder


def _lock(folder: Path, cleanup: ExitStack) -> None:
    """Hold a lock that ends with this process, however it ends."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    cleanup.callback(os.close, descriptor)
    # Cluster file systems without locks say so in many ways. None is a reason to refuse the job.
    with suppress(OSError):
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder}: another job is writing its results there") from None


def _probe(folder: Path) -> None:
    with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
        file.write(bytes(4096))


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")


def _cause(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno else str(error)
