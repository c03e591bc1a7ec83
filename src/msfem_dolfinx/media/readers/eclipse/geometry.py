"""The face coordinates of a deck's grid, which must be Cartesian."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from msfem_dolfinx.media.medium import join

if TYPE_CHECKING:
    from msfem_dolfinx.media.readers.eclipse.deck import Deck

# Decks hold six or seven digits. More than a small part of a cell is never taken for rounding.
_ROUNDING = 2e-6
_PART_OF_CELL = 1e-2
_ONLY = "only Cartesian grids with flat, level layers can be read"


def grid_faces(deck: Deck) -> tuple[np.ndarray, ...] | None:
    """Faces from 0 along I, J and K, or None if the deck has no geometry."""
    if deck.shape and {"COORD", "ZCORN"} & set(deck.arrays):
        return _corner_point(deck, deck.shape)
    given = [name for name in ("DX", "DXV", "DY", "DYV", "DZ", "DZV") if name in deck.arrays]
    sizes = [_cell_sizes(deck, axis) for axis in range(3)]
    _check_tops(deck, sizes[2])
    if not given:
        return None
    faces = []
    for letter, size in zip("XYZ", sizes, strict=True):
        if size is None:
            raise deck.places[given[0]].error(f"the deck has no D{letter} or D{letter}V")
        faces.append(np.concatenate([[0.0], np.cumsum(size)]))
    return tuple(faces)


def first_cell(mask: np.ndarray) -> str:
    """The first marked cell of a (K, J, I) mask, counted from 1 as in a deck."""
    index = np.unravel_index(mask.argmax(), mask.shape)
    return f"I, J, K = {join([int(n) + 1 for n in index[::-1]], ', ')}"


def _cell_sizes(deck: Deck, axis: int) -> np.ndarray | None:
    name = "D" + "XYZ"[axis]
    if name + "V" in deck.arrays:
        name, sizes = name + "V", deck.arrays[name + "V"]
    elif name in deck.arrays:
        cells = deck.arrays[name]
        for above, layer in pairwise(cells):
            np.copyto(layer, above, where=np.isnan(layer))
        if not np.isfinite(cells).all():
            raise deck.places[name].error(f"has no value at {first_cell(~np.isfinite(cells))}")
        line = cells[tuple(slice(None) if k == 2 - axis else slice(1) for k in range(3))]
        differs = np.abs(cells - line) > _ROUNDING * np.abs(line)
        if differs.any():
            cause = f"differs between cells of equal {'IJK'[axis]}, first at {first_cell(differs)}"
            raise deck.places[name].error(f"{cause}; {_ONLY}")
        sizes = line.ravel()
    else:
        return None
    if sizes.min() <= 0:
        raise deck.places[name].error(f"is not positive at {'IJK'[axis]} = {sizes.argmin() + 1}")
    return sizes


def _check_tops(deck: Deck, thickness: np.ndarray | None) -> None:
    for name in {"TOPS", "DEPTHZ"} & set(deck.arrays):
        tops = deck.arrays[name] if name == "TOPS" else deck.arrays[name][None]
        expected = np.nan
        for k, layer in enumerate(tops):
            if len(depths := layer[~np.isnan(layer)]):
                tolerance = _tolerance(depths, np.inf if thickness is None else thickness.min())
                _check_level(deck, name, f"the top of layer {k + 1}", depths, expected, tolerance)
                expected = depths[0]
            expected += np.nan if thickness is None else thickness[k]


def _check_level(
    deck: Deck, name: str, side: str, depths: np.ndarray, above: float, tolerance: float
) -> None:
    """`above` is where the layer above ends, or NaN."""
    if np.ptp(depths) > tolerance:
        span = f"{side} lies at depths from {depths.min():.7g} to {depths.max():.7g}"
        raise deck.places[name].error(f"{span}, so the grid dips or is faulted; {_ONLY}")
    if abs(depths.flat[0] - above) > tolerance:
        gap = f"at {depths.flat[0]:.7g}, does not touch the layer above, which ends at {above:.7g}"
        raise deck.places[name].error(f"{side}, {gap}")


def _corner_point(deck: Deck, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    for name, other in (("COORD", "ZCORN"), ("ZCORN", "COORD")):
        if other not in deck.arrays:
            raise deck.places[name].error(f"the deck has no {other}")
    nx, ny, nz = shape
    pillars = deck.arrays["COORD"].reshape(ny + 1, nx + 1, 2, 3)
    faces = []
    for axis, line in enumerate([pillars[:1, :, :1, 0], pillars[:, :1, :1, 1]]):
        coordinates = pillars[..., axis]
        tolerance = _tolerance(coordinates, np.abs(np.diff(line.ravel())).min())
        leaning = np.abs(coordinates[..., 1:] - coordinates[..., :1]) > tolerance
        astray = np.abs(coordinates - line) > tolerance
        for wrong, cause in (
            (leaning, "is not vertical"),
            (astray, "is out of line: the grid is rotated or distorted"),
        ):
            if wrong.any():
                j, i, _ = np.unravel_index(wrong.argmax(), wrong.shape)
                raise deck.places["COORD"].error(f"pillar I, J = {i + 1}, {j + 1} {cause}; {_ONLY}")
        faces.append(_from_zero(deck, "COORD", axis, line.ravel(), tolerance))

    planes = deck.arrays["ZCORN"].reshape(2 * nz, ny, 2, nx, 2)
    levels = planes[:, 0, 0, 0, 0]
    tolerance = _tolerance(planes, np.abs(levels[1::2] - levels[::2]).min())
    for k, plane in enumerate(planes):
        side = f"the {('top', 'bottom')[k % 2]} of layer {k // 2 + 1}"
        above = levels[k - 1] if k and k % 2 == 0 else np.nan
        _check_level(deck, "ZCORN", side, plane, above, tolerance)
    return (*faces, _from_zero(deck, "ZCORN", 2, np.append(levels[::2], levels[-1]), tolerance))


def _tolerance(coordinates: np.ndarray, cell: float) -> float:
    return float(min(_ROUNDING * np.abs(coordinates).max(), _PART_OF_CELL * cell))


def _from_zero(deck: Deck, name: str, axis: int, line: np.ndarray, tolerance: float) -> np.ndarray:
    """Distances from the first face, made even where only rounding tells the cells apart."""
    faces = (line - line[0]) * np.sign(line[-1] - line[0])
    if (sizes := np.diff(faces)).min() <= 0:
        raise deck.places[name].error(f"{'IJK'[axis]} = {sizes.argmin() + 1} is flat or inside out")
    extent = float(f"{faces[-1]:.6g}")
    extent = extent if np.float32(extent) == np.float32(faces[-1]) else faces[-1]
    even = np.linspace(0, extent, len(faces))
    # Far from the origin the tolerance is wide, and small real differences must survive it.
    return even if np.abs(faces - even).max() <= min(tolerance, _ROUNDING * extent) else faces
