"""MPI helpers: failing together, sparse exchanges, and who owns which element."""

from __future__ import annotations

import pickle
import resource
import sys
import weakref
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any, cast

import numpy as np
from mpi4py import MPI

_EXCHANGE_TAG = 4711


def private(comm: MPI.Intracomm | None) -> MPI.Intracomm:
    """Our duplicate of a caller's communicator, so that no messages can be mixed up. Collective.

    MPI has room for few communicators, so all calls share one duplicate, kept as an attribute of
    the original. It is freed when the original has been, and no result or store needs it any more.
    """
    # A subclass, such as pkl5's, would pass on its own requests and methods to the duplicate.
    comm = MPI.COMM_WORLD if comm is None else MPI.Intracomm(comm)
    if (duplicate := comm.Get_attr(_duplicate_key())) is None:
        duplicate = comm.Dup()
        weakref.finalize(duplicate, _free, MPI.Intracomm(duplicate)).atexit = False
        comm.Set_attr(_duplicate_key(), duplicate)
    return cast(MPI.Intracomm, duplicate)


@cache
def _duplicate_key() -> int:
    return MPI.Comm.Create_keyval()


def _free(comm: MPI.Comm) -> None:
    if not MPI.Is_finalized():
        comm.Free()


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raised on any. Collective.

    The block must not communicate: a rank that fails leaves it early.
    """
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    if not anywhere(comm, failure is not None):
        return
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    shared = comm.bcast(_portable(failure) if comm.rank == first else None, root=first)
    raise failure if failure is not None and comm.rank == first else shared


def _portable(error: Exception | None) -> Any:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0 and give every rank its result, or its exception. Collective."""
    result = None
    with together(comm):
        if comm.rank == 0:
            result = work()
    return comm.bcast(result)


def exchange[T](comm: MPI.Intracomm, outbox: Mapping[int, T]) -> dict[int, T]:
    """Send `outbox[rank]` to each rank, and return what arrived by sender. Collective."""
    receivers = [rank for rank in outbox if rank != comm.rank]
    addressed, addressing = np.zeros((2, comm.size), dtype=np.int32)
    addressed[receivers] = 1
    comm.Alltoall(addressed, addressing)
    senders = np.flatnonzero(addressing).tolist()
    sends = [comm.isend(outbox[rank], dest=int(rank), tag=_EXCHANGE_TAG) for rank in receivers]
    inbox = {rank: comm.recv(source=rank, tag=_EXCHANGE_TAG) for rank in senders}
    MPI.Request.waitall(sends)
    if comm.rank in outbox:
        inbox[comm.rank] = outbox[comm.rank]
    return dict(sorted(inbox.items()))


def swap(
    comm: MPI.Intracomm, outbox: Mapping[int, np.ndarray], inbox: Mapping[int, np.ndarray]
) -> None:
    """Send contiguous arrays, and fill those that other ranks send. Only neighbours take part."""
    receives = [comm.Irecv(array, rank, _EXCHANGE_TAG) for rank, array in inbox.items()]
    sends = [comm.Isend(array, rank, _EXCHANGE_TAG) for rank, array in outbox.items()]
    MPI.Request.Waitall(receives + sends)


def fetch(comm: MPI.Intracomm, rows: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Some rows of the array that the ranks' `rows` make, one after another. Collective."""
    starts = np.cumsum([0, *comm.allgather(len(rows))])
    owners = np.searchsorted(starts, numbers, side="right") - 1
    places = {rank: np.flatnonzero(owners == rank) for rank in np.unique(owners).tolist()}
    asked = exchange(comm, {rank: numbers[at] - starts[rank] for rank, at in places.items()})
    found = np.empty((len(numbers), *rows.shape[1:]), rows.dtype)
    for rank, sent in exchange(comm, {rank: rows[at] for rank, at in asked.items()}).items():
        found[places[rank]] = sent
    return found


def total(comm: MPI.Comm, values: Any) -> np.ndarray:
    """The sum over ranks of an array of floats. Collective."""
    summed = np.array(values, dtype=np.float64, order="C")
    comm.Allreduce(MPI.IN_PLACE, summed.reshape(-1))
    return summed


def anywhere(comm: MPI.Comm, holds: object) -> bool:
    """Whether it holds on any rank. Collective."""
    flag = bytearray([bool(holds)])
    comm.Allreduce(MPI.IN_PLACE, [flag, MPI.C_BOOL], op=MPI.LOR)
    return bool(flag[0])


def peak_memory_bytes() -> int:
    """The largest resident size of this process so far."""
    try:
        # Linux's ru_maxrss survives exec, so it can be the peak of whatever launched us.
        with open("/proc/self/status", "rb") as status:
            return next(1024 * int(line.split()[1]) for line in status if b"VmHWM:" in line)
    except (OSError, StopIteration):
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak if sys.platform == "darwin" else 1024 * peak


@dataclass(frozen=True)
class Partition:
    """Contiguous ranges of element indices: rank r owns `offsets[r]:offsets[r + 1]`."""

    offsets: tuple[int, ...]

    @classmethod
    def even(cls, count: int, ranks: int) -> Partition:
        return cls(tuple(count * rank // ranks for rank in range(ranks + 1)))

    @classmethod
    def by_cost(cls, costs: np.ndarray, ranks: int) -> Partition:
        """Ranges of nearly equal total cost, from one cost per element."""
        midpoints = np.cumsum(costs) - costs / 2
        cuts = np.searchsorted(midpoints, costs.sum() * np.arange(1, ranks) / ranks)
        return cls((0, *map(int, cuts), len(costs)))

    def owned(self, rank: int) -> range:
        return range(self.offsets[rank], self.offsets[rank + 1])

    def owner(self, element: int) -> int:
        return bisect_right(self.offsets, element) - 1
