"""Cartesian Eclipse decks and GRDECL files."""

from __future__ import annotations

from difflib import get_close_matches

import numpy as np

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.readers.eclipse.deck import PERMEABILITIES, Deck, first_cell
from msfem_dolfinx.media.readers.eclipse.geometry import grid_faces
from msfem_dolfinx.media.readers.volume import COMPONENT, NoData, Volume


def read_eclipse(spec: FileCoefficient, box_dim: int | None) -> Volume:
    path = spec.file
    if spec.shape is not None and len(spec.shape) != 3:
        raise InputError(f"{path}: the `shape` of a deck has three counts, along I, J and K")
    if spec.order not in (None, "zyx"):
        raise InputError(f"{path}: decks always have `order: zyx`")
    deck = Deck(path, spec.shape)
    faces = None if deck.shape is None else grid_faces(deck, deck.shape)
    if "PERMX" not in deck.arrays:
        raise InputError(
            f"{path}: has no PERMX. If the permeability is in another file, read a deck that "
            "INCLUDEs the grid and then that file"
        )
    inactive, causes = _inactive(deck)
    if spec.nodata is False:
        inactive[...] = False
    values, warnings = _permeability(deck, inactive)
    words = f"are inactive cells, where {' or '.join(causes)} is 0"
    warnings += [
        f"{place}: is not applied; the medium is the permeability alone."
        for place in deck.not_applied()
    ]
    notes = ["x, y, z run along I, J, K from the corner of the first cell; z is the depth"]
    if deck.ignored:
        notes.append(f"keywords passed over: {', '.join(list(deck.ignored)[:40])}")
    lengths = f"lengths in {deck.length_unit}" if deck.length_unit else "length unit not stated"
    return Volume(
        values,
        COMPONENT * (values.ndim - 3) + "zyx",
        "Eclipse deck",
        sizes=faces,
        nodata=NoData((np.nan,), words=words) if inactive.any() else None,
        units=f"{lengths}, values in mD",
        notes=tuple(notes),
        warnings=tuple(warnings),
    )


def _inactive(deck: Deck) -> tuple[np.ndarray, list[str]]:
    """(K, J, I) whether a simulator leaves the cell out, and the keywords that say so."""
    inactive, causes = np.zeros(deck.arrays["PERMX"].shape, dtype=bool), []
    pore_volume = deck.arrays.get("PORV", np.nan)
    for name in ("ACTNUM", "PORV", "PORO", "NTG", "MULTPV"):
        zero = np.equal(deck.arrays.get(name, 1), 0)
        if name in ("PORO", "NTG"):  # PORV replaces the volume that follows from these
            zero = zero & np.isnan(pore_volume)
        if (zero & ~inactive).any():
            inactive |= zero
            causes.append(name)
    return inactive, causes


def _permeability(deck: Deck, inactive: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """(K, J, I) values if they are isotropic, else (3, K, J, I); and what was assumed.

    Inactive cells get NaN, whatever they held.
    """
    absent = [name for name in PERMEABILITIES if name not in deck.arrays]
    for name in PERMEABILITIES:
        if name in absent:
            for slip in get_close_matches(name, list(deck.ignored), n=1, cutoff=0.8):
                raise deck.ignored[slip].error(f"is not a known keyword; did you mean {name}?")
        elif (unset := np.isnan(deck.arrays[name]) & ~inactive).any():
            raise deck.places[name].error(
                f"{name} has no value in {unset.sum():,} of {unset.size:,} cells, first "
                f"{first_cell(unset)}"
            )
        else:
            deck.arrays[name][inactive] = np.nan
    along_x = deck.arrays["PERMX"]
    components = [deck.arrays.get(name, along_x) for name in PERMEABILITIES]
    isotropic = all(np.array_equal(component, along_x, equal_nan=True) for component in components)
    warning = f"{deck.places['PERMX'].path}: with no {' or '.join(absent)}, PERMX is used instead."
    return along_x if isotropic else np.stack(components), [warning] if absent else []
