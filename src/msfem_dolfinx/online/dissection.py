"""Static condensation of a rank's elements onto the unknowns that it shares with other ranks.

The elements are bisected again and again. Each part sums what its halves pass up into a dense
front, eliminates the unknowns that no other part has, and passes up the Schur complement:

    front = [ A   B ],    A = L L^T,    C - B^T A^-1 B  goes up,    M = [ L^-1      ]  is kept.
            [ B^T C ]                                                   [ -B^T A^-1 ]

A solve multiplies by each M on the way up, and by its transpose on the way down, for all loads at
once. Parts made of identical elements have one M. MUMPS cannot know what repeats, and its
solves take several times as long on systems of this size.
"""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from msfem_dolfinx.core.runtime import return_freed_memory
from msfem_dolfinx.kernels import call
from msfem_dolfinx.kernels.blas import addresses
from msfem_dolfinx.shared_matrices import Kinds, SharedMatrices

_FEWEST_PIVOTS = 16
"""A part with fewer leaves them to its parent, since very small products are slow."""

_LARGE = 1000
"""The rows of a front whose children leave holes in the heap that are worth closing."""


class _Block(NamedTuple):
    """A matrix by its number, that of an element's kind or of a Schur complement, and its rows."""

    matrix: int
    unknowns: np.ndarray


class _Recipe(NamedTuple):
    """What makes a front: each block's matrix, and where its rows land. -1 is nowhere."""

    pivots: int
    size: int
    places: list[_Block]


class Factors(NamedTuple):
    """As `kernels/sweeps.c` takes them. Both sweeps work in place, on (unknowns, k) vectors."""

    steps: np.ndarray
    matrices: np.ndarray
    rows: np.ndarray

    def condense(self, loads: np.ndarray) -> None:
        """The kept rows become the loads of the Schur complement."""
        self._sweep("sweep_up", loads)

    def complete(self, condensed: np.ndarray) -> None:
        """To the solution, once the kept rows hold their part of it."""
        self._sweep("sweep_down", condensed)

    def _sweep(self, kernel: str, vectors: np.ndarray) -> None:
        front = np.empty((self.steps[:, 3].max(initial=0), vectors.shape[1]))
        products = addresses("dgemm")
        call(kernel, len(self.steps), *self, products, vectors, vectors.shape[1], front)


