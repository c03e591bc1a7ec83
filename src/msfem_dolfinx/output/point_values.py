"""The solution at given points."""

from __future__ import annotations

from hashlib import blake2b

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import together
from msfem_dolfinx.fem.charts import straight_points
from msfem_dolfinx.output.locating import Locator
from msfem_dolfinx.results.outcome import Outcome


def evaluate(outcome: Outcome, points: ArrayLike) -> np.ndarray:
    """(...) sharpened values at (..., d) points; NaN where no fine cell holds one. Collective.

    Cells are closed, so a point on a wall has a value. Where u jumps, it is the greater one.
    """
    comm = outcome.comm
    with together(comm):
        given = _as_points(points, outcome.axes)
    rows = given.reshape(-1, len(outcome.axes))
    own = slice(None)
    if len(set(comm.allgather(blake2b(rows.tobytes()).digest()))) > 1:
        by_rank = comm.allgather(rows)
        first = sum(map(len, by_rank[: comm.rank]))
        own, rows = slice(first, first + len(rows)), np.concatenate(by_rank)

    hits = [(np.zeros(0, dtype=int), np.zeros(0), rows[:0])]
    with together(comm):
        rows = straight_points(outcome.bends, rows)
        near = np.flatnonzero(np.isfinite(rows).all(axis=1))
        elements, held, _ = Locator(outcome.element_covers).pairs(rows[near])
        positions, starts = np.unique(elements, return_index=True)
        for position, asked in zip(positions, np.split(near[held], starts)[1:], strict=True):
            for field in outcome.fields([position]):
                cells, found, reference = Locator(field.geometry).pairs(rows[asked])
                centres = field.geometry.centres[cells]
                hits.append((asked[found], field.solution_in(cells, reference), centres))
    at, there, centres = (np.concatenate(own) for own in zip(*hits, strict=True))
    if outcome.corrections is not None:
        there += outcome.corrections.potential(rows[at], centres)
    values = np.full(len(rows), -np.inf)
    np.maximum.at(values, at, there)
    comm.Allreduce(MPI.IN_PLACE, values, op=MPI.MAX)
    return np.where(np.isneginf(values), np.nan, values)[own].reshape(given.shape[:-1])


def _as_points(points: ArrayLike, axes: tuple[str, ...]) -> np.ndarray:
    """(..., d). DOLFINx's (n, 3) points are understood too, and plain numbers in 1D."""
    expected = f"evaluate: expected real points of shape (n, {len(axes)}), in {', '.join(axes)}"
    try:
        array = np.asarray(points).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(expected) from None
    if len(axes) == 1 and array.ndim < 2:
        return array[..., None]
    if array.shape[-1:] == (len(axes),):
        return array
    if array.shape == (0,):
        return array.reshape(0, len(axes))
    used = [axis in axes for axis in "xyz"]
    if array.shape[-1:] == (3,) and not array[..., np.logical_not(used)].any():
        return array[..., used]
    raise InputError(f"{expected}, not {array.shape}")
