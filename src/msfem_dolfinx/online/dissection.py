"""Static condensation of a rank's elements onto the unknowns that it shares with other ranks.

The elements are bisected again and again. Each part sums what its halves pass up into a dense
front, eliminates the unknowns that no other part has, and passes up the Schur complement:

    front = [ A   B ],    A = L L^T,    C - B^T A^-1 B  goes up,    M = [ L^-1      ]  is kept.
            [ B^T C ]                                                   [ -B^T A^-1 ]

A solve multiplies by each M on the way up, and by its transpose on the way down, for all loads at
once. Parts made of identical elements have one M. MUMPS can do neither at this size: its fronts
are too small for matrix products, and it cannot know what repeats.
"""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, lapack, solve_triangular

from msfem_dolfinx.shared_matrices import Kinds, SharedMatrices

_FEWEST_PIVOTS = 32
"""A part with fewer leaves them to its parent, since each front costs a few calls of NumPy."""


class _Block(NamedTuple):
    """A matrix by its number, that of an element's kind or of a Schur complement, and its rows."""

    matrix: int
    unknowns: np.ndarray


class _Recipe(NamedTuple):
    """What makes a front: each block's matrix, and where its rows land. -1 is nowhere."""

    pivots: int
    size: int
    places: list[_Block]


class Dissection:
    """The order of elimination. Nothing here is collective.

    Args:
        unknowns: (elements, n) numbers from 0, or -1 for none. Neighbours should be near.
        kept: (unknowns,) which are not to be eliminated.
        matrices: (elements, n, n), symmetric.

    Attributes:
        positions: (unknowns,) their rows in the vectors of `forward` and `backward`.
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
        self._steps: list[tuple[np.ndarray, slice, np.ndarray, np.ndarray]] = []

    @property
    def entries(self) -> int:
        """Of the factors that `factorise` will keep."""
        return sum(recipe.pivots * recipe.size for recipe in self._recipes.values())

    def factorise(self) -> np.ndarray:
        """Returns the Schur complement of the kept unknowns. Raises `LinAlgError`."""
        uses = Counter(b.matrix for recipe in self._recipes.values() for b in recipe.places)
        waiting, factors = dict(enumerate(self._matrices)), {}
        for number, (pivots, size, places) in self._recipes.items():
            front = np.zeros((size + 1, size + 1))
            for matrix, rows in places:
                rows = rows % (size + 1)
                entries = (rows[:, None] * (size + 1) + rows).ravel()
                np.add.at(front.ravel(), entries, waiting[matrix].ravel())
                uses[matrix] -= 1
                if not uses[matrix]:
                    del waiting[matrix]
            factors[number], waiting[number] = _eliminate(front[:size, :size], pivots)
        for number, unknowns in self._fronts:
            if pivots := self._recipes[number].pivots:
                rows = self.positions[unknowns]
                own = slice(rows[0], rows[0] + pivots)
                self._steps.append((factors[number], own, rows, rows[pivots:]))
        root = waiting[self._fronts[-1][0]]
        del self._matrices, self._elements, self._recipes, self._numbers, self._fronts
        return root

    def forward(self, loads: np.ndarray) -> None:
        """Condense (unknowns, k) loads in place. The kept rows become the Schur complement's."""
        loads = loads[:, 0] if loads.shape[1] == 1 else loads  # which is indexed faster
        for factor, own, _, rest in self._steps:
            passed, pivots = factor.dot(loads[own]), factor.shape[1]
            loads[own] = passed[:pivots]
            passed[pivots:] += loads.take(rest, axis=0)
            loads[rest] = passed[pivots:]

    def backward(self, values: np.ndarray) -> None:
        """Complete the solution in place, once the kept rows of `forward`'s vectors hold theirs."""
        values = values[:, 0] if values.shape[1] == 1 else values
        for factor, own, rows, _ in reversed(self._steps):
            np.dot(factor.T, values.take(rows, axis=0), out=values[own])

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


def _eliminate(front: np.ndarray, pivots: int) -> tuple[np.ndarray, np.ndarray]:
    """M and the Schur complement."""
    if not pivots:
        return front[:, :0], front
    lower = cholesky(front[:pivots, :pivots], lower=True, check_finite=False)
    coupling = solve_triangular(lower, front[:pivots, pivots:], lower=True, check_finite=False)
    factor = np.empty((len(front), pivots))
    factor[:pivots] = lapack.dtrtri(lower, lower=True)[0]
    np.matmul(coupling.T, -factor[:pivots], out=factor[pivots:])
    complement = coupling.T @ coupling
    return factor, np.subtract(front[pivots:, pivots:], complement, out=complement)
