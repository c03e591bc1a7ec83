"""The grid section of a deck, carried out keyword by keyword."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from msfem_dolfinx.media.medium import join
from msfem_dolfinx.media.readers.eclipse.tokens import Place, Tokens
from msfem_dolfinx.media.readers.numbers import excerpt, parse_number
from msfem_dolfinx.media.readers.volume import check_loadable

PERMEABILITIES = ("PERMX", "PERMY", "PERMZ")
MAX_INCLUDE_DEPTH = 32
MAX_INCLUDES = 10_000

type Box = tuple[slice, ...]

# Arrays that the medium is made of, then others that it may be copied from or be changed by.
_ESSENTIAL = {*PERMEABILITIES, "DX", "DY", "DZ", "TOPS", "ACTNUM"}
_MULTIPLIERS = {"NTG", "MULTX", "MULTY", "MULTZ", "MULTX-", "MULTY-", "MULTZ-"}
_CELL_ARRAYS = _ESSENTIAL | _MULTIPLIERS | {"PORO", "PORV", "MULTPV"}
_TOP_LAYER_SUFFICES = {"DX", "DY", "DZ", "TOPS"}
_GEOMETRY = {"COORD", "ZCORN", "DXV", "DYV", "DZV", "DEPTHZ"}
_OPERATIONS: dict[str, Callable[[np.ndarray, float], np.ndarray]] = {
    "EQUALS": np.full_like,
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}
_OTHER_OPERATIONS = {
    *("OPERATE", "OPERATER", "EQUALREG", "ADDREG", "MULTIREG", "COPYREG", "COPYBOX", "REFLECT")
}
_LENGTH_UNITS = {"METRIC": "m", "FIELD": "ft", "LAB": "cm", "PVT-M": "m"}
_GRID_UNITS = {"METRES": "m", "METERS": "m", "FEET": "ft", "CM": "cm"}
_LATER_SECTIONS = {"PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE", "END"}
_NOT_APPLIED = {
    *("TRANX", "TRANY", "TRANZ", "MULTFLT", "MULTREGT", "NNC", "EDITNNC", "MINPV", "MINPVV"),
    "MINPORV",
}
_REFUSED = {
    **dict.fromkeys(("RADIAL", "SPIDER", "DR", "DRV", "PERMR"), "radial grids are not supported"),
    **dict.fromkeys(("CARFIN", "RADFIN", "RADFIN4"), "local grid refinement is not supported"),
    **dict.fromkeys(("GDFILE", "IMPORT"), "binary files are not read; export them as GRDECL"),
    **dict.fromkeys(("DUALPORO", "DUALPERM"), "dual-porosity models are not supported"),
    **dict.fromkeys(
        ("PERMXX", "PERMYY", "PERMZZ", "PERMXY", "PERMYZ", "PERMZX", "PERMXZ"),
        "full tensors are not read from decks; give them in a .npy file",
    ),
    **dict.fromkeys(("ADDZCORN", "EQLZCORN"), "edits of corner depths are not supported"),
}
_KNOWN = {
    *(*_CELL_ARRAYS, *_GEOMETRY, *_OPERATIONS, *_OTHER_OPERATIONS, *_LATER_SECTIONS),
    *("DIMENS", "SPECGRID", "GRID", "EDIT", "INCLUDE", "COPY", "BOX", "ENDBOX"),
}


class Deck:
    """The arrays of a deck and of the files it includes.

    Attributes:
        shape: Cells along I, J, K: from the deck, else the one given.
        arrays: Cell arrays as (K, J, I), NaN where unset; the other geometry keywords flat.
        places: Where each array was last set.
        ignored: Keywords that were passed over.
    """

    def __init__(self, path: Path, shape: tuple[int, ...] | None) -> None:
        self.shape = shape
        self.length_unit: str | None = None
        self.arrays: dict[str, np.ndarray] = {}
        self.places: dict[str, Place] = {}
        self.ignored: dict[str, Place] = {}
        self._folder = path.parent
        self._aliases: dict[str, str] = {}
        self._box: Box | None = None
        self._lost: list[Place] = []
        self._includes = 0
        self._finished = False
        self._read(path, ())

    def not_applied(self) -> list[Place]:
        """Keywords that would change the flow in a reservoir simulator."""
        changing = [
            self.places[name]
            for name in sorted(_MULTIPLIERS & set(self.arrays))
            if (np.nan_to_num(self.arrays[name], nan=1) != 1).any()
        ]
        ignored = [place for name, place in self.ignored.items() if name in _NOT_APPLIED]
        return changing + self._lost + ignored

    def _read(self, path: Path, parents: tuple[Path, ...]) -> None:
        tokens = Tokens(path, _KNOWN)
        for keyword in tokens.keywords():
            if keyword in ("SKIP", "SKIP100"):
                tokens.skip_to("ENDSKIP")
            elif keyword == "INCLUDE":
                self._include(tokens, (*parents, path.resolve()))
            elif keyword in _LATER_SECTIONS:
                self._finished = True
            elif keyword != "ENDINC":
                self._apply(keyword, tokens)
            if self._finished or keyword == "ENDINC":
                return

    def _apply(self, keyword: str, tokens: Tokens) -> None:
        if keyword in _REFUSED:
            raise tokens.place.error(_REFUSED[keyword])
        if keyword in ("DIMENS", "SPECGRID"):
            self._set_shape(tokens.place, tokens.items())
        elif keyword in _CELL_ARRAYS:
            self._read_cells(keyword, tokens)
        elif keyword in _GEOMETRY:
            self._read_geometry(keyword, tokens)
        elif keyword in _OPERATIONS or keyword == "COPY":
            self._operate(keyword, tokens)
        elif keyword in _OTHER_OPERATIONS:
            self._refuse_if_essential(keyword, tokens)
        elif keyword == "BOX":
            self._box = self._parse_box(tokens.place, tokens.items(), self._whole(tokens.place))
        elif keyword in ("ENDBOX", "EDIT"):
            self._box = None
        elif keyword in _LENGTH_UNITS:
            self.length_unit = _LENGTH_UNITS[keyword]
        elif keyword in ("GRIDUNIT", "FILEUNIT"):
            unit = (next(iter(tokens.items()), None) or "METRES").upper()
            if keyword == "GRIDUNIT" or self.length_unit is None:
                self.length_unit = (_GRID_UNITS | _LENGTH_UNITS).get(unit, unit)
        elif keyword == "PATHS":
            self._aliases |= {str(items[0]): str(items[-1]) for items in tokens.records()}
        elif keyword == "TITLE":
            tokens.skip_title()
        elif keyword.startswith("RPT") or keyword == "MAPUNITS":
            tokens.skip_record()  # These hold words that would pass for keywords.
        elif keyword not in ("RUNSPEC", "GRID", "ECHO", "NOECHO"):
            self.ignored.setdefault(keyword, tokens.place)

    def _include(self, tokens: Tokens, parents: tuple[Path, ...]) -> None:
        name = tokens.file_name()
        for alias in sorted(self._aliases, key=len, reverse=True):
            name = name.replace(f"${alias}", self._aliases[alias])
        # Eclipse looks beside the main deck, even from a file that is itself included.
        candidates = [folder / name for folder in (self._folder, tokens.path.parent)]
        path = next((path for path in candidates if path.is_file()), None)
        if path is None:
            raise tokens.place.error(f"no such file: {candidates[0]}")
        if path.resolve() in parents:
            raise tokens.place.error(f"{name} includes itself")
        self._includes += 1
        if len(parents) > MAX_INCLUDE_DEPTH or self._includes > MAX_INCLUDES:
            raise tokens.place.error(
                f"past the limit of {MAX_INCLUDES:,} included files, {MAX_INCLUDE_DEPTH} deep"
            )
        self._read(path, parents)

    def _set_shape(self, place: Place, items: list[str | None]) -> None:
        shape = tuple(_integer(place, item) for item in items[:3])
        if len(shape) < 3 or min(shape) < 1:
            raise place.error("needs three positive cell counts")
        if len(items) > 4 and (items[4] or "F").upper().startswith("T"):
            raise place.error(_REFUSED["RADIAL"])
        if self.shape not in (None, shape):
            source = self.places.get("DIMENS", "`shape`")
            raise place.error(f"has {join(shape)} cells, but {source} says {join(self.shape)}")
        self.shape, self.places["DIMENS"] = shape, place
        self._whole(place)

    def _whole(self, place: Place) -> Box:
        if self.shape is None:
            raise place.error(
                "no DIMENS or SPECGRID comes before it. Read a deck that INCLUDEs the grid and "
                "then this file, or give `shape` and `spacing`"
            )
        check_loadable(place, 8 * math.prod(self.shape))
        return tuple(slice(0, n) for n in reversed(self.shape))

    def _cells(self, name: str, place: Place) -> np.ndarray:
        if name not in self.arrays:
            unset = 1.0 if name == "ACTNUM" or name in _MULTIPLIERS else np.nan
            self.arrays[name] = np.full([part.stop for part in self._whole(place)], unset)
        self.places[name] = place
        return self.arrays[name]

    def _read_cells(self, name: str, tokens: Tokens) -> None:
        place = tokens.place
        cells = self._cells(name, place)[self._box or self._whole(place)]
        values = tokens.numbers(cells.size)
        layers, odd = divmod(len(values), cells[0].size)
        if len(values) != cells.size and (odd or not layers or name not in _TOP_LAYER_SUFFICES):
            raise place.error(
                f"has {len(values):,} values, but the {'BOX' if self._box else 'grid'} of "
                f"{join(cells.shape[::-1])} cells needs {cells.size:,}"
            )
        values = values.reshape(cells[:layers].shape)
        np.copyto(cells[:layers], values, where=~np.isnan(values))

    def _read_geometry(self, name: str, tokens: Tokens) -> None:
        place = tokens.place
        nz, ny, nx = (part.stop for part in self._whole(place))
        pillars = (nx + 1) * (ny + 1)
        needed = {"COORD": 6 * pillars, "ZCORN": 8 * nx * ny * nz, "DEPTHZ": pillars}
        count = (needed | {"DXV": nx, "DYV": ny, "DZV": nz})[name]
        values = tokens.numbers(count)
        if len(values) != count:
            raise place.error(
                f"has {len(values):,} values, but {nx} x {ny} x {nz} cells need {count:,}"
            )
        if not np.isfinite(values).all():
            raise place.error(f"value {np.isfinite(values).argmin() + 1} is missing or infinite")
        self.arrays[name], self.places[name] = values, place

    def _operate(self, keyword: str, tokens: Tokens) -> None:
        current = previous = self._box or self._whole(tokens.place)
        for items in tokens.records():
            place = tokens.place
            if len(items) < 2 or items[0] is None or items[1] is None:
                raise place.error("a record needs an array and a value, or two arrays")
            box = self._parse_box(place, items[2:], previous)
            if any(items[2:]) and box != self._parse_box(place, items[2:], current):
                raise place.error("simulators differ on a box given in part; give all six limits")
            previous = box
            source, target = items[0].upper(), items[keyword == "COPY"]
            target = str(target).upper()
            if target not in _CELL_ARRAYS:
                if target.startswith("PERM") or target in _GEOMETRY:
                    raise place.error(f"cannot be applied to {target}")
                self.ignored.setdefault(target, Place(place.path, place.line, target))
            elif keyword == "COPY" and source in _CELL_ARRAYS & set(self.arrays):
                self._cells(target, place)[box] = self.arrays[source][box]
            elif keyword != "COPY" and (keyword == "EQUALS" or self._has_values(target)):
                if (value := parse_number(items[1])) is None or not math.isfinite(value):
                    raise place.error(f"{excerpt(items[1])} is not a number")
                cells = self._cells(target, place)
                with np.errstate(all="ignore"):
                    cells[box] = _OPERATIONS[keyword](cells[box], value)
            elif target in _ESSENTIAL:
                raise place.error(f"{source} has not been set, or is not an array that is read")
            else:
                self._forget(target)

    def _has_values(self, name: str) -> bool:
        return name in self.arrays or name in _MULTIPLIERS or name == "ACTNUM"

    def _forget(self, name: str) -> None:
        """Drop an array that was changed in an unknown way, so that nothing is copied from it."""
        self.arrays.pop(name, None)
        if place := self.places.pop(name, None):
            self._lost.append(Place(place.path, place.line, name))

    def _refuse_if_essential(self, keyword: str, tokens: Tokens) -> None:
        if keyword == "REFLECT":
            raise tokens.place.error("is not supported")
        for items in tokens.records():
            target = str(items[keyword == "COPYREG" and len(items) > 1]).upper()
            if target in _ESSENTIAL:
                raise tokens.place.error(
                    f"changes {target} and is not supported; use {', '.join(_OPERATIONS)} or COPY"
                )
            self._forget(target)

    def _parse_box(self, place: Place, items: list[str | None], default: Box) -> Box:
        if len(items) > 6:
            raise place.error("a box has six limits; is a slash missing?")
        items = items + [None] * (6 - len(items))
        box = []
        for axis, (whole, usual) in enumerate(zip(self._whole(place), default, strict=True)):
            first, last = items[4 - 2 * axis : 6 - 2 * axis]
            start = usual.start if first is None else _integer(place, first) - 1
            stop = usual.stop if last is None else _integer(place, last)
            if not 0 <= start < stop <= whole.stop:
                raise place.error(
                    f"{'KJI'[axis]} from {start + 1} to {stop} is not within 1 to {whole.stop}"
                )
            box.append(slice(start, stop))
        return tuple(box)


def _integer(place: Place, item: str | None) -> int:
    value = parse_number(item or "")
    if value is None or not value.is_integer():
        raise place.error(f"{excerpt(item or '1*')} is not a whole number")
    return int(value)


def first_cell(mask: np.ndarray) -> str:
    """The first marked cell of a (K, J, I) mask, counted from 1 as in a deck."""
    index = np.unravel_index(mask.argmax(), mask.shape)
    return f"I, J, K = {join([int(n) + 1 for n in index[::-1]], ', ')}"
