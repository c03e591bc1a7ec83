"""A command as an MPI job: one voice, one exit status, and no rank left waiting."""

from __future__ import annotations

import io
import os
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from functools import cache
from typing import TYPE_CHECKING

from msfem_dolfinx.core.errors import InputError, SetupError, SolverError
from msfem_dolfinx.core.progress import STOP_SIGNALS
from msfem_dolfinx.core.runtime import MissingDolfinxError, require_dolfinx

if TYPE_CHECKING:
    from mpi4py import MPI

DONE, FAILED, BAD_INPUT, NOT_CONVERGED = 0, 1, 2, 3

_MEETING_SECONDS = 5.0
_FORWARDING_SECONDS = 0.5
_OUT_OF_MEMORY = (
    "out of memory. Use more nodes or memory, or a smaller problem; `msfem check` estimates the "
    "need."
)
_NO_CHECKPOINT = (
    "Any earlier result is unharmed. There is nothing to resume, so the same command starts again; "
    "offline, study and runs with a tolerance keep checkpoints."
)


@contextmanager
def signals_held() -> Iterator[None]:
    """Keep a signal to stop waiting while MPI and PETSc load, which set handlers of their own.

    `stop_at_signals` or `Progress.interruptible` then takes it.
    """
    handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS}
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def stop_at_signals(resumes: bool) -> None:
    """For a command that has no answer so far. Unless it resumes, SIGUSR1 lets it try to finish."""
    if not resumes:
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)


def run_job(command: Callable[[], int], petsc_options: Sequence[str], needs_dolfinx: bool) -> int:
    """Run `command` on every rank, and turn its failures into an exit status. Collective."""
    world = _world()
    # Apart from the work's communicator, where other ranks may be in the middle of a collective.
    meeting = world.Dup() if world and world.size > 1 else None
    expected: tuple[type[Exception], ...] = (
        InputError,
        SetupError,
        SolverError,
        MissingDolfinxError,
        MemoryError,
    )
    try:
        if not needs_dolfinx:
            return command()
        require_dolfinx(petsc_options)
        from msfem_dolfinx.online.options import whole_database
        from msfem_dolfinx.output.folder import OutputError

        expected += (OutputError,)
        _restore_signals()
        with whole_database():
            return command()
    except expected as error:
        status = BAD_INPUT if isinstance(error, InputError) else FAILED
        everyone_failed = meeting is None or _all_arrive(meeting)
        if world_rank() == 0 or not everyone_failed:
            _complain(f"error: {_OUT_OF_MEMORY if isinstance(error, MemoryError) else error}")
        return status if everyone_failed else _end_all_ranks(status)
    except BrokenPipeError:  # as in `msfem example | head`; Python would complain again on exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _end_all_ranks(FAILED)
    except KeyboardInterrupt as interrupt:
        # A rank that waits in MPI cannot speak. The first that can does so, and ends the others.
        time.sleep(2 * _FORWARDING_SECONDS * world_rank().bit_length())
        _complain(" ".join(["interrupted.", *getattr(interrupt, "__notes__", [_NO_CHECKPOINT])]))
        return _end_all_ranks(FAILED)
    except Exception:
        _complain(f"rank {world_rank()} failed:\n{traceback.format_exc().rstrip()}")
        return _end_all_ranks(FAILED)


def world_rank() -> int:
    world = _world()
    return world.rank if world else 0


@contextmanager
def silent_off_root() -> Iterator[None]:
    """Drop what the block prints on every rank but the first."""
    if world_rank() == 0:
        yield
    else:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            yield


@cache
def _world() -> MPI.Intracomm | None:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    return MPI.COMM_WORLD


def _restore_signals() -> None:
    """PETSc would report a closed pipe, or a queue's request to stop, as a crash."""
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    signal.signal(signal.SIGUSR1, signal.default_int_handler)


def _all_arrive(comm: MPI.Comm) -> bool:
    request, deadline = comm.Ibarrier(), time.monotonic() + _MEETING_SECONDS
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


def _end_all_ranks(status: int) -> int:
    world = _world()
    if world and world.size > 1:
        time.sleep(_FORWARDING_SECONDS)  # an abort discards what the launcher has yet to pass on
        world.Abort(status)
    return status


def _complain(text: str) -> None:
    sys.stderr.write(f"msfem: {text}\n")  # one write, so that ranks do not interleave
    sys.stderr.flush()
