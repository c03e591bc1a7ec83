"""Checks and repairs of n coefficient values, shaped (n,), (n, d) or (n, d, d)."""

from __future__ import annotations

import numpy as np

KINDS = ("scalar", "diagonal tensor", "full tensor")
PARTLY_ZERO = "zero along only some axes"
_ASYMMETRY = 1e-12


def _any(flags: np.ndarray) -> np.ndarray:
    return flags.any(axis=tuple(range(1, flags.ndim)))


def _finite(values: np.ndarray) -> np.ndarray:
    return ~_any(~np.isfinite(values))


def _unsymmetric(values: np.ndarray, tolerance: float) -> np.ndarray:
    root = np.sqrt(np.abs(np.einsum("nii->ni", values)))
    gap = np.abs(values - values.swapaxes(1, 2))
    return _any(gap > tolerance * root[:, :, None] * root[:, None, :])


def _definite(values: np.ndarray) -> np.ndarray:
    """Whether every pivot of Gaussian elimination is positive."""
    definite = values[:, 0, 0] > 0
    while values.shape[1] > 1:
        values = values[:, 1:, 1:] - values[:, 1:, :1] * (values[:, :1, 1:] / values[:, :1, :1])
        definite &= values[:, 0, 0] > 0
    return definite


def voids(values: np.ndarray) -> np.ndarray:
    """(n,) whether all components are zero."""
    return ~_any(values != 0)


def defects(values: np.ndarray, allow_voids: bool = False) -> dict[str, np.ndarray]:
    """An (n,) mask for each way in which some values fail to be symmetric positive definite."""
    if values.size == 0 or (values.ndim < 3 and values.min() > 0 and values.max() < np.inf):
        return {}
    with np.errstate(all="ignore"):
        tests = {"not a number (NaN)": _any(np.isnan(values)), "infinite": _any(np.isinf(values))}
        if values.ndim == 3:
            tests["zero"] = voids(values)
            tests["not symmetric"] = _unsymmetric(values, _ASYMMETRY)
            tests[PARTLY_ZERO] = ~_any(diagonal(values) < 0) & _any(~(values != 0).any(axis=2))
            tests["not positive definite"] = ~_definite(values)
        else:
            tests["negative"] = _any(values < 0)
            tests["zero"] = voids(values)
            tests[PARTLY_ZERO] = _any(values == 0)
    found, named = {}, tests["zero"].copy() if allow_voids else np.zeros(len(values), dtype=bool)
    for cause, mask in tests.items():
        if (mask := mask & ~named).any():
            found[cause] = mask
            named |= mask
    return found


def valid(values: np.ndarray) -> np.ndarray:
    """(n,) which values have none of the `defects`."""
    found = np.ones(len(values), dtype=bool)
    for mask in defects(values).values():
        found &= ~mask
    return found


def symmetrised(values: np.ndarray, precision: float = 0.0) -> np.ndarray:
    """Full tensors without their rounding asymmetry. A real asymmetry stays, to be refused."""
    if values.ndim < 3:
        return values
    with np.errstate(all="ignore"):
        real = _unsymmetric(values, max(_ASYMMETRY, 16 * precision))
        return np.where(real[:, None, None], values, (values + values.swapaxes(1, 2)) / 2)


def floored(values: np.ndarray, floor: float | None) -> tuple[np.ndarray, int]:
    """The values with eigenvalues below `floor` raised to it, and how many of the n changed."""
    if floor is None:
        return values, 0
    if values.ndim < 3:
        low = (values < floor) & np.isfinite(values)
        return np.where(low, floor, values), int(_any(low).sum())
    with np.errstate(all="ignore"):
        low = _finite(values) & ~_unsymmetric(values, _ASYMMETRY)
        low &= ~_definite(values - floor * np.eye(values.shape[1]))
    eigenvalues, vectors = np.linalg.eigh(values[low])
    raised = np.einsum("nik,nk,njk->nij", vectors, np.maximum(eigenvalues, floor), vectors)
    changed = eigenvalues[:, 0] < floor
    values = values.copy()
    values[np.flatnonzero(low)[changed]] = ((raised + raised.swapaxes(1, 2)) / 2)[changed]
    return values, int(changed.sum())


def eigenvalues(values: np.ndarray) -> np.ndarray:
    """(n, 1) or (n, d) eigenvalues of valid values."""
    if values.ndim == 3:
        return np.linalg.eigvalsh(values)
    return values[:, None] if values.ndim == 1 else values


def diagonal(values: np.ndarray) -> np.ndarray:
    """(n, 1) or (n, d) diagonal entries."""
    if values.ndim == 3:
        return np.einsum("nii->ni", values)
    return values[:, None] if values.ndim == 1 else values


def widened(values: np.ndarray, rank: int, dim: int) -> np.ndarray:
    """The same values as tensors with `rank` trailing axes."""
    if values.ndim == 1 and rank > 0:
        values = np.repeat(values[:, None], dim, axis=1)
    if values.ndim == 2 and rank == 2:
        full = np.zeros((len(values), dim, dim))
        full[:, range(dim), range(dim)] = values
        return full
    return values


def show(value: np.ndarray) -> str:
    """One scalar or tensor, for a message."""
    return f"{value:.6g}" if value.ndim == 0 else f"[{', '.join(map(show, value))}]"
