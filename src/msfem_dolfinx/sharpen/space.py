"""A space of corrections on a lattice, with its energy as a matrix-free operator."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from msfem_dolfinx.core.kernels import call, struct
from msfem_dolfinx.core.parallel import total
from msfem_dolfinx.sharpen.contacts import Contacts
from msfem_dolfinx.sharpen.numbering import LatticeNumbering
from msfem_dolfinx.sharpen.shapes import FACE, Side, SpaceChoice, shapes
from msfem_dolfinx.sharpen.sides import Sides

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
class _Term:
    """The energy in the voxels, or in a Robin layer.

    Attributes:
        struct: Has those voxels, and the weights of the tables in each.
        tables, scaled: (c, width, width), and the same over `Space.unit` for the steps.
        roots: (c, width) their products bound the tables' entries.
    """

    struct: Any
    tables: np.ndarray
    scaled: np.ndarray
    roots: np.ndarray


class Space:
    """The potentials w, or the balanced fluxes, that may be added to a pair. Collective.

    K is the matrix of their energy. Vectors may be of `dtype` or in double precision.

    Args:
        is_delicate: Whether the contact functions cancel too many digits for single precision.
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
        self._struct = self._on(lattice.places, self.metric.weights)

    def _on(self, places: np.ndarray, weights: np.ndarray) -> Any:
        lattice, numbering = self.lattice, self.numbering
        corners = np.arange(2**lattice.dim)[:, None] >> np.arange(lattice.dim) & 1
        return struct(
            "Space",
            voxels=len(places),
            vertices=lattice.conducting.size,
            corners=len(corners),
            components=weights.shape[1],
            pattern_count=len(numbering.counts),
            plain_width=self.shapes.plain_width,
            regular_width=self.shapes.regular_width,
            width=self.shapes.width,
            room=numbering.entries.shape[2],
            places=places,
            shifts=corners @ lattice.blocks.strides,
            weights=weights,
            **{name: getattr(numbering, name) for name in _OF_THE_NUMBERING},
            **numbering.sites.members,
        )

    def _range(self, voxels: Voxels) -> tuple[Any, int, int]:
        if isinstance(voxels, slice):
            return self._struct, voxels.start, voxels.stop
        return self._on(self.lattice.places[voxels], np.zeros((len(voxels), 0))), 0, len(voxels)

    @cached_property
    def tables(self) -> np.ndarray:
        """(c, width, width) a voxel's matrix is their sum with the `metric`'s weights."""
        return _aligned(self.shapes.energies(self.metric.tensors))

    @cached_property
    def _terms(self) -> list[_Term]:
        def term(own: Any, tables: np.ndarray, above: np.ndarray) -> _Term:
            scaled = _aligned((tables / self.unit).astype(self.dtype))
            return _Term(own, tables, scaled, np.sqrt(np.abs(np.einsum("cii->ci", above))))

        above = self.tables
        if self.metric.is_full:  # an off-diagonal table has no useful diagonal, so take its axes'
            axes = self.metric.tensors.sum(axis=1)[:, None] * np.eye(self.lattice.dim)
            above = self.shapes.energies(axes)
        terms = [term(self._struct, self.tables, above)]
        for faces, conductances in self.sides.layers:
            fields = self.shapes.in_layer(faces.axis, faces.end)
            table = fields.integrals(fields)
            table = _aligned((table + table.T)[None] / 2)
            weights = conductances[:, None] ** (1 if self.side == "potential" else -1)
            terms.append(term(self._on(self.lattice.places[faces.voxels], weights), table, table))
        return terms

    @cached_property
    def faces(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each axis, the places whose lower faces have a free net flux, and its unknowns."""
        has_faces = self.side == "flux" and self.shapes.choice.faces
        return [
            self.numbering.plain_unknowns((FACE, a)) for a in range(self.lattice.dim * has_faces)
        ]

    def working_bytes(self, cases: int) -> int:
        """What the steps of so many cases take on this rank."""
        numbering = self.numbering
        entries = (cases + 4) * self.size + (numbering.block - 1) * (
            numbering.regular - numbering.plain
        )
        return entries * self.dtype.itemsize + 8 * self._struct.block_entries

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
        for term in self._terms:
            for chunk in self.lattice.chunks(term.struct.voxels):
                part = np.zeros_like(sums)
                given = chunk.start, chunk.stop, cases, term.tables, term.roots, unknowns
                call(
                    f"energy_products_{unknowns.dtype.name}",
                    term.struct,
                    *given,
                    part[:-1],
                    part[-1],
                )
                sums += part
        sums = total(self.lattice.comm, sums)
        return sums[:-1] + np.tril(sums[:-1], -1).T, sums[-1]

    def _apply(self, p: np.ndarray, q: np.ndarray) -> float:
        """Add this rank's share of K p / unit to q, and return that of p . K p / unit."""
        energy = np.zeros(1)
        for term in self._terms:
            call(f"apply_energy_{self.dtype.name}", term.struct, term.scaled, p, q, energy)
        return float(energy[0])

    def apply(self, p: np.ndarray, q: np.ndarray) -> float:
        """Make q, which must be zero, K p / unit. Returns p . q. Collective."""
        energy = self._apply(p, q)
        self.numbering.add_shared(q)
        return self.lattice.comm.allreduce(energy)

    def dot(self, x: np.ndarray, y: np.ndarray) -> float:
        """Collective."""
        copies = self.numbering.copies
        own = np.einsum("i,i", x, y, dtype=float) - x[copies].astype(float) @ y[copies]
        return self.lattice.comm.allreduce(float(own))

    def _add_blocks(self, entries: np.ndarray, of_sites: np.ndarray) -> None:
        for term in self._terms:
            call(f"add_blocks_{self.dtype.name}", term.struct, term.scaled, entries)
            call("add_site_blocks", term.struct, term.tables, of_sites)
        of_sites /= self.unit

    def preconditioner(self) -> Preconditioner:
        """K's diagonal, with its blocks at edges and sites. It keeps the `faces`. Collective."""
        numbering, kind = self.numbering, self.dtype.name
        count = numbering.plain + (numbering.regular - numbering.plain) * numbering.block
        entries, of_sites = np.zeros(count, dtype=self.dtype), np.zeros(self._struct.block_entries)
        self._add_blocks(entries, of_sites)
        numbering.add_shared_blocks(entries, of_sites)
        call(f"invert_blocks_{kind}", self._struct, entries)
        call("invert_site_blocks", self._struct, _SITE_SHIFT[kind], of_sites)
        for _, unknowns in self.faces:
            entries[unknowns] = 0

        def precondition(alpha: float, r: np.ndarray, q: np.ndarray) -> float:
            product = call(f"update_residual_{kind}", self._struct, alpha, r, q, entries, of_sites)
            copies = numbering.copies
            return self.lattice.comm.allreduce(product - r[copies].astype(float) @ q[copies])

        return precondition

    def steps(self, x: np.ndarray, r: np.ndarray, precondition: Preconditioner) -> Iterator[float]:
        """Conjugate gradients for K x / unit = load, with r = load - K x / unit. Collective.

        Each step yields by how much it raised 2 x . load - x . K x / unit.
        """
        p, q, turn = self.zeros(), self.zeros(), f"update_direction_{self.dtype.name}"
        first = square = precondition(0.0, r, q)
        call(turn, self._struct, 0.0, 0.0, x, p, q)
        # K is singular, so steps on a residual of mere rounding would diverge.
        while square > (100 * np.finfo(self.dtype).eps) ** 2 * first:
            if not (curvature := self.apply(p, q)) > 0:
                return
            alpha, last = square / curvature, square
            square = precondition(alpha, r, q)
            call(turn, self._struct, alpha, square / last, x, p, q)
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
