"""The grid section of a deck, carried out keyword by keyword."""

import math
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from msfem_dolfinx.media.medium import join
from msfem_dolfinx.media.readers.axes import metres
from msfem_dolfinx.media.readers.eclipse.geometry import grid_faces
from msfem_dolfinx.media.readers.eclipse.tokens import Place, Tokens
from msfem_dolfinx.media.readers.numbers import parse_number
from msfem_dolfinx.media.readers.reading import Reading
from msfem_dolfinx.media.readers.volume import check_loadable

PERMEABILITIES = ("PERMX", "PERMY", "PERMZ")
MAX_DEPTH = 32
MAX_INCLUDES = 10_000

type Box = tuple[slice, ...]

_FACE_MULTIPLIERS = ("MULTX", "MULTY", "MULTZ", "MULTX-", "MULTY-", "MULTZ-")
_ONE_BY_DEFAULT = {"ACTNUM", "NTG", "MULTPV", *_FACE_MULTIPLIERS}
_PORE_ARRAYS = {"PORO", "PORV", "MULTPV"}
_SIZES = {"DX", "DY", "DZ", "TOPS"}  # for which the top layer suffices
_CELL_ARRAYS = {*PERMEABILITIES, *_ONE_BY_DEFAULT, *_PORE_ARRAYS, *_SIZES, "MINPVV"}
_THRESHOLDS = {"MINPV": "1e-6", "MINPORV": "1e-6", "PINCH": "1e-3"}  # with their defaults
_GEOMETRY = {"COORD", "ZCORN", "DXV", "DYV", "DZV", "DEPTHZ"}
_OPERATIONS: dict[str, Callable[[np.ndarray, float], np.ndarray]] = {
    "EQUALS": np.full_like,
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}
_OTHER_OPERATIONS = {"OPERATE", "OPERATER", "EQUALREG", "ADDREG", "MULTIREG", "COPYREG", "COPYBOX"}
_LENGTH_UNITS = {"METRIC": "m", "FIELD": "ft", "LAB": "cm", "PVT-M": "m"}
_GRID_UNITS = {"METRES": "m", "METERS": "m", "FEET": "ft", "CM": "cm"}
_CUBIC_METRES = {"ft": 0.158987294928, "cm": 1e-6}  # of a pore volume: a barrel, a cc
_LATER_SECTIONS = {"PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE", "END"}
# Connections and cells that a simulator would change. An empty list changes none.
_NOT_APPLIED_LISTS = {"MULTFLT", "MULTREGT", "MULTREGP", "NNC", "EDITNNC", "EDITNNCR", "AQUNUM"}
_NOT_APPLIED = re.compile(r"TRAN([XYZ]|GL)|HMMULT.*|DZNET|COARSEN|PINCH(OUT|REG|XY)|PYINPUT")
# Their record holds words that would pass for keywords. RPTISOL and RPTRUNSP have none.
_WORDED = re.compile(r"RPT(GRIDL?|INIT|PROPS|REGS|RST|SCHED|SOL)|MAPUNITS")
_REFUSED = {
    "RADIAL|SPIDER|DRV?|PERMR": "radial grids are not supported",
    "CARFIN|RADFIN4?": "local grid refinement is not supported",
    "GDFILE|IMPORT": "binary files are not read; export them as GRDECL",
    "DUALPORO|DUALPERM": "dual-porosity models are not supported",
    "PERM[XYZ][XYZ]": "full tensors are not read from decks; give them in a .npy file",
    "ADDZCORN|EQLZCORN|REFLECT": "edits of the grid are not supported",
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
        ignored: Keywords that were passed over, and have no bearing on the medium.
        uncertain: Arrays that were changed in a way that was not followed.
    """

    def __init__(self, reading: Reading) -> None:
        self.shape = reading.spec.shape
        self.length_unit: str | None = None
        self.arrays: dict[str, np.ndarray] = {}
        self.places: dict[str, Place] = {}
        self.ignored: dict[str, Place] = {}
        self.uncertain: set[str] = set()
        self._reading = reading
        self._system = "m"
        self._aliases: dict[str, str] = {}
        self._box: Box | None = None
        self._includes = 0
        self._read(reading.path, ())
        self._check_multipliers()

    def pass_over(self, name: str, cause: str, place: Place | None = None) -> None:
        self._reading.pass_over(name, cause, place=place or self.places[name])

    def pore_volumes(self) -> np.ndarray:
        """(K, J, I) before MULTPV, in the deck's unit. A missing porosity or size counts as 1."""
        pores = np.ones((self.shape or ())[::-1]) * self.arrays.get("PORO", 1)
        if faces := grid_faces(self):
            cubic = (metres(self.length_unit) or 1) ** 3 / _CUBIC_METRES.get(self._system, 1)
            pores *= cubic * np.einsum("i,j,k->kji", *map(np.diff, faces))
        given = self.arrays.get("PORV", np.nan)
        return np.where(np.isnan(given), pores * self.arrays.get("NTG", 1), given)

    def _check_multipliers(self) -> None:
        """They act between two cells, which no value per cell can express."""
        for name in filter(self.arrays.__contains__, _FACE_MULTIPLIERS):
            along = np.moveaxis(self.arrays[name], "ZYX".index(name[4]), 0)
            if (along[1:] != 1 if name.endswith("-") else along[:-1] != 1).any():
                self.pass_over(name, f"{name} scales the flow across faces of cells")

    def _read(self, path: Path, parents: tuple[Path, ...]) -> bool:
        """Whether the grid's sections end in this file."""
        tokens = Tokens(path, _KNOWN)
        for keyword in tokens.keywords():
            if keyword in _LATER_SECTIONS or keyword == "ENDINC":
                return keyword != "ENDINC"
            if keyword != "INCLUDE":
                self._apply(keyword, tokens, tokens.place)
            elif self._include(tokens, (*parents, path.resolve())):
                return True
        return False

    def _apply(self, keyword: str, tokens: Tokens, place: Place) -> None:
        if keyword in ("SKIP", "SKIP100"):
            tokens.skip_to("ENDSKIP")
        elif keyword in ("DIMENS", "SPECGRID"):
            self._set_shape(place, tokens.items())
        elif keyword in _CELL_ARRAYS:
            self._read_cells(keyword, tokens)
        elif keyword in _GEOMETRY:
            self._read_geometry(keyword, tokens)
        elif keyword in _OPERATIONS or keyword == "COPY":
            self._operate(keyword, tokens)
        elif keyword in _OTHER_OPERATIONS:
            self._pass_over_edits(keyword, tokens)
        elif keyword in _THRESHOLDS:
            value = place.number(next(iter(tokens.items()), None) or _THRESHOLDS[keyword])
            self.arrays[keyword], self.places[keyword] = np.array(value), place
        elif keyword == "BOX":
            self._box = self._parse_box(place, tokens.items(), self._whole(place))
        elif keyword in ("ENDBOX", "EDIT"):
            self._box = None
            if keyword == "EDIT":  # Multipliers there add to those of GRID, and replace none.
                self._check_multipliers()
        elif keyword in _LENGTH_UNITS:
            self.length_unit = self._system = _LENGTH_UNITS[keyword]
        elif keyword in ("GRIDUNIT", "FILEUNIT"):
            unit = (next(iter(tokens.items()), None) or "METRES").upper()
            self._system = _LENGTH_UNITS.get(unit, self._system)
            if keyword == "GRIDUNIT" or self.length_unit is None:
                self.length_unit = (_GRID_UNITS | _LENGTH_UNITS).get(unit, unit)
        elif keyword == "PATHS":
            self._aliases |= {str(items[0]): str(items[-1]) for items in tokens.records()}
        elif keyword == "TITLE":
            tokens.skip_title()
        elif _WORDED.fullmatch(keyword):
            list(tokens.record(has_words=True))
        elif keyword in _NOT_APPLIED_LISTS:
            for items in tokens.records():
                if keyword != "MULTFLT" or place.number([*items, None][1] or "1") != 1:
                    self.pass_over(keyword, "changes cells or their connections", place)
        elif keyword not in ("RUNSPEC", "GRID", "ECHO", "NOECHO"):
            self._skip(keyword, place)

    def _skip(self, name: str, place: Place) -> None:
        for pattern, cause in _REFUSED.items():
            if re.fullmatch(pattern, name):
                raise place.error(cause)
        if _NOT_APPLIED.fullmatch(name):
            self.pass_over(name, f"{name} changes cells or their connections", place)
        self.ignored.setdefault(name, place)

    def _include(self, tokens: Tokens, parents: tuple[Path, ...]) -> bool:
        name = tokens.file_name()
        for alias in sorted(self._aliases, key=len, reverse=True):
            name = name.replace(f"${alias}", self._aliases[alias])
        # Eclipse looks beside the main deck, even from a file that is itself included.
        candidates = [folder / name for folder in (self._reading.path.parent, tokens.path.parent)]
        path = next((path for path in candidates if path.is_file()), None)
        if path is None:
            raise tokens.place.error(f"no such file: {candidates[0]}")
        if path.resolve() in parents:
            raise tokens.place.error(f"{name} includes itself")
        self._includes += 1
        if len(parents) > MAX_DEPTH or self._includes > MAX_INCLUDES:
            raise tokens.place.error(f"past the limit of {MAX_INCLUDES:,} files, {MAX_DEPTH} deep")
        return self._read(path, parents)

    def _set_shape(self, place: Place, items: list[str | None]) -> None:
        shape = tuple(map(place.integer, items[:3]))
        if len(shape) < 3 or min(shape) < 1:
            raise place.error("needs three positive cell counts")
        if len(items) > 4 and (items[4] or "F").upper().startswith("T"):
            raise place.error("radial grids are not supported")
        if self.shape not in (None, shape):
            source = self.places.get("DIMENS", "`shape`")
            raise place.error(f"has {join(shape)} cells, but {source} says {join(self.shape)}")
        self.shape, self.places["DIMENS"] = shape, place
        self._whole(place)

    def _whole(self, place: Place) -> Box:
        if self.shape is None:
            remedy = "INCLUDE the grid first, or give `shape` and `spacing`"
            raise place.error(f"no DIMENS or SPECGRID comes before it; {remedy}")
        check_loadable(place, 8 * math.prod(self.shape))
        return tuple(slice(0, n) for n in reversed(self.shape))

    def _cells(self, name: str, place: Place) -> np.ndarray:
        if name not in self.arrays:
            unset = 1.0 if name in _ONE_BY_DEFAULT else np.nan
            self.arrays[name] = np.full([part.stop for part in self._whole(place)], unset)
        self.places[name] = place
        return self.arrays[name]

    def _read_cells(self, name: str, tokens: Tokens) -> None:
        place = tokens.place
        cells = self._cells(name, place)[self._box or self._whole(place)]
        values = tokens.numbers(cells.size)
        layers, odd = divmod(len(values), cells[0].size)
        if len(values) != cells.size and (odd or not layers or name not in _SIZES):
            grid = f"{'BOX' if self._box else 'grid'} of {join(cells.shape[::-1])} cells"
            raise place.error(f"has {len(values):,} values, but the {grid} needs {cells.size:,}")
        values = values.reshape(cells[:layers].shape)
        np.copyto(cells[:layers], values, where=~np.isnan(values))

    def _read_geometry(self, name: str, tokens: Tokens) -> None:
        place = tokens.place
        nz, ny, nx = (part.stop for part in self._whole(place))
        pillars = (nx + 1) * (ny + 1)
        needed = {"COORD": 6 * pillars, "ZCORN": 8 * nx * ny * nz, "DEPTHZ": pillars}
        count = (needed | {"DXV": nx, "DYV": ny, "DZV": nz})[name]
        values = tokens.numbers(count)
        if (given := np.isfinite(values).sum()) != count:
            raise place.error(f"has {given:,} values, but {nx} x {ny} x {nz} cells need {count:,}")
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
            source, target = items[0].upper(), str(items[keyword == "COPY"]).upper()
            if source == "PORV" and keyword != "EQUALS":
                self.arrays[source] = self.pore_volumes()
            is_set = source in _ONE_BY_DEFAULT or source in _CELL_ARRAYS & set(self.arrays)
            is_set &= keyword != "COPY" or source not in self.uncertain
            if target not in _CELL_ARRAYS:
                if target.startswith("PERM") or target in _GEOMETRY:
                    raise place.error(f"cannot be applied to {target}")
                self._skip(target, place)
            elif keyword != "EQUALS" and not is_set:
                self.pass_over(keyword, f"{source} has not been set, or is not known", place)
            elif keyword == "COPY":
                self._cells(target, place)[box] = self._cells(source, place)[box]
            else:
                cells = self._cells(target, place)
                with np.errstate(all="ignore"):
                    cells[box] = _OPERATIONS[keyword](cells[box], place.number(items[1]))

    def _pass_over_edits(self, keyword: str, tokens: Tokens) -> None:
        for items in tokens.records():
            first, second = (str(item).upper() for item in [*items, None][:2])
            target = second if keyword == "COPYREG" else first
            if target not in _CELL_ARRAYS:
                self._skip(target, tokens.place)
            elif keyword == "MULTIREG" and target in _PORE_ARRAYS and parse_number(second):
                self.uncertain.add(target)  # This leaves the same cells active.
            else:
                self.pass_over(keyword, f"changes {target}", tokens.place)

    def _parse_box(self, place: Place, items: list[str | None], default: Box) -> Box:
        if len(items) > 6:
            raise place.error("a box has six limits; is a slash missing?")
        items = items + [None] * (6 - len(items))
        box = []
        for axis, (whole, usual) in enumerate(zip(self._whole(place), default, strict=True)):
            first, last = items[4 - 2 * axis : 6 - 2 * axis]
            start = usual.start if first is None else place.integer(first) - 1
            stop = usual.stop if last is None else place.integer(last)
            if not 0 <= start < stop <= whole.stop:
                span = f"{'KJI'[axis]} from {start + 1} to {stop}"
                raise place.error(f"{span} is not within 1 to {whole.stop}")
            box.append(slice(start, stop))
        return tuple(box)
