"""One matrix per element, where identical elements share theirs.

On 10,000 elements of a periodic medium, copies would nearly double a run's memory.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Kinds:
    """Which elements are identical. `of` is (elements,), and numbers the kinds from 0."""

    of: np.ndarray

    @cached_property
    def members(self) -> list[np.ndarray]:
        return np.split(np.argsort(self.of, kind="stable"), np.cumsum(np.bincount(self.of))[:-1])

    @cached_property
    def firsts(self) -> np.ndarray:
        return np.unique(self.of, return_index=True)[1]


class SharedMatrices:
    """Stands in for an (elements, rows, columns) array, and holds only the `distinct` matrices.

    Products, `transpose` and `per_kind` never make the copies. Other NumPy functions do.
    """

    def __init__(self, distinct: np.ndarray, kinds: Kinds) -> None:
        self.distinct, self.kinds = distinct, kinds

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self), *self.distinct.shape[1:]

    def __len__(self) -> int:
        return len(self.kinds.of)

    def __getitem__(self, elements: int | slice | np.ndarray) -> np.ndarray:
        return self.distinct[self.kinds.of[elements]]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def transpose(self, *axes: int) -> SharedMatrices:
        return SharedMatrices(self.distinct.transpose(axes), self.kinds)

    def __matmul__(self, other: np.ndarray | SharedMatrices) -> np.ndarray | SharedMatrices:
        if isinstance(other, SharedMatrices):
            return per_kind(np.matmul, self, other)
        product = np.empty((*self.shape[:2], other.shape[2]))
        for matrix, members in zip(self.distinct, self.kinds.members, strict=True):
            product[members] = matrix @ other[members]
        return product


def per_kind(function: Callable[..., Any], *stacks: Any) -> Any:
    """`function(*stacks)`, for arrays by element that are equal on identical elements.

    Where a stack is shared, it runs on one element of each kind. Of its results, the matrices are
    then shared too, and the others are repeated.
    """
    kinds = next((s.kinds for s in stacks if isinstance(s, SharedMatrices)), None)
    if kinds is None:
        return function(*stacks)

    def spread(found: np.ndarray) -> np.ndarray | SharedMatrices:
        return SharedMatrices(found, kinds) if found.ndim == 3 else found[kinds.of]

    found = function(*(stack[kinds.firsts] for stack in stacks))
    return tuple(map(spread, found)) if isinstance(found, tuple) else spread(found)
