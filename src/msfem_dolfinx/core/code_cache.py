"""The cache of compiled code, which ranks, hosts and jobs share without any locks.

Each entry is a folder. It is built under another name, appears by one rename, and never changes.
That alone makes the cache right. To spare work, the first to make the folder `NAME.0` builds in it
and keeps touching it, while the others wait. If that job is killed, they compete for `NAME.1`.
"""

from __future__ import annotations

import logging
import os
import shlex
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from threading import Event, Thread
from typing import Literal
from uuid import uuid4

from mpi4py import MPI  # noqa: F401

import dolfinx

from msfem_dolfinx.core.errors import SetupError

log = logging.getLogger(__name__)

_ABANDONED_SECONDS = 10.0
"""Since a folder was last touched. A wrong guess, as from a wrong clock, only repeats work."""
_TOUCH_SECONDS, _POLL_SECONDS = 1.0, 0.1

_NO_COMPILER = (
    "there is no C compiler, and the cache lacks code that this run needs. Install gcc or set CC, "
    "or run `msfem doctor` on a node that has a compiler and the same cache."
)


def cache_folder() -> Path:
    """Our folder in DOLFINx's JIT cache."""
    folder = Path(dolfinx.jit.get_options()["cache_dir"]).absolute() / "msfem"
    with _writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    if os.statvfs(folder).f_flag & getattr(os, "ST_NOEXEC", 0):
        raise SetupError(
            f"the cache of compiled code, {folder}, is on a file system mounted noexec, so "
            "nothing can be loaded from it. Set XDG_CACHE_HOME to a folder on another one."
        )
    return folder


def require_writable(folder: Path) -> None:
    with _writing(folder):
        tempfile.TemporaryFile(dir=folder).close()


def compiler() -> list[str] | None:
    """The command of the C compiler, if there is one. A conda environment counts as activated."""
    folders = os.get_exec_path()
    if Path(sys.base_prefix, "conda-meta").is_dir():
        folders.insert(0, str(Path(sys.base_prefix, "bin")))
    name, *options = shlex.split(os.environ.get("CC", "")) or ["cc"]
    program = shutil.which(name, path=os.pathsep.join(folders))
    return [os.path.abspath(program), *options] if program else None


def built(entry: Path, what: str, build: Callable[[Path, list[str]], object]) -> Path:
    """The entry. If it is missing, `build(folder, compiler)` makes its files. Not collective."""
    if entry.exists():
        return entry
    if (command := compiler()) is None:
        raise SetupError(_NO_COMPILER)
    with _writing(entry.parent):
        if scratch := _claim(entry):
            log.info("compiling %s (once; kept in %s)", what, entry.parent)
            try:
                with _kept_fresh(scratch):
                    build(scratch, command)
                _publish(scratch, entry)
            except BaseException:
                shutil.rmtree(scratch, ignore_errors=True)
                raise
    return entry


@contextmanager
def loading(entry: Path) -> Iterator[None]:
    """Name an entry that something else has damaged, such as the purge of a scratch disk."""
    try:
        yield
    except (ImportError, OSError) as error:
        raise SetupError(
            f"cannot load compiled code ({error}). Delete {entry}, and it is compiled again."
        ) from error


def _claim(entry: Path) -> Path | None:
    """A new folder that is ours alone, or None once another process has made the entry."""
    attempts = count()
    suffix: int | str = next(attempts)
    while not entry.exists():
        scratch = entry.with_name(f"{entry.name}.{suffix}")
        try:
            scratch.mkdir()
        except FileExistsError:
            # After a failure all try at once, rather than fail one by one.
            suffix = next(attempts) if _wait_for(scratch) == "abandoned" else uuid4().hex
        else:
            if not entry.exists():  # a rename may just have freed the name
                return scratch
            scratch.rmdir()
    return None


def _wait_for(scratch: Path) -> Literal["abandoned", "gone"]:
    with suppress(OSError):
        while abs(time.time() - scratch.stat().st_mtime) < _ABANDONED_SECONDS:
            time.sleep(_POLL_SECONDS)
        return "abandoned"
    return "gone"


@contextmanager
def _kept_fresh(scratch: Path) -> Iterator[None]:
    def touch() -> None:
        while not done.wait(_TOUCH_SECONDS):
            with suppress(OSError):
                os.utime(scratch)

    done, thread = Event(), Thread(target=touch, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _publish(scratch: Path, entry: Path) -> None:
    for path in scratch.iterdir():  # or a node's crash could leave an entry of empty files
        with path.open("rb") as file:
            os.fsync(file.fileno())
    try:
        scratch.rename(entry)
    except OSError:
        if not entry.exists():
            raise
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def _writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SetupError(
            f"cannot write to the cache of compiled code, {folder}: {error.strerror}. "
            "Set XDG_CACHE_HOME to a folder that every rank can write to."
        ) from error
