"""Wall time and peak memory of a collective piece of work."""

import ctypes
import gc
import pickle
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from time import perf_counter
from unittest.mock import patch

import numpy as np
from mpi4py import MPI

from petsc4py import PETSc

from msfem_dolfinx.online.system import CoarseSystem


@dataclass(frozen=True)
class Measured[T]:
    """`peaks` has each rank's largest resident size, the interpreter and libraries included."""

    value: T
    seconds: float
    peaks: list[int]

    @property
    def bytes(self) -> int:
        return sum(self.peaks)


def measure[T](comm: MPI.Comm, work: Callable[[], T]) -> Measured[T]:
    """Needs Linux, which can reset a process's peak."""
    resident_bytes()
    Path("/proc/self/clear_refs").write_text("5")
    comm.Barrier()
    start = perf_counter()
    value = work()
    comm.Barrier()
    seconds = perf_counter() - start
    return Measured(value, comm.bcast(seconds), comm.allgather(status_bytes("VmHWM")))


def resident_bytes() -> int:
    """After freeing what can be freed."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return status_bytes("VmRSS")


def status_bytes(name: str) -> int:
    return 1024 * int(re.findall(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


class CountingComm(MPI.Intracomm):
    """Counts the bytes of the solver's own point-to-point messages; PETSc's are not seen."""

    sent = 0

    def isend(self, obj: object, dest: int, tag: int = 0) -> MPI.Request:
        CountingComm.sent += len(pickle.dumps(obj))
        return super().isend(obj, dest, tag)

    def Isend(self, buf: np.ndarray, dest: int, tag: int = 0) -> MPI.Request:
        CountingComm.sent += buf.nbytes
        return super().Isend(buf, dest, tag)


@dataclass
class SolverCounts:
    """Of the primal and dual solves together. MUMPS sends its messages unseen."""

    iterations: int = 0
    sent: float = 0


@contextmanager
def solver_counts() -> Iterator[SolverCounts]:
    counts, solve = SolverCounts(), CoarseSystem.solve_assembled

    def counted(system: CoarseSystem, loads: np.ndarray) -> np.ndarray:
        with event:
            solution = solve(system, loads)
        counts.iterations += system.ksp.getIterationNumber() * (system.name != "balance")
        return solution

    PETSc.Log.begin()
    event = PETSc.Log.Event("coarse solves")
    before = event.getPerfInfo()["messageLength"]
    with patch.object(CoarseSystem, "solve_assembled", counted):
        yield counts
    counts.sent = event.getPerfInfo()["messageLength"] - before
