"""A medium on a distributed lattice, in the coordinates of the reference voxel.

On a voxel with sizes h and volume V, a gradient is stored as g_a = h_a dv/dx_a and a flux as
s_a V / h_a. Energies are then integrals over the unit cube of g . W g and s . W^-1 s, with the
conductance W_ab = A_ab V / (h_a h_b).

A *place* is a flat index into the padded block. It names a voxel, the vertex at its lower corner,
and the faces that meet there. Only the places at which something conducts, and the halo, get a
*slot* in the arrays of such values. All others share slot 0, which holds a zero.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations_with_replacement
from math import prod

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.blocks import Blocks
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.kernels import call, struct
from msfem_dolfinx.core.parallel import anywhere, total
from msfem_dolfinx.fem.coefficient import component_tensors
from msfem_dolfinx.fem.tensors import constitutive_tensors

_CHUNK = 2048
"""Voxels whose fields are handled at a time, so that they stay in the cache."""
_EVEN = 1e-11
"""Sizes may differ by this share and count as equal. The energies' rounding allowance is larger."""


@dataclass(frozen=True)
class Metric:
    """A matrix per conducting voxel: the sum of its (n, c) `weights` times (c, d, d) `tensors`."""

    weights: np.ndarray
    tensors: np.ndarray

    @property
    def is_full(self) -> bool:
        return len(self.tensors) > self.tensors.shape[1]

    @cached_property
    def diagonals(self) -> np.ndarray:
        """(c, d) of the tensors."""
        return np.diagonal(self.tensors, 0, 1, 2).copy()

    def diagonal(self, chunk: slice | np.ndarray = slice(None)) -> np.ndarray:
        return np.dot(self.weights[chunk], self.diagonals)

    def along(self, axis: int) -> np.ndarray:
        return np.dot(self.weights, self.tensors[:, axis, axis])

    def times(self, fields: np.ndarray, chunk: slice | np.ndarray) -> np.ndarray:
        """Of (..., voxels, d, polynomials) fields."""
        if self.is_full:
            return np.tensordot(self.weights[chunk], self.tensors, 1) @ fields
        scaled, shape = np.empty(fields.shape), (prod(fields.shape[:-3]), *fields.shape[-3:])
        metric = len(self.tensors), self.weights[chunk], self.diagonals
        call("scale_fields", *shape, *metric, np.ascontiguousarray(fields), scaled)
        return scaled

    def inverse(self) -> Metric:
        if not self.is_full:
            tensors = np.divide(
                1, self.tensors, np.zeros_like(self.tensors), where=self.tensors > 0
            )
            return Metric(1 / self.weights, tensors)
        matrices = np.tensordot(self.weights, self.tensors, 1)
        # With a unit diagonal, the shape of the voxel costs no digits.
        roots = np.sqrt(self.diagonal())
        scales = roots[:, :, None] * roots[:, None]
        return _full(np.linalg.inv(matrices / scales) / scales)


