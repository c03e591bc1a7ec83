"""Choosing elements from distributed indicators, in the same way on any number of ranks."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.core.parallel import total

_BINS = 400
_BINS_PER_OCTAVE = 4


def best_value(
    comm: MPI.Intracomm, gains: np.ndarray, costs: np.ndarray, wanted: float
) -> np.ndarray:
    """Which candidates, taken by gain per cost, together gain `wanted`. Collective.

    Whole bins of a histogram are taken, so candidates that differ by rounding stay together.
    """
    ratios = gains / costs
    best = comm.allreduce(ratios.max(initial=0), op=MPI.MAX)
    if best == 0:
        return np.zeros(gains.shape, dtype=bool)
    octaves = -np.log2(np.maximum(ratios / best, 1e-300))
    bins = np.minimum(octaves * _BINS_PER_OCTAVE + 0.37, _BINS - 1).astype(int)
    gained = np.cumsum(total(comm, np.bincount(bins.ravel(), gains.ravel(), _BINS)))
    return (bins <= np.searchsorted(gained, min(wanted, 0.999 * gained[-1]))) & (gains > 0)


def near_maximum(values: np.ndarray, share: float) -> np.ndarray:
    """Which values reach `share` of the largest."""
    return (values >= share * values.max(initial=0) * (1 - 1e-6)) & (values > 0)


def halvings(squares: np.ndarray, target: float, order: int, dim: int) -> np.ndarray:
    """How often to halve each element, for an error of `target` on the fewest elements.

    The squared errors are taken to fall as H^(2 order). The best mesh spreads them evenly.
    """
    counts = np.zeros(len(squares), dtype=int)
    octaves = np.log2(np.maximum(squares / max(squares.max(), 1e-300), 1e-300))
    # Each element stays below a threshold, which falls in steps that keep equal elements together.
    for threshold in -(np.arange(8 * _BINS) + 0.37) / 8:
        if squares @ 4.0 ** (-order * counts) <= target**2:
            break
        counts = np.ceil((octaves - threshold) / (2 * order + dim)).clip(0).astype(int)
    return counts


def united[T](comm: MPI.Intracomm, items: Iterable[T]) -> list[T]:
    """All ranks' items, in rank order. Collective."""
    return [item for part in comm.allgather(list(items)) for item in part]
