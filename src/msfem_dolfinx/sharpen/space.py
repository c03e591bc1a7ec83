"""A space of corrections on a lattice, with its energy as a matrix-free operator."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from msfem_dolfinx.core.kernels import call, struct
from msfem_dolfinx.core.parallel import total
from msfem_dolfinx.sharpen.contacts import Contacts
from msfem_dolfinx.sharpen.lattice import voxel_corners
from msfem_dolfinx.sharpen.numbering import LatticeNumbering
from msfem_dolfinx.sharpen.shapes import FACE, Side, SpaceChoice, shapes
from msfem_dolfinx.sharpen.sides import Sides
from msfem_dolfinx.sharpen.windows import Planes

_SINGLE_VOXELS = 50_000
"""From here on the steps, never the energies, are computed in single precision..."""
_SINGLE_RANGE = 1e13, 1e22
"""...if the conductances have at most this contrast, and lie within this factor of 1."""

_SITE_SHIFT = {"float32": 1e-7, "float64": 1e-13}
"""Of a block's diagonal. The steps leave alone what cancels further, which K has no digits for."""

_OF_THE_NUMBERING = "plain", "regular", "size", "block", "patterns", "starts", "counts", "entries"

type Voxels = slice | np.ndarray
type Preconditioner = Callable[[float, np.ndarray, np.ndarray], float]
"""Takes alpha q off r, and replaces q by M^-1 r. Returns r . q. Collective."""


@dataclass(frozen=True)
class _Energy:
    """That in the voxels, or in a Robin layer.

    Attributes:
        voxels: Those behind a layer. None for all.
        weights: (n, c) of the tables in each.
        tables, scaled: (c, width, width), and the same over `Space.unit` for the steps.
        roots: (c, width) their products bound the tables' entries.
    """

    voxels: np.ndarray | None
    weights: np.ndarray
    tables: np.ndarray
    scaled: np.ndarray
    roots: np.ndarray


type _Terms = list[tuple[Any, _Energy]]
"""Structures with some of the voxels of each energy."""


