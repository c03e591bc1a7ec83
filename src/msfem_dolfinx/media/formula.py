"""A medium given by formulas or callables."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from msfem_dolfinx.config import Field
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.formula import tree
from msfem_dolfinx.formula.branches import Piecewise
from msfem_dolfinx.media import tensors, zeros
from msfem_dolfinx.media.jumps import find_jumps
from msfem_dolfinx.media.medium import Formulas, Medium, join
from msfem_dolfinx.media.wavelength import shortest_wavelength


class FormulaMedium(Medium):
    """One field for a scalar, d for a diagonal tensor, or d * d row by row.

    Args:
        rank: 0, 1 or 2 for these three cases.
        error: Makes the exception that names the config's key, from a cause.
    """

    def __init__(
        self,
        axes: tuple[str, ...],
        box: np.ndarray,
        fields: Sequence[Field],
        rank: int,
        floor: float | None,
        error: Callable[[str], InputError],
    ) -> None:
        super().__init__(axes, box)
        self.fields, self.rank, self.floor, self.error = tuple(fields), rank, floor, error
        self.piecewise_constant = all(field.constant is not None for field in fields)
        keys = [field.key for field in fields]
        if None not in keys:
            content = repr(("formula", axes, self.box.tolist(), rank, keys, floor))
            self.fingerprint = hashlib.sha256(content.encode()).hexdigest()

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, int]:
        """Unchecked values at (n, d) points, and how many of them the floor raised."""
        with np.errstate(all="ignore"):
            entries = [field(points) for field in self.fields]
        values = np.stack(entries, axis=1).reshape(len(points), *[self.dim] * self.rank)
        return tensors.floored(tensors.symmetrised(values), self.floor)

    def sample(self, points: np.ndarray, regions: np.ndarray | None = None) -> np.ndarray:
        values = self._values(points)
        for cause, mask in tensors.defects(values).items():
            k = mask.argmax()
            place = self.position(points[k])
            if cause == "zero":
                raise self.error(
                    zeros.explain_zero(self._values, self.box, self.axes, points[k], place)
                )
            telling = np.isfinite(values[k]).all() and values[k].any()
            value = f" ({tensors.show(values[k])})" if telling else ""
            zero = cause == tensors.PARTLY_ZERO
            hint = "; `floor` raises smaller values to a minimum" if zero else ""
            need = "symmetric positive definite" if self.rank == 2 else "positive and finite"
            raise self.error(f"is {cause}{value} at {place}; it must be {need}{hint}")
        return values

    def facet_warnings(self, corners: np.ndarray, regions: np.ndarray | None = None) -> list[str]:
        if self.floor is not None or self.piecewise_constant:
            return []
        if (facet := zeros.vanishing_facet(self._values, corners)) is None:
            return []
        side = f"the facet with the centre {self.position(facet.mean(axis=0))}"
        for axis in np.flatnonzero(np.ptp(facet, axis=0) == 0):
            side = f"the side {self.axes[axis]} = {facet[0, axis]:.7g}"
        box = np.array([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))])
        return [f"The coefficient {zeros.explain_side(self._values, box, side, self.dim == 3)}."]

    def _values(self, points: np.ndarray) -> np.ndarray:
        return self.evaluate(points)[0]

    def position(self, point: np.ndarray) -> str:
        return f"({', '.join(self.axes)}) = ({join(point, ', ')})"

    def formulas(self, region: int | None = None) -> Formulas | None:
        return self._formulas

    @cached_property
    def _formulas(self) -> Formulas | None:
        given = (field.expression.definition for field in self.fields)
        roots = [root for root in given if isinstance(root, tree.Node)]
        if len(roots) < len(self.fields):
            return None
        if self.rank == 2 and self.dim > 1:
            mirrored = (roots[j * self.dim + i] for i, j in np.ndindex(self.dim, self.dim))
            means = (_mean(*sorted(pair, key=str)) for pair in zip(roots, mirrored, strict=True))
            return Formulas(Piecewise(tuple(means), self.axes), self.floor)
        if self.floor is not None:
            roots = [tree.apply("max", root, tree.number(self.floor)) for root in roots]
        return Formulas(Piecewise(tuple(roots), self.axes))

    def scale(self) -> float:
        return min(self.period) if self.period else self._wavelength

    @cached_property
    def _wavelength(self) -> float:
        if self.piecewise_constant:
            return float((self.box[1] - self.box[0]).max())
        return shortest_wavelength(self._signal, self.box)

    def jumps(self) -> list[np.ndarray]:
        return self._jumps

    @cached_property
    def _jumps(self) -> list[np.ndarray]:
        if self._formulas is None or not self._formulas.entries.has_switch:
            return super().jumps()
        return find_jumps(self._signal, self.box)

    def _signal(self, points: np.ndarray) -> np.ndarray:
        """Dimensionless measures of A: the logarithm of its diagonal, and its correlations."""
        values = self._values(points)
        diagonal = tensors.diagonal(values)
        with np.errstate(all="ignore"):
            pairs = itertools.combinations(range(self.dim if self.rank == 2 else 0), 2)
            mixed = [values[:, i, j] / np.sqrt(diagonal[:, i] * diagonal[:, j]) for i, j in pairs]
            return np.column_stack([np.log(diagonal), *mixed])


def _mean(a: tree.Node, b: tree.Node) -> tree.Node:
    return a if a == b else tree.apply("div", tree.apply("add", a, b), tree.number(2))
