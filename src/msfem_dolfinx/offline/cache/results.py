"""Local results kept by the content of their inputs.

Identical elements are thereby solved once, and an adaptive step solves only what it changed.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from hashlib import blake2b
from typing import Any

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.media import Medium, VoxelMedium
from msfem_dolfinx.mesh.fine import FineMesh
from msfem_dolfinx.mesh.topology import Topology
from msfem_dolfinx.offline.cache.journal import Archive
from msfem_dolfinx.offline.data.polynomials import DataMode
from msfem_dolfinx.parallel import exchange
from msfem_dolfinx.problem.loads import BoxSource, Datum

_NAME_BYTES = 8


def digest(*parts: object) -> bytes:
    """A name for arrays, and for other values whose `repr` identifies them."""
    hasher = blake2b(digest_size=16)
    for part in parts:
        if isinstance(part, np.ndarray):
            hasher.update(repr(part.shape).encode())
            hasher.update(np.ascontiguousarray(part))
        else:
            hasher.update(repr(part).encode())
        hasher.update(b"|")
    return hasher.digest()


def variant(name: bytes, *parts: object) -> bytes:
    """The key of one of several results that count as the same local problem."""
    return name[:_NAME_BYTES] + digest(name, *parts)[_NAME_BYTES:]


def medium_key(medium: Medium, mesh: FineMesh, stride: int = 1) -> bytes:
    """Equal for fine meshes that are translates of each other in the same surroundings.

    With a `stride` the cells may span several voxels. Callables have no fingerprint, so a cache
    must not outlive one.
    """
    lengths = np.linalg.norm(mesh.jacobians, axis=1, keepdims=True)
    directions = np.round(mesh.jacobians / lengths, 11) + 0.0
    geometry = _topology_key(mesh.topology), directions, np.round(np.log(lengths), 11) + 0.0
    return digest(medium.fingerprint, *geometry, _surroundings(medium, mesh, stride), mesh.regions)


def _surroundings(medium: Medium, mesh: FineMesh, stride: int) -> np.ndarray:
    if isinstance(medium, VoxelMedium) and stride == 1 and mesh.wrap is None:
        return _voxels_around(medium, mesh)
    cells = mesh.folded_cells
    if medium.piecewise_constant and stride == 1:
        return medium.sample(cells.centres, cells.regions)
    if medium.period is not None:
        return np.round(cells.origins[0] / medium.period % 1, 10) % 1
    return cells.origins[0]


def _voxels_around(medium: VoxelMedium, mesh: FineMesh) -> np.ndarray:
    """The voxels in the mesh's bounding box, and where it cuts them. Faster than sampling."""
    ranges, cuts = [], []
    for faces, low, high in zip(medium.faces, *mesh.box, strict=True):
        slack = 1e-12 * (high - low)
        start, stop = np.searchsorted(faces[1:-1], [low + slack, high - slack])
        ranges.append(slice(int(start), int(stop) + 1))
        cuts.append(np.round((faces[start + 1 : stop + 1] - low) / (high - low), 11))
    return np.concatenate([medium.block(tuple(ranges)).ravel(), *cuts, list(map(len, cuts))])


def _topology_key(topology: Topology) -> bytes:
    return topology.remember("digest", lambda: digest(topology.cell.name, topology.cells))


def data_key(data: Sequence[Datum | BoxSource | None], mesh: FineMesh) -> bytes:
    """Equal for data that look the same from translated fine meshes."""
    keys: list[object] = []
    lower, upper = mesh.box
    for datum in data:
        if isinstance(datum, BoxSource):
            inside = datum.box.clip(lower, upper) - lower
            # The value comes from a sum over ranks, whose last digits depend on their number.
            keys += [inside, f"{datum.value:.12e}"] if (inside[1] > inside[0]).all() else [0.0]
        elif datum is None or datum.constant is not None:
            keys.append(0.0 if datum is None else datum.constant)
        elif isinstance(datum, DataMode):
            keys.append(datum.key)
        else:
            keys += [datum.key or id(datum), lower]
    return digest(*keys)


class ResultCache:
    """One rank's results.

    Attributes:
        entries: The results by key.
        archive: Holds the results of earlier jobs, and is told of new ones.
        used: For each element of the latest pass, the keys that it needed.
        solves: How many distinct local problems all ranks have solved, by kind, as of `tally`.
    """

    def __init__(self, archive: Archive | None = None) -> None:
        self.entries: dict[bytes, Any] = {}
        self.archive = Archive() if archive is None else archive
        self.used: dict[object, set[bytes]] = {}
        self.solves: Counter[str] = Counter()
        self._fresh: dict[bytes, tuple[str, ...]] = {}
        self._counted: set[bytes] = set()

    def get[T](self, user: object, key: bytes, compute: Callable[[], T], *solves: str) -> T:
        """The result under `key`. `solves` names the local problems that computing it takes."""
        self.used.setdefault(user, set()).add(key)
        if key not in self.entries:
            with suppress(KeyError):
                self.entries[key] = self.archive.load(key)
        if key not in self.entries:
            self.entries[key] = compute()
            self.archive.save(key, self.entries[key])
            if solves:
                self._fresh[key[:_NAME_BYTES]] = solves
        return self.entries[key]

    def begin_pass(self) -> None:
        self.used = {}

    def forget_unused(self) -> None:
        for key in set(self.entries).difference(*self.used.values()):
            del self.entries[key]

    def tally(self, comm: MPI.Intracomm) -> None:
        """Update `solves`. A problem that several ranks meet counts once. Collective."""
        outbox: dict[int, dict[bytes, tuple[str, ...]]] = {}
        for key, solves in self._fresh.items():
            outbox.setdefault(int.from_bytes(key[:4]) % comm.size, {})[key] = solves
        self._fresh = {}
        counts: Counter[str] = Counter()
        for arrived in exchange(comm, outbox).values():
            for key in arrived.keys() - self._counted:
                counts.update(arrived[key])
            self._counted.update(arrived)
        self.solves += comm.allreduce(counts)