class Space:
    """The potentials w, or the balanced fluxes, that may be added to a pair. Collective.

    K is the matrix of their energy. Vectors may be of `dtype` or in double precision.

    Args:
        is_delicate: Whether the contact functions cancel too many digits for single precision.

    Attributes:
        planes: Those of a space that is `within` its `whole`. None otherwise.
    """

    def __init__(
        self,
        sides: Sides,
        side: Side,
        choice: SpaceChoice,
        contacts: Contacts | None = None,
        is_delicate: bool = False,
    ) -> None:
        self.lattice = lattice = sides.lattice
        self.sides, self.side, self.contacts = sides, side, contacts
        self.shapes = shapes(side, choice, lattice.stiffness, contacts and contacts.powers)
        self.numbering = LatticeNumbering(lattice, self.shapes, sides.held(side), contacts)
        self.size = self.numbering.size
        self.metric = lattice.conductance if side == "potential" else lattice.resistance
        least, most = lattice.extremes
        weights = np.array([least, most]) / lattice.conductance.tensors.max()
        layers = [own / np.sqrt(least) / np.sqrt(most) for _, own in sides.layers]
        single = (
            lattice.count >= _SINGLE_VOXELS
            and bool(choice.exponents)
            and most <= _SINGLE_RANGE[0] * least
            and not is_delicate
            and np.abs(np.log(weights)).max() < np.log(_SINGLE_RANGE[1])
            and all(np.abs(np.log(own)).max(initial=0) < np.log(_SINGLE_RANGE[0]) for own in layers)
        )
        is_single = all(lattice.comm.allgather(bool(single)))
        self.dtype: np.dtype[Any] = np.dtype(np.float32 if is_single else np.float64)
        self.unit = float(np.sqrt(least) * np.sqrt(most)) ** (1 if side == "potential" else -1)
        self.struct = self._on(lattice.places, self.metric.weights)
        self.planes: Planes | None = None
        self._whole: Space | None = None

    @property
    def whole(self) -> Space:
        return self._whole or self

    def within(self, planes: Planes) -> Space:
        """With the unknowns of these voxels alone. Its steps keep those that others share."""
        part = copy(self)
        part.planes, part._whole, part.numbering = (
            planes,
            self,
            self.numbering.within(planes.vertices),
        )
        part.size, part.tables = part.numbering.size, self.tables
        part.struct = part._on(self.lattice.places, self.metric.weights)
        part._terms, part.faces = part._terms_in(planes), part._faces()
        return part

    def shares(self, whole: np.ndarray) -> list[np.ndarray]:
        """The views of a vector of the `whole` space that make up one of this."""
        if self.planes is None:
            return [whole]
        spans = self.whole.numbering.spans(self.planes.vertices)
        return [whole[first:end] for first, end in spans.reshape(-1, 2).tolist()] or [whole[:0]]

    def chunks(self) -> Iterator[slice]:
        """Of its voxels."""
        spans = [slice(0, len(self.lattice.places))] if self.planes is None else self.planes.voxels
        return (chunk for own in spans for chunk in self.lattice.chunks(own.stop, own.start))

    @property
    def rim(self) -> np.ndarray:
        """The unknowns whose functions may reach beyond its voxels."""
        if self.planes is None:
            return np.zeros(0, dtype=int)
        return self.numbering.of_slots(self.planes.rim)

    def _on(self, places: np.ndarray, weights: np.ndarray) -> Any:
        lattice, numbering = self.lattice, self.numbering
        corners = voxel_corners(lattice.dim)
        return struct(
            "Space",
            voxels=len(places),
            places_size=lattice.slot_at.size,
            vertices=lattice.slots,
            corners=len(corners),
            components=weights.shape[1],
            pattern_count=len(numbering.counts),
            plain_width=self.shapes.plain_width,
            regular_width=self.shapes.regular_width,
            width=self.shapes.width,
            room=numbering.entries.shape[2],
            joined_rows=len(numbering.joined),
            joined_room=numbering.joined.shape[1],
            joined=numbering.joined,
            places=places,
            shifts=corners @ lattice.blocks.strides,
            slot_at=lattice.slot_at,
            weights=weights,
            **{name: getattr(numbering, name) for name in _OF_THE_NUMBERING},
            **numbering.sites.members,
        )

    def _range(self, voxels: Voxels) -> tuple[Any, int, int]:
        if isinstance(voxels, slice):
            return self.struct, voxels.start, voxels.stop
        return self._on(self.lattice.places[voxels], np.zeros((len(voxels), 0))), 0, len(voxels)

    @cached_property
    def tables(self) -> np.ndarray:
        """(c, width, width) a voxel's matrix is their sum with the `metric`'s weights."""
        return _aligned(self.shapes.energies(self.metric.tensors))

    @cached_property
    def _energies(self) -> list[_Energy]:
        def energy(
            voxels: np.ndarray | None, weights: np.ndarray, tables: np.ndarray, above: np.ndarray
        ) -> _Energy:
            scaled = _aligned((tables / self.unit).astype(self.dtype))
            roots = np.sqrt(np.abs(np.einsum("cii->ci", above)))
            return _Energy(voxels, weights, tables, scaled, roots)

        above = self.tables
        if self.metric.is_full:  # an off-diagonal table has no useful diagonal, so take its axes'
            axes = self.metric.tensors.sum(axis=1)[:, None] * np.eye(self.lattice.dim)
            above = self.shapes.energies(axes)
        found = [energy(None, self.metric.weights, self.tables, above)]
        for faces, conductances in self.sides.layers:
            fields = self.shapes.in_layer(faces.axis, faces.end)
            table = fields.integrals(fields)
            table = _aligned((table + table.T)[None] / 2)
            weights = conductances[:, None] ** (1 if self.side == "potential" else -1)
            found.append(energy(faces.voxels, weights, table, table))
        return found

    def _terms_in(self, planes: Planes | None) -> _Terms:
        (inside, *layers), places = self.whole._energies, self.lattice.places
        spans = [slice(None)] if planes is None else planes.voxels
        terms = [(self._on(places[own], inside.weights[own]), inside) for own in spans]
        for layer in layers:
            assert layer.voxels is not None
            own = slice(None) if planes is None else planes.holds(layer.voxels)
            terms.append((self._on(places[layer.voxels[own]], layer.weights[own]), layer))
        return terms

    @cached_property
    def _terms(self) -> _Terms:
        return self._terms_in(None)

    @cached_property
    def faces(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each axis, the slots whose lower faces have a free net flux, and its unknowns."""
        return self._faces()

    def _faces(self) -> list[tuple[np.ndarray, np.ndarray]]:
        has_faces = self.side == "flux" and self.shapes.choice.faces
        spans = [[0, self.lattice.slots]] if self.planes is None else self.planes.vertices.tolist()
        return [
            self.numbering.plain_unknowns((FACE, axis), slice(*own))
            for axis in range(self.lattice.dim * has_faces)
            for own in spans
        ]

    def working_bytes(self, cases: int, windows: int) -> float:
        """What the steps of so many cases take on this rank."""
        numbering, size = self.numbering, self.dtype.itemsize
        blocks = (numbering.block - 1) * (numbering.regular - numbering.plain)
        steps = ((4 + (windows > 1)) * self.size + blocks) * size + 8 * self.struct.block_entries
        return cases * self.size * size + steps / max(windows, 1)

    def zeros(self, *leading: int) -> np.ndarray:
        return np.zeros((*leading, self.size), dtype=self.dtype)

    def add_load(
        self, load: np.ndarray, voxels: Voxels, values: np.ndarray, table: np.ndarray
    ) -> None:
        """Add (voxels, m) values times an (m, width) table, without the other ranks' share."""
        given = len(table), np.ascontiguousarray(values), np.ascontiguousarray(table), load
        call(f"add_load_{load.dtype.name}", *self._range(voxels), *given)

    def project(self, unknowns: np.ndarray, voxels: Voxels, table: np.ndarray) -> np.ndarray:
        """(voxels, m) the voxels' unknowns times a (width, m) table."""
        (own, first, end), terms = self._range(voxels), table.shape[1]
        padded = np.zeros((len(table), -(-terms // 8) * 8))
        padded[:, :terms] = table
        values = np.empty((end - first, terms))
        call(f"project_{unknowns.dtype.name}", own, first, end, terms, padded, unknowns, values)
        return values

    def energies(self, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(k, k) products x . K x of (k, size) unknowns, and (k,) the size of their terms.

        Collective.
        """
        cases = len(unknowns)
        sums = np.zeros((cases + 1, cases))
        for own, term in self._terms:
            for chunk in self.lattice.chunks(own.voxels):
                part = np.zeros_like(sums)
                given = chunk.start, chunk.stop, cases, term.tables, term.roots, unknowns
                call(f"energy_products_{unknowns.dtype.name}", own, *given, part[:-1], part[-1])
                sums += part
        sums = total(self.lattice.comm, sums)
        return sums[:-1] + np.tril(sums[:-1], -1).T, sums[-1]

    def apply(self, p: np.ndarray, q: np.ndarray, planes: Planes | None = None) -> float:
        """Make q, which must be zero, K p / unit. Returns p . q. Collective.

        Args:
            planes: Outside them p is known to vanish.
        """
        energy = self._apply(p, q, planes)
        self.numbering.add_shared(q)
        return self.lattice.comm.allreduce(energy)

    def _apply(self, p: np.ndarray, q: np.ndarray, planes: Planes | None) -> float:
        """Add this rank's share of K p / unit to q, and return that of p . K p / unit."""
        energy = np.zeros(1)
        for own, term in self._terms if planes is None else self._terms_in(planes):
            call(f"apply_energy_{self.dtype.name}", own, term.scaled, p, q, energy)
        return float(energy[0])

    def dot(self, x: np.ndarray, y: np.ndarray) -> float:
        """Collective."""
        copies = self.numbering.copies
        own = np.einsum("i,i", x, y, dtype=float) - x[copies].astype(float) @ y[copies]
        return self.lattice.comm.allreduce(float(own))

    def _add_blocks(self, entries: np.ndarray, of_sites: np.ndarray) -> None:
        for own, term in self._terms:
            call(f"add_blocks_{self.dtype.name}", own, term.scaled, entries)
            call("add_site_blocks", own, term.tables, of_sites)
        of_sites /= self.unit

    def preconditioner(self) -> Preconditioner:
        """K's diagonal, with its blocks at edges and sites. Collective.

        It keeps the `faces` and the `rim`.
        """
        numbering, kind = self.numbering, self.dtype.name
        count = numbering.plain + (numbering.regular - numbering.plain) * numbering.block
        entries, of_sites = np.zeros(count, dtype=self.dtype), np.zeros(self.struct.block_entries)
        self._add_blocks(entries, of_sites)
        numbering.add_shared_blocks(entries, of_sites)
        call(f"invert_blocks_{kind}", self.struct, entries)
        call("invert_site_blocks", self.struct, _SITE_SHIFT[kind], of_sites)
        for _, unknowns in self.faces:
            entries[unknowns] = 0
        for array, places in numbering.block_entries(self.rim, entries, of_sites):
            array[places] = 0

        def precondition(alpha: float, r: np.ndarray, q: np.ndarray) -> float:
            product = call(f"update_residual_{kind}", self.struct, alpha, r, q, entries, of_sites)
            copies = numbering.copies
            return self.lattice.comm.allreduce(product - r[copies].astype(float) @ q[copies])

        return precondition

    def steps(self, x: np.ndarray, r: np.ndarray, precondition: Preconditioner) -> Iterator[float]:
        """Conjugate gradients for K x / unit = load, with r = load - K x / unit. Collective.

        Each step yields by how much it raised 2 x . load - x . K x / unit.
        """
        p, q, turn = self.zeros(), self.zeros(), f"update_direction_{self.dtype.name}"
        first = square = precondition(0.0, r, q)
        call(turn, self.struct, 0.0, 0.0, x, p, q)
        # K is singular, so steps on a residual of mere rounding would diverge.
        while square > (100 * np.finfo(self.dtype).eps) ** 2 * first:
            if not (curvature := self.apply(p, q)) > 0:
                return
            alpha, last = square / curvature, square
            square = precondition(alpha, r, q)
            call(turn, self.struct, alpha, square / last, x, p, q)
            yield alpha * last

    def make_conforming(self, x: np.ndarray) -> None:
        """Give shared unknowns the very same value on all ranks. Collective."""
        x[self.numbering.copies] = 0
        self.numbering.add_shared(x)

    def embedded(self, poorer: Space, unknowns: np.ndarray) -> np.ndarray:
        """The unknowns here of a function of a space that this one holds. Collective."""
        rows = dict(zip(self.shapes.functions, self.shapes.rows, strict=True))
        picks = np.zeros((poorer.shapes.width, self.shapes.width))
        picks[poorer.shapes.rows, [rows[shape] for shape in poorer.shapes.functions]] = 1
        (sums, counts), each = self.zeros(2), np.eye(self.shapes.width)
        for chunk in self.lattice.chunks():
            values = poorer.project(unknowns, chunk, picks)
            self.add_load(sums, chunk, values, each)
            self.add_load(counts, chunk, np.ones((len(values), 1)), np.ones((1, len(each))))
        for own in (sums, counts):
            self.numbering.add_shared(own)
        return sums / np.maximum(counts, 1)


def _aligned(array: np.ndarray) -> np.ndarray:
    """A copy that starts on a cache line, so that no vector load straddles two."""
    room = np.empty(array.nbytes + 64, dtype=np.uint8)
    start = -room.ctypes.data % 64
    aligned = room[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    aligned[...] = array
    return aligned
