"""Global numbers for the modes of entities, equal on any number of ranks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from mpi4py import MPI

from msfem_dolfinx.core.parallel import Partition, exchange, together
from msfem_dolfinx.mesh.coarse import Entity, Key
from msfem_dolfinx.offline.modes.selection import Modes


@dataclass(frozen=True)
class Numbering:
    """The entities that this rank's elements use.

    Attributes:
        first: The number of each one's first unknown.
        owned: How many unknowns each of this rank's elements owns, by element index.
    """

    modes: Mapping[Key, Modes]
    first: Mapping[Key, int]
    owned: Counter[int]


def send_to_owners[T](
    comm: MPI.Intracomm, partition: Partition, items: Iterable[tuple[Entity, T]]
) -> dict[Key, list[T]]:
    """Gather items at the owners of their entities, in the order of the senders. Collective."""
    outbox: dict[int, list[tuple[Key, T]]] = {}
    for entity, item in items:
        outbox.setdefault(partition.owner(entity.elements[0]), []).append((entity.key, item))
    gathered: dict[Key, list[T]] = {}
    for arrived in exchange(comm, outbox).values():
        for key, item in arrived:
            gathered.setdefault(key, []).append(item)
    return gathered


def publish(
    comm: MPI.Intracomm,
    partition: Partition,
    wanted: Iterable[Entity],
    make: Callable[[Key], Modes],
) -> Numbering:
    """Have each wanted entity's owner make and number its modes, and fetch them. Collective."""
    requests: dict[int, set[tuple[int, Key]]] = {}
    for entity in wanted:
        owner = entity.elements[0]
        requests.setdefault(partition.owner(owner), set()).add((owner, entity.key))
    asked = exchange(comm, requests)
    made, starts, owned, count = {}, {}, Counter[int](), 0
    with together(comm):
        for owner, key in sorted(set().union(*asked.values())):
            made[key], starts[key] = make(key), count
            owned[owner] += len(made[key])
            count += len(made[key])
    offset = comm.exscan(count) or 0
    replies = {
        rank: [(key, made[key], offset + starts[key]) for _, key in keys]
        for rank, keys in asked.items()
    }
    received = [reply for arrived in exchange(comm, replies).values() for reply in arrived]
    modes = {key: modes for key, modes, _ in received}
    return Numbering(modes, {key: first for key, _, first in received}, owned)
