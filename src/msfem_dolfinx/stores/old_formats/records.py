"""The stacked records of format version 1, as those of today.

Version 1 could count rounding as error in its bubbles, so the records get allowances for that.
They change no digit that matters unless the contrast within an element exceeds about 1e4, or the
energies of its loads are 1e30 apart.
"""

from __future__ import annotations

import numpy as np

from msfem_dolfinx.stores.pieces import Arrays

_NEW_NAMES = {"probe": "bubbles", "reserve": "surplus"}
_EPSILON = np.finfo(np.float64).eps


def renamed(members: Arrays) -> Arrays:
    """The fields of a dataclass, and of those within it, under their present names."""
    return {
        _NEW_NAMES.get(name, name): renamed(member) if isinstance(member, dict) else member
        for name, member in members.items()
    }


def migrate_records(arrays: Arrays) -> Arrays:
    records = renamed(arrays)
    old = records["reduced"]
    solution = old.get("basis") or old["enriched"]
    no_rows = (np.zeros_like(solution[name][:, None]) for name in ("noise", "load_noise"))
    records["reduced"] = old | {
        # Every element was one piece.
        **{name: old[name][:, None] for name in ("net", "supply", "closed")},
        "porous": np.zeros_like(old["closed"]),
        "data": _data_bounds(**old["data"]),
        "margin": _quadratic(*no_rows),
        **{name: _quadratic(**old[name]) for name in ("bubbles", "gap") if name in old},
    }
    return records


def _data_bounds(doubt: np.ndarray, mismatch_doubt: np.ndarray, **kept: np.ndarray) -> Arrays:
    """Its f and g are polynomials, so their quadrature has no error."""
    unsettled, sizes = np.moveaxis(np.minimum(doubt, 1e250), -2, 0)
    unlifted, (least, most) = np.sqrt(mismatch_doubt), np.moveaxis(kept["eigenvalues"], -1, 0)
    # The bubbles' solve errs by about epsilon times the contrast for each of up to 1e4 nodes. The
    # lower bound has always taken off the root of epsilon.
    excess = np.maximum(1e4 * _EPSILON * most / least - np.sqrt(_EPSILON), 0)
    return kept | {
        "unlifted": unlifted,
        "load_error": np.zeros_like(unlifted),
        "work_error": unlifted,
        "excess": np.asarray(excess),
        "unsettled": unsettled,
        "sizes": sizes,
    }


def _quadratic(modes: np.ndarray, loads: np.ndarray) -> Arrays:
    """Its factorisation scaled no column by less than 1e-30 of the largest energy.

    Each thus has the rounding of so large a column: epsilon for each of up to 100 columns, whose
    terms are up to 100 times their energy.
    """
    largest = (np.concatenate([modes, loads], axis=-1) ** 2).sum(axis=-2).max(axis=-1)
    noise = 1e4 * _EPSILON * 1e-30 * largest[..., None]
    return {
        "modes": modes,
        "loads": loads,
        "noise": noise * np.ones(modes.shape[-1]),
        "load_noise": noise * np.ones(loads.shape[-1]),
        "excess": np.zeros(modes.shape[:-2]),
    }
