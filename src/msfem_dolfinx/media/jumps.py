"""Where a coefficient jumps, as seen along sample lines. This chooses grids, never bounds."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

_LINES, _SAMPLES = 32, 512
_BISECTIONS = 40
_LEAST_JUMP = 0.05  # in log A; a smaller one costs the fine space too little to matter


def find_jumps(signal: Callable[[np.ndarray], np.ndarray], box: np.ndarray) -> list[np.ndarray]:
    """For each axis, the coordinates at which seeded lines along it meet a jump.

    `signal` maps (n, d) points to (n, k). A jump is a change that outlasts bisection.
    """
    random, found = np.random.default_rng(0), []
    for axis, (low, high) in enumerate(box.T):
        lines = np.repeat(
            random.uniform(box[0], box[1], (_LINES, 1, box.shape[1])), _SAMPLES, axis=1
        )
        steps = np.arange(_SAMPLES) + random.random((_LINES, _SAMPLES))
        lines[:, :, axis] = low + (high - low) * steps / _SAMPLES
        ends = np.array([lines[:, :-1], lines[:, 1:]]).reshape(2, -1, box.shape[1])
        values = np.array([signal(end) for end in ends])
        with np.errstate(invalid="ignore"):
            for _ in range(_BISECTIONS):
                large = np.abs(values[1] - values[0]).max(axis=1) > _LEAST_JUMP
                ends, values = ends[:, large], values[:, large]
                if not large.any():
                    break
                middle = ends.mean(axis=0)
                between = signal(middle)
                nearer = np.abs(values - between).max(axis=2).argmin(axis=0), range(len(middle))
                ends[nearer], values[nearer] = middle, between
        found.append(ends[0, :, axis])
    return found
