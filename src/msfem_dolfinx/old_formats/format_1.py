"""Records of format version 1, in a store's arrays or in a journal, as those of today.

Arrays may have a leading axis of elements or not. Version 1 could count rounding as error in its
bubbles, so the records get allowances for that. They change no digit that matters unless the
contrast within an element exceeds about 1e4, or the energies of its loads are 1e30 apart.
"""

from __future__ import annotations

from typing import Any

import numpy as np

RENAMED_FIELDS = {"probe": "bubbles", "reserve": "surplus"}
_EPSILON = np.finfo(np.float64).eps


def migrate(kind: str, members: dict[str, Any]) -> dict[str, Any]:
    """The members of a dataclass, by its tag. Those of a later version pass unchanged."""
    members = {RENAMED_FIELDS.get(name, name): value for name, value in members.items()}
    if kind == "Record":
        members.pop("across", None)
    if kind == "Reduced" and "porous" not in members:  # every element was one piece
        from msfem_dolfinx.offline.reduce.records import Quadratic  # which imports this module

        pieces = {name: members[name][..., None, :] for name in ("net", "supply")}
        closed = members["closed"]
        members |= pieces | {"closed": closed[..., None], "porous": np.zeros_like(closed)}
        return members | {"margin": Quadratic.zero(members.get("basis") or members["enriched"])}
    if kind == "DataBounds" and "doubt" in members:
        return _data_bounds(**members)
    if kind == "Quadratic" and "noise" not in members:
        return _quadratic(**members)
    return members


def _data_bounds(
    doubt: np.ndarray, mismatch_doubt: np.ndarray, **kept: np.ndarray
) -> dict[str, Any]:
    """Its f and g are polynomials: a load that needs quadrature now has another cache key."""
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


def _quadratic(modes: np.ndarray, loads: np.ndarray) -> dict[str, Any]:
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


def element_constants(
    diameters: np.ndarray, least: np.ndarray, shares: np.ndarray | None = None
) -> np.ndarray:
    """The larger Poincare constants of its queries, which keep their answers.

    With `shares`, a side's measure over its element's, they are the trace constants.
    """
    unit = 1 / np.pi**2 if shares is None else shares * (1 / np.pi**2 + 2 / np.pi)
    return unit * diameters**2 / least