class Lattice:
    """The conducting voxels of this rank's block, in C order. Collective.

    Args:
        faces: The coordinates of the whole lattice along each axis.
        own: Which voxels of the block conduct.
        values: A in those, with no, one or two trailing axes.

    Attributes:
        places: (n,) of its own conducting voxels.
        slot_at, slots: The padded block of slots, and their number.
        around: By slot, a bit for each voxel that conducts and has that vertex as a corner.
        sizes, all_sizes: The voxels' sizes along each axis of the block, and of the lattice.
        voxel: (n, d) the sizes of its conducting voxels, or (1, d) if they are even.
        count: Conducting voxels on all ranks.
    """

    def __init__(
        self, blocks: Blocks, faces: Sequence[np.ndarray], own: np.ndarray, values: np.ndarray
    ) -> None:
        self.blocks, self.faces, self.comm, self.dim = blocks, faces, blocks.comm, blocks.dim
        if anywhere(self.comm, self.dim * prod(blocks.padded) >= 2**31):
            raise InputError("the medium is too large to sharpen on so few ranks; use more")
        self.all_sizes = sizes = [_sizes(along) for along in faces]
        self.sizes = [along[own] for along, own in zip(sizes, blocks.ranges, strict=True)]
        conducting = np.pad(own, 1)
        self.places = np.flatnonzero(conducting).astype(np.int32)
        blocks.fill_halo(conducting)
        self.slot_at, self.around = _slots(blocks, conducting)
        self.slots, self.count = len(self.around), self.comm.allreduce(len(self.places))
        self.struct = struct(
            "Lattice",
            voxels=len(self.places),
            dim=self.dim,
            size=self.slot_at.size,
            slots=self.slots,
            places=self.places,
            strides=blocks.strides,
            slot_at=self.slot_at,
        )
        if even := all(np.ptp(along) == 0 for along in sizes):
            voxel = np.array([[along[0] for along in sizes]])
        else:
            voxel = np.column_stack([h[i] for h, i in zip(self.sizes, own.nonzero(), strict=True)])
        self.voxel = voxel
        self.conductance = conductance(values, voxel, even)
        if even and values.ndim == 2 and not self.conductance.is_full:
            self.conductance = _merged(self.comm, values, voxel[0])
        self._singular: dict[float, np.ndarray] = {}

    @classmethod
    def of_block(cls, blocks: Blocks, faces: Sequence[np.ndarray], values: np.ndarray) -> Lattice:
        """From A in all of the block's voxels, which is zero in voids."""
        own = np.any(values != 0, axis=tuple(range(blocks.dim, values.ndim)))
        return cls(blocks, faces, own, values[own])

    @property
    def conducting(self) -> np.ndarray:
        """Which voxels of the block do."""
        found = np.zeros(self.blocks.padded, dtype=bool)
        found.reshape(-1)[self.places] = True
        return found[self.blocks.inner]

    def slots_of(self, places: np.ndarray) -> np.ndarray:
        return self.slot_at.reshape(-1).take(places)

    def plane(self, axis: int, index: int) -> np.ndarray:
        """The slots of a plane of the padded block."""
        return self.slot_at[self.blocks.plane(axis, index)]

    def vertices(self, marks: np.ndarray) -> np.ndarray:
        """The places of the block's vertices whose slots are marked."""
        for axis in range(self.dim):
            marks[self.plane(axis, 0)] = False
        return np.flatnonzero(marks[self.slot_at])

    @cached_property
    def resistance(self) -> Metric:
        return self.conductance.inverse()

    def chunks(self, end: int | None = None, first: int = 0) -> Iterator[slice]:
        end = len(self.places) if end is None else end
        return (slice(at, min(at + _CHUNK, end)) for at in range(first, end, _CHUNK))

    def voxel_sizes(self, chunk: slice | np.ndarray = slice(None)) -> np.ndarray:
        """(voxels, d)."""
        return np.broadcast_to(self.voxel, (len(self.places), self.dim))[chunk]

    def volumes(self) -> np.ndarray:
        return np.broadcast_to(self.voxel.prod(axis=1), len(self.places))

    def offsets(self, voxels: slice | np.ndarray) -> np.ndarray:
        """(voxels, d) from the lattice's lower corner to theirs."""
        indices = np.unravel_index(self.places[voxels], self.blocks.padded)
        lines = zip(self.offset_lines, indices, strict=True)
        return np.column_stack([along[at] for along, at in lines])

    @cached_property
    def offset_lines(self) -> list[np.ndarray]:
        """The same along each axis of the padded block, for its own vertices."""
        ends = zip(self.faces, self.blocks.ranges, strict=True)
        return [np.append(0, f[own.start : own.stop + 1] - f[0]) for f, own in ends]

    @property
    def has_voids(self) -> bool:
        return self.count < prod(self.blocks.shape)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """By slot, with the halo, from one value per conducting voxel. Collective."""
        found = np.zeros(self.slots)
        found[self.own_slots] = values
        self.fill_halo(found)
        return found

    @cached_property
    def own_slots(self) -> np.ndarray:
        """Marks those of its conducting voxels."""
        marks = np.zeros(self.slots, dtype=bool)
        marks[self.slots_of(self.places)] = True
        return marks

    def by_slot(self, values: np.ndarray) -> np.ndarray:
        """Of values that broadcast to the padded block."""
        return np.append(0, np.broadcast_to(values, self.blocks.padded)[self.slot_at > 0])

    def fill_halo(self, values: np.ndarray) -> None:
        """Of values by slot. Collective."""
        self.blocks.fill_halo(values, self.slot_at)

    def mirrored(self, values: np.ndarray) -> np.ndarray:
        """`spread`, with mirror images beyond the sides, whose edges are thus flat. Collective."""
        found = self.spread(values)
        for axis, end in np.ndindex(self.dim, 2):
            if self.blocks.on_boundary(axis, end):
                found[self.plane(axis, -end)] = found[self.plane(axis, 1 - 3 * end)]
        return found

    @cached_property
    def stiffness(self) -> tuple[float, ...]:
        """The geometric mean of W along each axis, over that along the first. Collective.

        It is rounded to a power of 2, so that it does not depend on the ranks.
        """
        metric = self.conductance
        if len(metric.tensors) == 1:
            logs = np.log2(np.diag(metric.tensors[0]))
        else:
            logs = total(self.comm, np.log2(metric.diagonal()).sum(axis=0)) / max(self.count, 1)
        return tuple(2.0 ** np.clip(np.round(logs - logs[0] + 0.01), -20, 20))

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The least and the greatest diagonal entry of W. Collective."""
        metric = self.conductance
        if len(metric.tensors) == 1:
            ends = metric.weights.min(initial=np.inf), metric.weights.max(initial=0)
            least, most = np.array(ends) * np.sort(np.diag(metric.tensors[0]))[[0, -1]]
        else:
            least, most = metric.diagonal().min(initial=np.inf), metric.diagonal().max(initial=0)
        return self.comm.allreduce(least, op=MPI.MIN), self.comm.allreduce(most, op=MPI.MAX)

    @property
    def contrast(self) -> float:
        """At least that between the voxels' W along any one axis. Collective."""
        (least, most), (first, *others) = self.extremes, self.conductance.tensors
        shape = 1 if others else np.diag(first).max() / np.diag(first).min()
        return float(most) / float(least) / shape

    @cached_property
    def skewness(self) -> float:
        """How much a full tensor amplifies rounding: the largest W_aa (W^-1)_aa. Collective."""
        if not self.conductance.is_full:
            return 1.0
        products = self.conductance.diagonal() * self.resistance.diagonal()
        return self.comm.allreduce(float(products.max(initial=1)), op=MPI.MAX)

    def singular_edges(self, threshold: float) -> np.ndarray:
        """By slot, a bit for the edge above and the one below along each axis. Collective.

        In 2D a vertex has one edge, above along the third axis.
        """
        if threshold not in self._singular:
            edges, metric = np.zeros(self.slots, dtype=np.int8), self.conductance
            for weights in (metric.diagonal() if metric.is_full else metric.weights).T:
                roots = self.mirrored(np.sqrt(weights))
                call("mark_singular", self.struct, roots, threshold**0.5, edges)
            for axis in range(self.dim):
                edges[self.plane(axis, 0)] = 0
            self._singular = {threshold: edges}
        return self._singular[threshold]