class Dissection:
    """The order of elimination. Nothing here is collective.

    Args:
        unknowns: (elements, n) numbers from 0, or -1 for none. Neighbours should be near.
        kept: (unknowns,) which are not to be eliminated.
        matrices: (elements, n, n), symmetric.

    Attributes:
        positions: (unknowns,) their rows in the vectors of `Factors`.
        eliminated: How many are. The kept ones follow them.
    """

    def __init__(
        self, unknowns: np.ndarray, kept: np.ndarray, matrices: np.ndarray | SharedMatrices
    ) -> None:
        if not isinstance(matrices, SharedMatrices):
            matrices = SharedMatrices(matrices, Kinds(np.arange(len(matrices))))
        self._matrices = matrices.distinct
        self._elements = list(map(_Block, matrices.kinds.of.tolist(), unknowns))
        rows, columns = np.nonzero(unknowns >= 0)
        self._first, self._last = np.full(len(kept), len(unknowns)), np.zeros(len(kept), int)
        np.minimum.at(self._first, unknowns[rows, columns], rows)
        np.maximum.at(self._last, unknowns[rows, columns], rows)
        self._numbers: dict[bytes, int] = {}
        self._recipes: dict[int, _Recipe] = {}
        self._fronts: list[tuple[int, np.ndarray]] = []
        self.positions, self.eliminated = np.full(len(kept), -1), 0
        root = self._front(*self._bisect(0, len(unknowns), np.flatnonzero(~kept)))
        self.positions[root.unknowns] = self.eliminated + np.arange(len(root.unknowns))

    @property
    def entries(self) -> int:
        """Of the factors that `factorise` will keep."""
        return sum(recipe.pivots * recipe.size for recipe in self._recipes.values())

    def factorise(self) -> tuple[Factors, np.ndarray]:
        """With the Schur complement of the kept unknowns. Raises `LinAlgError`."""
        uses = Counter(b.matrix for recipe in self._recipes.values() for b in recipe.places)
        waiting, factors = dict(enumerate(self._matrices)), np.zeros(self.entries)
        starts, end = {}, 0
        for number, (pivots, size, places) in self._recipes.items():
            starts[number], end = end, end + size * pivots
            factor = factors[starts[number] : end].reshape(size, pivots)
            complement = waiting[number] = np.zeros((size - pivots, size - pivots))
            for matrix, rows in places:
                block = np.ascontiguousarray(waiting[matrix])
                call("extend_add", len(rows), rows, block, pivots, size, factor, complement)
                uses[matrix] -= 1
                if not uses[matrix]:
                    del waiting[matrix], block
            if size > _LARGE:
                return_freed_memory()
            _eliminate(factor, complement)
        steps, end = [], 0
        for number, unknowns in self._fronts:
            steps.append((starts[number], end, *self._recipes[number][:2]))
            end += len(unknowns)
        rows = self.positions[np.concatenate([unknowns for _, unknowns in self._fronts])]
        table = np.array(steps, np.int64)
        complement = waiting[self._fronts[-1][0]]
        complement += np.tril(complement, -1).T
        return Factors(table[table[:, 2] > 0], factors, rows), complement

    def _bisect(self, start: int, stop: int, inner: np.ndarray) -> tuple[list[_Block], np.ndarray]:
        """The blocks of a range of elements, and which of its `inner` unknowns they still have."""
        if (count := stop - start) <= 1:
            return self._elements[start:stop], inner
        first, last = self._first[inner] - start, self._last[inner] - start
        crossing = np.cumsum(np.bincount(first, None, count) - np.bincount(last, None, count))
        cuts = np.arange(-(-count // 4), 3 * count // 4 + 1)
        cut = int(cuts[np.argmin((crossing[cuts - 1] + 1) / (cuts * (count - cuts)))])
        blocks, pivots = [], [inner[(first < cut) & (last >= cut)]]
        for half in (
            (start, start + cut, inner[last < cut]),
            (start + cut, stop, inner[first >= cut]),
        ):
            theirs, left = self._bisect(*half)
            if len(left) >= _FEWEST_PIVOTS:
                theirs, left = [self._front(theirs, left)], left[:0]
            blocks += theirs
            pivots.append(left)
        return blocks, np.concatenate(pivots)

    def _front(self, blocks: list[_Block], pivots: np.ndarray) -> _Block:
        """Its rows are in the order in which they appear, so that translated parts are equal."""
        listed = np.concatenate([[-1], *(block.unknowns for block in blocks)])
        unknowns, appears, places = np.unique(listed, return_index=True, return_inverse=True)
        appears[np.searchsorted(unknowns, pivots)] -= len(listed)
        order = np.argsort(appears[1:]) + 1
        rows = np.full(len(unknowns), -1)
        rows[order] = np.arange(len(order))
        unknowns, places, count = unknowns[order], rows[places[1:]], len(pivots)
        key = np.concatenate([[count, len(blocks)], [b.matrix for b in blocks], places]).tobytes()
        number = self._numbers.setdefault(key, len(self._matrices) + len(self._numbers))
        if number not in self._recipes:
            parts = np.split(places, np.cumsum([len(block.unknowns) for block in blocks[:-1]]))
            placed = [
                _Block(block.matrix, part) for block, part in zip(blocks, parts, strict=False)
            ]
            self._recipes[number] = _Recipe(count, len(unknowns), placed)
        self._fronts.append((number, unknowns))
        self.positions[unknowns[:count]] = self.eliminated + np.arange(count)
        self.eliminated += count
        return _Block(number, unknowns[count:])


def _eliminate(factor: np.ndarray, complement: np.ndarray) -> None:
    """In place: [A; B^T] becomes M, and the lower half of C that of the Schur complement."""
    if not (pivots := factor.shape[1]):
        return
    # LAPACK stores by columns, so these are A and B as it sees them, and it makes A into L^T.
    upper, coupling = factor[:pivots].T, factor[pivots:].T
    if lapack.dpotrf(upper, overwrite_a=True)[1]:
        raise np.linalg.LinAlgError("a front is not positive definite")
    if complement.size:
        blas.dtrsm(1, upper, coupling, trans_a=True, overwrite_b=True)
        blas.dsyrk(-1, coupling, 1, complement.T, trans=True, overwrite_c=True)
        blas.dtrsm(-1, upper, coupling, overwrite_b=True)
    lapack.dtrtri(upper, overwrite_c=True)
