"""A medium given by formulas or callables."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from msfem_dolfinx.config import Field
from msfem_dolfinx.errors import InputError
from msfem_dolfinx.formula import tree
from msfem_dolfinx.formula.branches import Branches, Piecewise
from msfem_dolfinx.formula.intervals import enclose
from msfem_dolfinx.formula.parts import FACE_LAYER
from msfem_dolfinx.formula.program import Program
from msfem_dolfinx.media import tensors
from msfem_dolfinx.media.jumps import find_jumps
from msfem_dolfinx.media.medium import Medium, join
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
        values, _ = self.evaluate(points)
        for cause, mask in tensors.defects(values).items():
            k = mask.argmax()
            telling = np.isfinite(values[k]).all() and values[k].any()
            value = f" ({tensors.show(values[k])})" if telling else ""
            zero = cause in ("zero", tensors.PARTLY_ZERO)
            hint = "; `floor` raises smaller values to a minimum" if zero else ""
            need = "symmetric positive definite" if self.rank == 2 else "positive and finite"
            raise self.error(
                f"is {cause}{value} at {self.position(points[k])}; it must be {need}{hint}"
            )
        return values

    def position(self, point: np.ndarray) -> str:
        return f"({', '.join(self.axes)}) = ({join(point, ', ')})"

    def hides_feature(
        self,
        lower: np.ndarray,
        upper: np.ndarray,
        seen_min: np.ndarray,
        seen_max: np.ndarray,
        regions: np.ndarray | None = None,
        simplices: np.ndarray | None = None,
    ) -> np.ndarray:
        hidden = np.zeros(len(lower), dtype=bool)
        shape = (len(lower), len(self.fields))
        for field, low, high in zip(
            self.fields, seen_min.reshape(shape).T, seen_max.reshape(shape).T, strict=True
        ):
            hidden |= field.hides_feature(lower, upper, low, high, simplices)
        return hidden

    def eigenvalue_range(
        self, lower: np.ndarray, upper: np.ndarray, regions: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray] | None:
        if (entries := self._enclose(lower, upper)) is None:
            return None
        low, high = entries
        if self.rank == 2:
            shape = (len(lower), self.dim, self.dim)
            low, high = _enclose_eigenvalues(low.reshape(shape), high.reshape(shape))
            below, above = self._eigenvalues_by_branch(lower, upper)
            low, high = np.maximum(low, below), np.minimum(high, above)
        else:
            low, high = low.min(axis=1), high.max(axis=1)
        if self.floor is None:
            return low, high
        return np.maximum(low, self.floor), np.maximum(high, self.floor)

    def roughness(
        self, lower: np.ndarray, upper: np.ndarray, regions: np.ndarray | None = None
    ) -> np.ndarray:
        formulas = (field.roughness(lower, upper) for field in self.fields if field.key)
        return np.max([np.zeros(len(lower)), *formulas], axis=0)

    def branches(
        self, lower: np.ndarray, upper: np.ndarray, regions: np.ndarray | None = None
    ) -> Branches:
        if self._piecewise is None:
            return super().branches(lower, upper)
        found = self._piecewise.branches(lower, upper)
        for programs, at in found.smooth if self.floor is not None and self.rank == 2 else ():
            # No formula has that kink as its level set, so such boxes are left to enclosures.
            kinked = at[self._crosses_floor(programs, lower[at], upper[at])]
            kinked = kinked[~found.uniform[kinked]]
            found.cut[kinked] = found.tangled[kinked] = True
        return found

    def _crosses_floor(
        self, entries: Sequence[Program], lower: np.ndarray, upper: np.ndarray
    ) -> np.ndarray:
        """(n,) whether an eigenvalue passes the floor between a box's corners and midpoints.

        A quadrature rule would not see that between a face and its first point.
        """
        assert self.floor is not None
        steps = np.array([*itertools.product((FACE_LAYER, 0.5, 1 - FACE_LAYER), repeat=self.dim)])
        points = (lower[:, None] + steps * (upper - lower)[:, None]).reshape(-1, self.dim)
        values = np.column_stack([entry.evaluate(points) for entry in entries])
        valid = np.isfinite(values).all(axis=1, keepdims=True)
        found = np.linalg.eigvalsh(np.where(valid, values, 0).reshape(-1, self.dim, self.dim))
        rounding = 16 * np.finfo(np.float64).eps * np.abs(found).max(axis=1, keepdims=True)
        below, above = (
            (valid & (sign * (found - self.floor) > rounding)).reshape(-1, len(steps), self.dim)
            for sign in (-1, 1)
        )
        return (below.any(axis=1) & above.any(axis=1)).any(axis=1)

    @cached_property
    def _piecewise(self) -> Piecewise | None:
        """None with a callable."""
        given = (field.expression.definition for field in self.fields)
        roots = [root for root in given if isinstance(root, tree.Node)]
        if len(roots) < len(self.fields):
            return None
        if self.floor is not None and self.rank < 2:
            roots = [tree.apply("max", root, tree.number(self.floor)) for root in roots]
        return Piecewise(tuple(roots), self.axes)

    def _eigenvalues_by_branch(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """(2, n) bounds. Entry by entry, the range of two tensors holds many that are singular."""
        branches = self.branches(lower, upper)
        found = np.where(branches.cut & ~branches.tangled, 1, -1) * [[np.inf], [-np.inf]]
        for programs, at in branches.smooth:
            if len(at := at[branches.cut[at]]):
                entries = np.array([enclose(entry, lower[at], upper[at]) for entry in programs])
                entries = entries.transpose(1, 2, 0).reshape(2, -1, self.dim, self.dim)
                low, high = _enclose_eigenvalues(*entries)
                found[:, at] = np.minimum(found[0, at], low), np.maximum(found[1, at], high)
        return found

    def variation(
        self, lower: np.ndarray, upper: np.ndarray, regions: np.ndarray | None = None
    ) -> np.ndarray:
        found, entries = super().variation(lower, upper), self._enclose(lower, upper)
        if entries is None or (eigenvalues := self.eigenvalue_range(lower, upper)) is None:
            return found
        with np.errstate(all="ignore"):
            if self.rank == 2:
                # By Gershgorin's discs, and by A^-1 - B^-1 = A^-1 (B - A) B^-1.
                widths = (entries[1] - entries[0]).reshape(-1, self.dim, self.dim).sum(axis=2)
                if self.floor is not None:  # it mixes the entries, but adds nothing to this norm
                    norms = np.linalg.norm(entries[1] - entries[0], axis=1, keepdims=True)
                    widths = np.where(eigenvalues[0][:, None] > self.floor, widths, norms)
                least = np.maximum(eigenvalues[0], 0)
                inverse = np.fmin(widths.max(axis=1) / least**2, 1 / least)
                found[:, 0], found[:, 1] = widths, inverse[:, None]
            else:
                low, high = np.maximum(entries, self.floor or 0)
                found[:, 0], found[:, 1] = high - low, 1 / low - 1 / high
        return found

    def _enclose(
        self, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """(n, entries) bounds below and above, before the floor; None with a callable."""
        enclosures = [field.enclose(lower, upper) for field in self.fields]
        if any(enclosure is None for enclosure in enclosures):
            return None
        low, high = np.array(enclosures, dtype=np.float64).transpose(1, 2, 0)
        return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)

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
        if self._piecewise is None or not self._piecewise.has_switch:
            return super().jumps()
        return find_jumps(self._signal, self.box)

    def _signal(self, points: np.ndarray) -> np.ndarray:
        """Dimensionless measures of A: the logarithm of its diagonal, and its correlations."""
        values, _ = self.evaluate(points)
        diagonal = tensors.diagonal(values)
        with np.errstate(all="ignore"):
            pairs = itertools.combinations(range(self.dim if self.rank == 2 else 0), 2)
            mixed = [values[:, i, j] / np.sqrt(diagonal[:, i] * diagonal[:, j]) for i, j in pairs]
            return np.column_stack([np.log(diagonal), *mixed])


def _enclose_eigenvalues(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n,) bounds for all symmetric matrices between the (n, d, d) entries `low` and `high`.

    By Weyl's inequality no eigenvalue is further from the midpoint's than the radius's norm.
    Gershgorin's discs are the sharper when a diagonal entry varies widely.
    """
    low, high = np.minimum(low, low.swapaxes(1, 2)), np.maximum(high, high.swapaxes(1, 2))
    size = np.maximum(np.abs(low), np.abs(high))
    finite = np.isfinite(size).all(axis=(1, 2))
    low, high, size = (np.where(finite[:, None, None], a, 0.0) for a in (low, high, size))
    middle = np.linalg.eigvalsh((low + high) / 2)
    radius = np.linalg.eigvalsh((high - low) / 2)[:, -1]
    discs = (size * (1 - np.eye(size.shape[1]))).sum(axis=2)
    smallest = np.maximum(middle[:, 0] - radius, (tensors.diagonal(low) - discs).min(axis=1))
    largest = np.minimum(middle[:, -1] + radius, (tensors.diagonal(high) + discs).max(axis=1))
    rounding = 16 * np.finfo(np.float64).eps * size.sum(axis=(1, 2))
    return np.where(finite, smallest - rounding, -np.inf), np.where(
        finite, largest + rounding, np.inf
    )
