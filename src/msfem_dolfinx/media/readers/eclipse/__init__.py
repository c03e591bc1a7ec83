"""Cartesian Eclipse decks and GRDECL files.

The tests check this reader against OPM's parser, which would not do in its place. That ends the
process at a missing INCLUDE, drops data on a keyword's line, reads `2*` as zeros and `7,25` as two
values, and refuses Petrel's exports and their own properties.
"""

from difflib import get_close_matches

import numpy as np

from msfem_dolfinx.media.readers.eclipse.deck import PERMEABILITIES, Deck
from msfem_dolfinx.media.readers.eclipse.geometry import first_cell, grid_faces
from msfem_dolfinx.media.readers.reading import Reading
from msfem_dolfinx.media.readers.volume import COMPONENT, NoData, Volume


def read_eclipse(reading: Reading) -> Volume:
    spec = reading.spec
    if spec.shape is not None and len(spec.shape) != 3:
        raise reading.error("the `shape` of a deck has three counts, along I, J and K")
    if reading.spec.order not in (None, "zyx"):
        raise reading.error("decks always have `order: zyx`")
    deck = Deck(reading)
    faces = grid_faces(deck)
    if "PERMX" not in deck.arrays:
        raise reading.error("has no PERMX; read a deck that INCLUDEs the grid and then its file")
    for name in ("ACTNUM", "PORV", "PORO", "NTG", "MULTPV", "MINPV", "MINPORV", "MINPVV"):
        if name in deck.arrays and reading.ignores(name):
            del deck.arrays[name]
    inactive, causes = _inactive(deck, faces)
    net = np.where(inactive, 1, deck.arrays.get("NTG", 1))
    inactive &= reading.spec.nodata is not False
    x, y, z = _permeabilities(deck, inactive)
    reading.notes.append("x, y, z run along I, J, K from the first cell's corner; z is the depth")
    if (net != 1).any():
        if reading.spec.phases or spec.transform:
            deck.pass_over("NTG", "would scale the stored values before `phases` or `transform`")
        x, y = net * x, net * y  # as in a simulator, where it thins the cells' side faces
        reading.notes.append("NTG multiplies PERMX and PERMY")
    is_scalar = np.array_equal(x, y, equal_nan=True) and np.array_equal(x, z, equal_nan=True)
    if deck.ignored:
        reading.notes.append(f"keywords passed over: {', '.join(list(deck.ignored)[:40])}")
    lengths = f"lengths in {deck.length_unit}" if deck.length_unit else "length unit not stated"
    if absent := " or ".join(name for name in PERMEABILITIES if name not in deck.arrays):
        reading.warn(f"with no {absent}, PERMX is used instead")
    words = f"are inactive cells, where {' or '.join(causes)}"
    return Volume(
        x if is_scalar else np.stack([x, y, z]),
        "zyx" if is_scalar else COMPONENT + "zyx",
        "Eclipse deck",
        sizes=faces,
        nodata=NoData((np.nan,), words=words) if inactive.any() else None,
        units=f"{lengths}, values in mD",
    )


def _inactive(deck: Deck, faces: tuple[np.ndarray, ...] | None) -> tuple[np.ndarray, list[str]]:
    """(K, J, I) whether a simulator leaves the cell out, and why."""
    pores = deck.pore_volumes() * deck.arrays.get("MULTPV", 1)
    off = np.equal(deck.arrays.get("ACTNUM", 1), 0)
    causes = {"ACTNUM is 0": off, "the pore volume is 0": (pores == 0) & ~off}
    inactive, small = off | (pores == 0), np.zeros(pores.shape, dtype=bool)
    is_known = ("PORV" in deck.arrays or (faces and "PORO" in deck.arrays)) and not deck.uncertain
    for name in sorted({"MINPV", "MINPORV", "MINPVV"} & set(deck.arrays)):
        if not is_known:
            deck.pass_over(name, "needs the pore volumes, which are not known")
        small |= (pores < deck.arrays[name]) & ~inactive
        causes[f"the pore volume is below {name}"] = small
    if "PINCH" in deck.arrays and faces:
        is_thin = np.diff(faces[2]) <= deck.arrays["PINCH"]
        if small[1:-1].any() or inactive[1:-1][is_thin[1:-1]].any():
            deck.pass_over("PINCH", "connects cells across inactive ones")
    return inactive | small, [cause for cause, cells in causes.items() if cells.any()]


def _permeabilities(deck: Deck, inactive: np.ndarray) -> list[np.ndarray]:
    """(K, J, I) values along x, y and z. Inactive cells get NaN, whatever they held."""
    for name in PERMEABILITIES:
        if name not in deck.arrays:
            for slip in get_close_matches(name, list(deck.ignored), n=1, cutoff=0.8):
                raise deck.ignored[slip].error(f"is not a known keyword; did you mean {name}?")
        elif (unset := np.isnan(deck.arrays[name]) & ~inactive).any():
            cells = f"{unset.sum():,} of {unset.size:,} cells, first {first_cell(unset)}"
            raise deck.places[name].error(f"{name} has no value in {cells}")
        else:
            deck.arrays[name][inactive] = np.nan
    return [deck.arrays.get(name, deck.arrays["PERMX"]) for name in PERMEABILITIES]
