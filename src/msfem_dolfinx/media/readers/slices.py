"""A folder of slices, or the files that match a pattern, in the order of their numbers."""

import glob
import itertools
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.medium import join
from msfem_dolfinx.media.readers.axes import Axis
from msfem_dolfinx.media.readers.formats import by_extension, format_of, refuse_foreign
from msfem_dolfinx.media.readers.planes import Planes
from msfem_dolfinx.media.readers.reading import Reading
from msfem_dolfinx.media.readers.volume import Volume

_FORMATS = ("tiff", "png", "bmp", "npy", "raw")
_DIGITS = re.compile(r"([0-9]+)")


def is_stack(path: Path) -> bool:
    return path.is_dir() or (not path.exists() and re.search(r"[*?[]", str(path)) is not None)


def list_files(path: Path) -> list[Path]:
    """The files in a folder or of a pattern, without hidden ones."""
    if path.is_dir():
        found = list(path.iterdir())
    else:
        # The config's own folder is part of the path, and may have brackets in its name.
        root = next(folder for folder in path.parents if folder.is_dir())
        found = [root / name for name in glob.glob(str(path.relative_to(root)), root_dir=root)]
    return sorted(file for file in found if file.is_file() and not file.name.startswith("."))


def read_slices(reading: Reading, read: Callable[[str, Reading], Volume]) -> Volume:
    """z grows with the slices' numbers. Every header is checked first; pixels are read by block."""
    paths = _in_order(reading, _slice_files(reading))
    order, shape = reading.spec.order or "zyx", reading.spec.shape
    if len(order) != 3 or len(shape or order) != 3:
        raise reading.error("a stack of slices has three axes in `order` and `shape`")
    counts = shape and dict(zip("xyz", shape, strict=True))
    plane = counts and (counts[order[2]], counts[order[1]])

    def opened(path: Path) -> Volume:
        keys = {"file": path, "order": None, "shape": plane if reading.spec.dtype else None}
        if (name := format_of(one := reading.spec.model_copy(update=keys))) not in _FORMATS:
            raise InputError(f"{path}: slices are {', '.join(_FORMATS)}, not {name}")
        volume = read(name, Reading(one, 2, in_stack=True))
        if sorted(volume.order) != ["x", "y"]:
            raise InputError(f"{path}: is no single slice, but of the shape {volume.data.shape}")
        return volume

    first = opened(paths[0])
    wanted = _traits(first)
    for path in paths[1:]:
        volume = opened(path)
        for trait, found in _traits(volume).items():
            if found != wanted[trait]:
                other = f"{paths[0].name} has {wanted[trait]}; all slices must be alike"
                raise InputError(f"{path}: has the {trait} {found}, but {other}")
        if not first.warnings and len(reading.warnings) < 3:
            reading.warnings += volume.warnings
    shape = (len(paths), *first.data.shape)
    data = Planes(shape, first.data.dtype, lambda k: opened(paths[k]).data)
    sizes = dict(zip(first.axes, first.sizes or (None, None), strict=True))
    axes = [
        Axis(key, sizes[key], falls=key in first.mirrored, doubt=first.size_doubts.get(key))
        for key in first.order
    ]
    kind = f"{len(paths):,} slices, {paths[0].name} to {paths[-1].name}; {first.kind}"
    stack = reading.volume(data, kind, [Axis("z"), *axes])
    notes = [f"slices: {stack.order[0]} grows with their numbers", *reading.notes]
    notes += [note for note in first.notes if order == "zyx" or not note.startswith("rows")]
    warnings = (*first.warnings, *stack.warnings, *reading.warnings)
    stack = replace(stack, units=first.units, length_unit=first.length_unit, labels=first.labels)
    stack = replace(stack, scale=first.scale, offset=first.offset, nodata=first.nodata)
    return replace(stack, notes=tuple(notes), warnings=warnings)


def _traits(volume: Volume) -> dict[str, str]:
    """What all slices must share."""
    sizes = [size if np.ndim(size) == 0 else np.diff(size)[0] for size in volume.sizes or ()]
    return {
        "size": join(volume.shape),
        "axis order": volume.order,
        "type": volume.data.dtype.name,
        "voxel size": join(sizes) or "none",
        "scale and offset": join([volume.scale, volume.offset], " and "),
        "nodata value": join(volume.nodata.marks) if volume.nodata else "none",
        "palette": next((note[9:] for note in volume.notes if note.startswith("palette")), "none"),
    }


def _slice_files(reading: Reading) -> list[Path]:
    spec = reading.spec
    refuse_foreign(spec.file)
    files = list_files(spec.file)
    slices = [path for path in files if by_extension(path) in _FORMATS]
    if spec.format or spec.dtype:
        slices = [p for p in slices if by_extension(p) == (spec.format or "raw")] or slices or files
    # Scanners leave BMP previews among slices of another format.
    slices = [path for path in slices if by_extension(path) != "bmp"] or slices
    if not slices:
        for path in files:
            refuse_foreign(path)
        raise reading.error(
            f"holds no slices ({', '.join(_FORMATS)})" if files else "matches no file"
        )
    if others := sorted({path.name for path in files} - {path.name for path in slices}):
        reading.notes.append(f"files passed over: {', '.join(others[:9])}")
    return slices


def _in_order(reading: Reading, files: list[Path]) -> list[Path]:
    """The files by the one number in which their paths differ."""
    parts = {path: _DIGITS.split(str(path.with_suffix("")).casefold()) for path in files}
    paths = sorted(parts, key=lambda path: ([int(n) for n in parts[path][1::2]], path))
    if len(paths) == 1:
        reading.warn("holds one slice only")
        return paths
    pick = f"name the slices of one stack with a pattern, such as {Path('slices', 'a_*.tif')}"
    if not any(_DIGITS.search(path.stem) for path in paths) and len({p.parent for p in paths}) == 1:
        reading.warn("the slices have no numbers, and were stacked by their names")
        return paths
    for path in paths:
        if parts[path][::2] != parts[paths[-1]][::2]:
            raise reading.error(f"{path.name} is not named like {paths[-1].name}; {pick}")
    columns = zip(*([int(n) for n in parts[path][1::2]] for path in paths), strict=True)
    varying = [column for column in columns if len(set(column)) > 1]
    if not varying or any(len(set(column)) < len(paths) for column in varying):
        raise reading.error(
            f"a number recurs from {paths[0].name} to {paths[-1].name}, as for several "
            f"channels, times or copies; {pick}"
        )
    numbers = varying[0]
    step = min(b - a for a, b in itertools.pairwise(numbers))
    for k, (a, b) in enumerate(itertools.pairwise(numbers)):
        if b - a != step:
            between = f"between {paths[k].name} and {paths[k + 1].name}"
            raise reading.error(f"the numbering has a gap: slice {a + step} is missing {between}")
    if step > 1:
        reading.warn(f"the slices' numbers rise by {step}; mind that in the spacing along z")
    return paths
