"""Estimates of the length on which a coefficient varies. They choose grids, never bounds."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np

_LINES = 24
_SAMPLES = 2048
_RESOLVED = 16
_ZOOMS = 4
_PROMINENCE = 0.05


def shortest_wavelength(signal: Callable[[np.ndarray], np.ndarray], box: np.ndarray) -> float:
    """From seeded lines along the axes. `signal` maps (n, d) points to (n, k), or to NaN."""
    random = np.random.default_rng(0)
    extent = box[1] - box[0]
    estimates = [float(extent.max())]
    for axis, length in enumerate(extent):
        count = _LINES // len(extent)
        # Strata put a line through every part of the box; jitter stops fast waves from aliasing.
        strata = random.permuted(np.tile(np.arange(count), (len(extent), 1)), axis=1).T
        starts = box[0] + extent * (strata + random.random(strata.shape)) / count
        starts[:, axis] = box[0, axis]
        window = length
        for _ in range(_ZOOMS):
            steps = window * (np.arange(_SAMPLES) + random.random(_SAMPLES)) / _SAMPLES
            points = np.repeat(starts[:, None], _SAMPLES, axis=1)
            points[:, :, axis] += steps
            values = signal(points.reshape(-1, len(extent))).reshape(len(starts), _SAMPLES, -1)
            found, line, centre = _along_lines(steps, values)
            if found > _RESOLVED * window / _SAMPLES:
                break
            window, start = window / _RESOLVED, starts[line, axis] + centre
            starts = starts[[line]]
            starts[:, axis] = np.clip(start - window / 2, box[0, axis], box[1, axis] - window)
            estimates.append(_RESOLVED**2 * window / _SAMPLES)
        estimates.append(found)
    return float(min(estimates))


def _along_lines(steps: np.ndarray, values: np.ndarray) -> tuple[float, int, float]:
    """The shortest wave in (lines, samples, k) values: its length, its line and its position."""
    shortest, bumps = (np.inf, 0, 0.0), []
    for component in np.moveaxis(values, 2, 0):
        known = np.isfinite(component)
        if not known.any() or (spread := np.ptp(component[known])) < 1e-9:
            continue
        for line, (samples, valid) in enumerate(zip(component, known, strict=True)):
            fronts = _fronts(steps[valid], samples[valid], _PROMINENCE * spread)
            if len(fronts) > 2:
                k = (fronts[2:] - fronts[:-2]).argmin()
                shortest = min(shortest, (fronts[k + 2] - fronts[k], line, fronts[k + 1]))
                if shortest[0] <= _RESOLVED * steps[-1] / _SAMPLES:
                    return shortest
            elif len(fronts) == 2:
                bumps.append((2 * (fronts[1] - fronts[0]), line, fronts.mean()))
    # A line may only graze an inclusion, so the narrowest crossing says little.
    return min(shortest, sorted(bumps)[len(bumps) // 2]) if bumps else shortest


def _fronts(steps: np.ndarray, samples: np.ndarray, prominence: float) -> np.ndarray:
    """Where the samples are half way through each rise or fall larger than `prominence`."""
    if len(samples) < 2:
        return np.empty(0)
    slopes = np.sign(np.diff(samples))
    turns = [*(np.flatnonzero(slopes[1:] != slopes[:-1]) + 1).tolist(), len(samples) - 1]
    levels = samples.tolist()
    extrema, low, high, rising = [], 0, 0, None
    for k in turns:
        low = k if levels[k] < levels[low] else low
        high = k if levels[k] > levels[high] else high
        if rising is not True and levels[k] - levels[low] > prominence:
            extrema.append(low)
            rising, high = True, k
        elif rising is not False and levels[high] - levels[k] > prominence:
            extrema.append(high)
            rising, low = False, k
    extrema.append(high if rising else low)
    fronts = []
    for start, stop in pairwise(extrema):
        middle = (levels[start] + levels[stop]) / 2
        above = samples[start : stop + 1] > middle
        k = start + int((above != above[0]).argmax())
        share = (middle - levels[k - 1]) / (levels[k] - levels[k - 1])
        fronts.append(steps[k - 1] + share * (steps[k] - steps[k - 1]))
    # The ends of the line cut the outer two short, which moves their middles.
    return np.array(fronts[1:-1] if len(fronts) > 4 else fronts)


def correlation_length(values: np.ndarray, spacing: np.ndarray) -> float | None:
    """The shortest distance along an axis over which a block's autocorrelation falls to 1/e.

    It is at least one voxel, and None for a constant block.
    """
    lengths = []
    variance = values.var()
    for axis, size in enumerate(spacing):
        lines = np.moveaxis(values, axis, 0)
        if not np.ptp(lines, axis=0).any():
            continue
        lag = 1
        while lag < len(lines):
            if np.mean((lines[lag:] - lines[:-lag]) ** 2) >= 2 * variance * (1 - 1 / np.e):
                break
            lag += 1 + lag // 4
        lengths.append(min(lag, len(lines)) * size)
    return float(min(lengths)) if lengths else None
