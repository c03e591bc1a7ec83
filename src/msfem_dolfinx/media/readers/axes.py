"""What a file says of one axis of its array: name, voxel size, unit and direction."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.medium import AXES, join
from msfem_dolfinx.media.readers.volume import Volume

CHANNELS, TIMES = "channels", "times"
HALF_WAY = "meet half way between them"
_ROLES = {
    "x": r"n?x|lon(gitude)?|east(ing)?|n?col(umn)?s?|west_east|points_0",
    "y": r"n?y|lat(itude)?|north(ing)?|n?rows?|south_north|points_1",
    "z": r"n?z|depth|elev(ation)?|lev(el)?|n?lay(er)?s?|slices?|bottom_top|points_2",
    CHANNELS: r"c|ch|channels?|bands?|rgba?|colou?rs?",
    TIMES: r"n?t|times?|frames?|(time_?)?steps?",
}
_AFFIX = r"(?:coord(?:inate)?s?|pos(?:ition)?|cent(?:re|er)s?|cell|loc|index|dim|axis)"
_METRES = {
    **dict.fromkeys(("\N{LATIN SMALL LETTER A WITH RING ABOVE}", "angstrom"), 1e-10),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-9),
    **dict.fromkeys(("um", "\N{GREEK SMALL LETTER MU}m", "micron"), 1e-6),
    **dict.fromkeys(("micrometer", "micrometre"), 1e-6),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e-3),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1e-2),
    **dict.fromkeys(("m", "meter", "metre"), 1.0),
    **dict.fromkeys(("km", "kilometer", "kilometre"), 1e3),
    **dict.fromkeys(("in", "inch", "inche"), 0.0254),
    **dict.fromkeys(("ft", "foot", "feet"), 0.3048),
}
# Coordinates printed with few digits stray by up to this part of a cell from an even grid.
_PART_OF_CELL = 2e-3


@dataclass(frozen=True)
class Axis:
    """Whatever the file leaves unsaid keeps its default.

    Attributes:
        size: The voxel size, or the faces from 0 in the direction in which the coordinate grows.
        falls: Whether the coordinate falls as the index grows.
        origin: Where the file places the axis.
        doubt: Why `size` may be wrong.
        is_rotated: Whether it runs along none of the file's own x, y and z.
    """

    name: str = ""
    size: float | np.ndarray | None = None
    unit: str | None = None
    falls: bool = False
    origin: float = 0.0
    doubt: str | None = None
    is_rotated: bool = False

    @property
    def role(self) -> str | None:
        """x, y, z, CHANNELS or TIMES, if the name tells."""
        name = re.sub(r"[\s:.-]+", "_", self.name.strip().casefold())
        for role, names in _ROLES.items():
            if re.fullmatch(rf"(?:{_AFFIX}_?)?(?:{names})(?:_?{_AFFIX})?", name):
                return role
        return self.name[0].lower() if re.fullmatch(r"(?i)[xyz]c", self.name) else None


def metres(unit: str | None) -> float | None:
    return _METRES.get((unit or "").strip().casefold().removesuffix("s"))


def axis_at(file: object, name: str, centres: np.ndarray, unit: str | None = None) -> Axis:
    """The axis whose voxels have these centres."""
    centres = np.asarray(centres)
    if len(centres) < 2:
        return Axis(name)
    rounding = np.finfo(centres.dtype).eps if centres.dtype.kind == "f" else 0.0
    falls, line = _rising(file, name, centres)
    size = (line[-1] - line[0]) / (len(line) - 1)
    noise = float(rounding * np.abs(line).max())
    if np.abs(line - line[0] - size * np.arange(len(line))).max() <= _PART_OF_CELL * size + noise:
        short = (float(f"{size:.{digits}g}") for digits in range(1, 18))
        size = next(value for value in short if abs(value - size) * (len(line) - 1) <= noise)
        return Axis(name, size, unit, falls, float(line[0] - size / 2))
    # Centres leave one face open. If they fit cells that start at 0, that is hardly chance.
    signs = (-1.0) ** np.arange(len(line))
    faces, guess = np.append(0, 2 * signs * np.cumsum(signs * line)), "start at 0"
    if np.diff(faces).min() <= 0:
        ends = 1.5 * line[[0, -1]] - 0.5 * line[[1, -2]]
        faces = np.concatenate([ends[:1], (line[1:] + line[:-1]) / 2, ends[1:]])
        guess = HALF_WAY
    doubt = f"the centres along {name} are uneven, and the cells were taken to {guess}"
    return Axis(name, faces - faces[0], unit, falls, float(faces[0]), doubt)


def axis_between(file: object, name: str, faces: np.ndarray, unit: str | None = None) -> Axis:
    """The axis whose voxels have these faces."""
    falls, line = _rising(file, name, faces)
    return Axis(name, line - line[0], unit, falls, float(line[0]))


def _rising(file: object, name: str, line: np.ndarray) -> tuple[bool, np.ndarray]:
    falls = bool(line[-1] < line[0])
    line = np.array(line[::-1] if falls else line, dtype=np.float64)
    if not np.isfinite(line).all() or np.diff(line).min() <= 0:
        raise InputError(f"{file}: the coordinates along {name} neither rise nor fall throughout")
    return falls, line


def axes_along(file: object, steps: np.ndarray, origin: Any, unit: str | None = None) -> list[Axis]:
    """Axes from the (axes, coordinates) step between neighbours, fastest first."""
    sizes = np.linalg.norm(steps, axis=1)
    if not (np.isfinite(sizes).all() and sizes.min() > 0):
        raise InputError(f"{file}: the voxel size {join(sizes)} is not positive")
    directions = steps / sizes[:, None]
    if np.abs(directions @ directions.T - np.eye(len(steps))).max() > 1e-4:
        raise InputError(f"{file}: the grid is sheared; resample it onto perpendicular axes")
    if is_rotated := np.abs(directions).max(axis=1).min() < 1 - 1e-8:
        directions = np.eye(len(steps))
    starts = [*origin, 0.0, 0.0, 0.0]
    return [
        Axis(AXES[k], float(size), unit, bool(step[k] < 0), float(starts[k]), None, is_rotated)
        for size, step, k in zip(sizes, directions, np.abs(directions).argmax(1), strict=True)
    ]


def place_axes(volume: Volume, axes: Mapping[str, Axis]) -> Volume:
    """The volume with the sizes and directions of `axes`, which are keyed by x, y and z."""
    axes = {key: axes[key] for key in volume.axes}
    notes, warnings = list(volume.notes), volume.warnings
    if any(axis.is_rotated for axis in axes.values()):
        warnings += ("The file's grid is rotated; x, y, z here run along its own axes.",)
    if mirrored := "".join(key for key, axis in axes.items() if axis.falls):
        notes.append(f"mirrored: {', '.join(mirrored)}, whose coordinates fall through the file")
    if any(axis.origin for axis in axes.values()):
        origin = join([axis.origin for axis in axes.values()], ", ")
        notes.append(f"origin: the file's ({origin}) is not used")
    volume = replace(volume, mirrored=mirrored, notes=tuple(notes), warnings=warnings)
    sizes: dict[str, Any] = {key: axis.size for key, axis in axes.items() if _is_size(axis.size)}
    if not sizes:
        return volume

    doubts = {key: axis.doubt for key, axis in axes.items() if axis.doubt}
    units = {key: unit for key in sizes if (unit := axes[key].unit)}
    common = next(iter(units.values()), None)
    for key, unit in units.items():
        own, wanted = metres(unit), metres(common)
        if own and wanted and own != wanted:
            sizes[key] = sizes[key] * float(f"{own / wanted:.15g}")
            notes.append(f"sizes along {key} are converted from {unit} to {common}")
        elif unit.startswith("degree"):
            doubts[key] = "sizes in degrees were taken for lengths"
        elif unit != common and not (own and wanted):
            doubts[key] = f"{key} is in {unit}, which was taken to be the same as {common}"
    first = next(iter(sizes))
    usual = float(np.diff(size).mean() if np.ndim(size := sizes[first]) else size)
    for key in axes.keys() - sizes.keys():
        doubts[key] = f"{key} has no voxel size, and was given that of {first}, {usual:.7g}"
    return replace(
        volume,
        sizes=tuple(sizes.get(key, usual) for key in axes),
        size_doubts=doubts,
        notes=tuple(notes),
        units=common and f"lengths in {common}",
        length_unit=common,
    )


def _is_size(size: float | np.ndarray | None) -> bool:
    return size is not None and (isinstance(size, np.ndarray) or 0 < size < np.inf)
