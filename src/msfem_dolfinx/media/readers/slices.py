"""A folder of slices, or the files that match a pattern, in the order of their numbers."""

from __future__ import annotations

import glob
import itertools
import re
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.medium import join
from msfem_dolfinx.media.readers.array import array_volume
from msfem_dolfinx.media.readers.axes import Axis
from msfem_dolfinx.media.readers.planes import Planes
from msfem_dolfinx.media.readers.volume import Volume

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


def read_slices(
    spec: FileCoefficient,
    files: Collection[Path],
    read_slice: Callable[[FileCoefficient], Volume],
) -> Volume:
    """z grows with the slices' numbers. Every header is checked first; pixels are read by block."""
    paths, warnings = _in_order(spec.file, files)
    order, shape = spec.order or "zyx", spec.shape
    if len(order) != 3 or len(shape or order) != 3:
        raise InputError(f"{spec.file}: a stack of slices has three axes in `order` and `shape`")
    counts = shape and dict(zip("xyz", shape, strict=True))
    plane = counts and (counts[order[2]], counts[order[1]])

    def opened(path: Path) -> Volume:
        keys = {"file": path, "order": None, "shape": plane if spec.dtype else None}
        volume = read_slice(spec.model_copy(update=keys))
        if sorted(volume.order) != ["x", "y"]:
            raise InputError(
                f"{path}: is no single slice: its array has the shape {volume.data.shape}"
            )
        return volume

    first = opened(paths[0])
    wanted = _traits(first)
    for path in paths[1:]:
        volume = opened(path)
        for trait, found in _traits(volume).items():
            if found != wanted[trait]:
                raise InputError(
                    f"{path}: has the {trait} {found}, but {paths[0].name} has {wanted[trait]}; "
                    "all slices must be alike"
                )
        warnings += [text for text in volume.warnings if not first.warnings and len(warnings) < 3]
    data = Planes(
        (len(paths), *first.data.shape), first.data.dtype, lambda k: opened(paths[k]).data
    )
    sizes = dict(zip(first.axes, first.sizes or (None, None), strict=True))
    axes = [
        Axis(key, sizes[key], falls=key in first.mirrored, doubt=first.size_doubts.get(key))
        for key in first.order
    ]
    kind = f"{len(paths):,} slices, {paths[0].name} to {paths[-1].name}; {first.kind}"
    stack = array_volume(spec.file, data, kind, spec, 3, [Axis("z"), *axes])
    notes = [f"slices: {stack.order[0]} grows with their numbers"]
    notes += [note for note in first.notes if spec.order is None or not note.startswith("rows")]
    return replace(
        first,
        data=data,
        order=stack.order,
        kind=kind,
        sizes=stack.sizes,
        size_doubts=stack.size_doubts,
        mirrored=stack.mirrored,
        notes=tuple(notes),
        warnings=(*first.warnings, *stack.warnings, *warnings),
    )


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


def _in_order(name: Path, files: Collection[Path]) -> tuple[list[Path], list[str]]:
    """The files by the one number in which their paths differ, and warnings."""
    parts = {path: _DIGITS.split(str(path.with_suffix("")).casefold()) for path in files}
    paths = sorted(parts, key=lambda path: ([int(n) for n in parts[path][1::2]], path))
    if len(paths) == 1:
        return paths, [f"{name}: holds one slice only."]
    pick = f"name the slices of one stack with a pattern, such as {Path('slices', 'a_*.tif')}"
    if not any(_DIGITS.search(path.stem) for path in paths) and len({p.parent for p in paths}) == 1:
        return paths, [f"{name}: the slices have no numbers, and were stacked by their names."]
    for path in paths:
        if parts[path][::2] != parts[paths[-1]][::2]:
            raise InputError(f"{name}: {path.name} is not named like {paths[-1].name}; {pick}")
    columns = zip(*([int(n) for n in parts[path][1::2]] for path in paths), strict=True)
    varying = [column for column in columns if len(set(column)) > 1]
    if not varying or any(len(set(column)) < len(paths) for column in varying):
        raise InputError(
            f"{name}: a number recurs from {paths[0].name} to {paths[-1].name}, as for several "
            f"channels, times or copies; {pick}"
        )
    numbers = varying[0]
    step = min(b - a for a, b in itertools.pairwise(numbers))
    for k, (a, b) in enumerate(itertools.pairwise(numbers)):
        if b - a != step:
            raise InputError(
                f"{name}: there is a gap in the numbering: slice {a + step} is missing between "
                f"{paths[k].name} and {paths[k + 1].name}"
            )
    warning = f"{name}: the slices' numbers rise by {step}; mind that in the spacing along z."
    return paths, [warning] * (step > 1)