def voxel_corners(dim: int) -> np.ndarray:
    """(2^d, d) zeros and ones, with the first axis fastest."""
    return np.arange(2**dim)[:, None] >> np.arange(dim) & 1


def _slots(blocks: Blocks, conducting: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`Lattice.slot_at` and `Lattice.around`."""
    around = conducting.astype(np.uint8)
    for axis in range(blocks.dim):
        above, below = (blocks.plane(axis, own) for own in (slice(1, None), slice(0, -1)))
        around[above] |= around[below] * np.uint8(1 << (1 << axis))
    has_slot = around > 0
    for axis in range(blocks.dim):
        has_slot[blocks.plane(axis, 0)] = has_slot[blocks.plane(axis, -1)] = True
        around[blocks.plane(axis, 0)] = 0  # these are not the block's vertices
    around = np.append(np.uint8(0), around[has_slot])
    slot_at = np.zeros(blocks.padded, dtype=np.int32)
    slot_at[has_slot] = np.arange(1, len(around), dtype=np.int32)
    return slot_at, around


def _sizes(faces: np.ndarray) -> np.ndarray:
    """Voxels that differ by the rounding of their coordinates alone are equal.

    Far from the origin that rounding is another geometry, in which a pair has another residual.
    """
    sizes = np.diff(faces)
    if np.ptp(sizes) <= min(4 * np.spacing(np.abs(faces).max()), _EVEN * sizes.min()):
        return np.full_like(sizes, (faces[-1] - faces[0]) / len(sizes))
    return sizes


def _constitutive(values: np.ndarray, dim: int) -> np.ndarray:
    """The tensor C of the energy C grad u . grad v that the forms state, for n values of A."""
    law = constitutive_tensors("energy", dim).reshape(dim * dim, dim * dim)
    if np.allclose(law, law[0, 0] * np.eye(dim * dim), rtol=0, atol=1e-14):
        return values if abs(law[0, 0] - 1) < 1e-14 else law[0, 0] * values
    components = values.reshape(len(values), prod(values.shape[1:]))
    units = component_tensors(dim, components.shape[1]).reshape(-1, dim * dim)
    return (components @ units @ law).reshape(-1, dim, dim)


def conductance(values: np.ndarray, sizes: np.ndarray, even: bool = False) -> Metric:
    """From A in n voxels and their (n, d) sizes, which are (1, d) if all are `even`."""
    dim = sizes.shape[1]
    values = _constitutive(values, dim)
    volumes = reduce(np.multiply, sizes.T)[:, None]
    if values.ndim == 3:
        return _full(values * (volumes / sizes)[:, :, None] / sizes[:, None])
    shape = volumes / sizes / sizes
    if values.ndim == 1 and even:
        return Metric(np.ascontiguousarray(values[:, None]), np.diag(shape[0])[None])
    values = values[:, None] if values.ndim == 1 else values
    return Metric(np.ascontiguousarray(values * shape), np.array([np.diag(e) for e in np.eye(dim)]))


def _merged(comm: MPI.Intracomm, values: np.ndarray, sizes: np.ndarray) -> Metric:
    """Of (n, d) diagonals in even voxels. Equal components, as a reservoir has, share a table."""
    differ = [[not np.array_equal(one, other) for other in values.T] for one in values.T]
    kinds, of_axis = np.unique(total(comm, differ).argmin(axis=1), return_inverse=True)
    unit = conductance(np.ones(1), sizes[None], True)
    tensors = unit.tensors * (of_axis == np.arange(len(kinds))[:, None])[:, None]
    return Metric(np.ascontiguousarray(values[:, kinds] * unit.weights), tensors)


def _full(matrices: np.ndarray) -> Metric:
    dim = matrices.shape[1]
    rows, columns = np.transpose(list(combinations_with_replacement(range(dim), 2)))
    tensors = np.zeros((len(rows), dim, dim))
    tensors[np.arange(len(rows)), rows, columns] = tensors[np.arange(len(rows)), columns, rows] = 1
    return Metric(np.ascontiguousarray(matrices[:, rows, columns]), tensors)
