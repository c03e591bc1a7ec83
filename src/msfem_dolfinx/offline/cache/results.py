"""Local results kept by the content of their inputs.

Identical elements are thereby solved once, and an adaptive step solves only what it changed.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from mpi4py import MPI

from msfem_dolfinx.core.parallel import exchange
from msfem_dolfinx.mesh.coarse import Element, Key
from msfem_dolfinx.offline.cache.journal import Archive
from msfem_dolfinx.offline.cache.keys import NAME_BYTES

UNNAMED = b""
"""A result whose `key` is this gets the name of the problem that it solves."""


class Cached[T](NamedTuple):
    name: bytes
    result: T


class Savepoint(NamedTuple):
    entries: dict[bytes, Any]
    used: dict[Key, tuple[bytes, ...]]


class ResultCache:
    """One rank's results.

    Attributes:
        entries: The results by key.
        archive: Holds the results of earlier jobs, and is told of new ones.
        solves: How many distinct local problems all ranks have solved, by kind, as of `tally`.
    """

    def __init__(self, archive: Archive | None = None) -> None:
        self.entries: dict[bytes, Any] = {}
        self.archive = Archive() if archive is None else archive
        self.solves: Counter[str] = Counter()
        self._derive_key = self.archive.derive_key
        self._used: dict[Key, tuple[bytes, ...]] = {}
        self._fresh: dict[bytes, Sequence[str]] = {}
        self._counted: set[bytes] = set()

    def get[T, *Inputs](
        self,
        element: Element,
        solve: Callable[[*Inputs], T],
        *inputs: *Inputs,
        solves: Sequence[str] = (),
    ) -> Cached[T]:
        """`solve(*inputs)` for an element, unless it is known.

        Args:
            solve: A module's function. Its name is part of the key, so journals depend on it.
            solves: The kinds of local problem that it factorises, unless the result has them as
                an attribute.
        """
        name, key = self._derive_key(solve.__name__, element, inputs)
        self._used[element.key] = (*self._used.get(element.key, ()), key)
        if key not in self.entries:
            with suppress(KeyError):
                self.entries[key] = self.archive.load(key)
        if key not in self.entries:
            result: Any = solve(*inputs)
            if getattr(result, "key", None) == UNNAMED:
                result = replace(result, key=name)
            self.entries[key] = result
            self.archive.save(key, result)
            if solves := getattr(result, "solves", solves):
                self._fresh[name[:NAME_BYTES]] = solves
        return Cached(name, self.entries[key])

    def scratch(self) -> ResultCache:
        """A cache with the same keys, for results that are not worth keeping."""
        scratch = ResultCache()
        scratch._derive_key = self._derive_key
        return scratch

    def savepoint(self) -> Savepoint:
        return Savepoint(dict(self.entries), self._used)

    def roll_back(self, savepoint: Savepoint) -> None:
        self.entries, self._used = dict(savepoint.entries), savepoint.used

    def migrate(self, comm: MPI.Intracomm, heirs: dict[Key, set[int]]) -> None:
        """Send what each element used in the latest pass to the ranks named for it. Collective."""
        outbox: dict[int, dict[bytes, Any]] = {}
        for element, ranks in heirs.items():
            for rank in ranks - {comm.rank}:
                results = {key: self.entries[key] for key in self._used[element]}
                outbox.setdefault(rank, {}).update(results)
        for arrived in exchange(comm, outbox).values():
            self.entries.update(arrived)

    def begin_pass(self) -> None:
        self._used = {}

    def forget_unused(self) -> None:
        for key in set(self.entries).difference(*self._used.values()):
            del self.entries[key]

    def tally(self, comm: MPI.Intracomm) -> None:
        """Update `solves`. A problem that several ranks meet counts once. Collective."""
        outbox: dict[int, dict[bytes, Sequence[str]]] = {}
        for key, solves in self._fresh.items():
            outbox.setdefault(int.from_bytes(key[:4]) % comm.size, {})[key] = solves
        self._fresh = {}
        counts: Counter[str] = Counter()
        for arrived in exchange(comm, outbox).values():
            for key in arrived.keys() - self._counted:
                counts.update(arrived[key])
            self._counted.update(arrived)
        self.solves += comm.allreduce(counts)
