"""The meaning of the axes of an array that knows its own shape, and perhaps their names."""

from collections.abc import Sequence
from dataclasses import replace

from msfem_dolfinx.config import ArrayCoefficient, FileCoefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.media.medium import AXES, join
from msfem_dolfinx.media.readers.axes import CHANNELS, TIMES, Axis, place_axes
from msfem_dolfinx.media.readers.volume import (
    COMPONENT,
    SINGLE,
    Sliceable,
    Volume,
    check_size,
    default_order,
)


def array_volume(
    name: object,
    data: Sliceable,
    kind: str,
    spec: FileCoefficient | ArrayCoefficient,
    box_dim: int | None = None,
    axes: Sequence[Axis] = (),
    fortran: bool = False,
) -> Volume:
    """The axes mean what `spec.order` says, else what their names say, else z, y, x and a tensor.

    Args:
        box_dim: The dimension of the domain. It tells a 2D array of diagonal tensors from a 3D
            array of scalars when nothing else does.
        axes: What the file says of each axis of the array.
        fortran: Whether `data` is the transpose of the array that the user saved.
    """
    step = -1 if fortran else 1
    counts, shape = tuple(data.shape)[::step], getattr(spec, "shape", None)
    if data.dtype.kind not in "biuf":
        raise InputError(f"{name}: holds values of type {data.dtype}, not real numbers")
    check_size(name, counts)
    axes = list(axes) or [Axis()] * len(counts)
    used, warnings = _used_axes(name, counts, axes, spec.order, shape)
    used_counts = tuple(counts[k] for k in used)
    letters, doubts = _by_name(name, used_counts, [axes[k] for k in used])
    if spec.order or not letters:
        own = letters.replace(COMPONENT, "")
        is_3d = isinstance(spec.spacing, tuple) and len(spec.spacing) == 3
        hint = box_dim or (3 if is_3d or "z" in getattr(spec, "crop", ()) else None)
        letters, doubts = _by_position(name, used_counts, spec.order, shape, hint)
        if len(own) == len(spec.order or "") and _ranks(own) != _ranks(spec.order or ""):
            doubts.append(f"{name}: `order: {spec.order}` overrides the file's own order, {own}.")
        is_colours = len(counts) == 3 and counts[2] in (3, 4) and min(counts[:2]) > 4
        if is_colours and data.dtype.char == "B" and not (spec.order or shape or hint):
            doubt = f"the last axis of the shape {counts} was taken for x, not for colours"
            doubts.append(f"{name}: {doubt}; `order: zyx` confirms that.")
    by_index = dict(zip(used, letters, strict=True))
    letters = "".join(by_index.get(k, SINGLE) for k in range(len(counts)))
    volume = Volume(data, letters[::step], kind, warnings=(*warnings, *doubts))
    thick = tuple(count for count in volume.shape if count > 1)
    if shape and tuple(shape) not in (volume.shape, thick, (*volume.shape, 1)):
        raise InputError(
            f"{name}: holds {join(volume.shape)} voxels along {', '.join(volume.axes)} (array "
            f"shape {counts}, order {''.join(filter(AXES.__contains__, letters))}), but `shape` "
            f"says {join(shape)}"
        )
    if fortran:
        volume = replace(volume, notes=("stored in Fortran order, with the first index fastest",))
    return place_axes(volume, dict(zip(letters, axes, strict=True)))


def _used_axes(
    name: object,
    counts: tuple[int, ...],
    axes: Sequence[Axis],
    order: str | None,
    shape: tuple[int, ...] | None,
) -> tuple[list[int], list[str]]:
    """The axes that are not a lone channel or time. Several need a key that claims them."""
    other = {k for k, axis in enumerate(axes) if axis.role in (CHANNELS, TIMES)}
    used = [k for k, count in enumerate(counts) if count > 1 or k not in other]
    warnings = []
    for k in sorted(other.intersection(used)):
        found = f"{name}: has {counts[k]} {axes[k].role}"
        if len(used) != len(order or shape or ()) and not (order and k >= len(order)):
            remedy = f", or set `order: {default_order(len(used))}` if they are slices"
            raise InputError(
                f"{found}; save one channel at one time as a file of its own"
                + (remedy if len(used) <= 3 and k == used[0] else "")
            )
        meaning = "tensor components" if order and len(used) > len(order) else "slices"
        warnings.append(f"{found}, which were read as {meaning}.")
    return used, warnings


def _by_name(name: object, counts: tuple[int, ...], axes: Sequence[Axis]) -> tuple[str, list[str]]:
    """A letter per axis, or none at all if the names do not tell; and warnings."""
    letters = [axis.role if axis.role in AXES else None for axis in axes]
    known = [letter for letter in letters if letter]
    if not known or len(set(known)) < len(known):
        return "", []
    unknown = [k for k, letter in enumerate(letters) if not letter and counts[k] > 1]
    free = [letter for letter in "zyx" if letter not in known]
    is_tensor = len(unknown) <= 2 and all(counts[k] == len(known) for k in unknown)
    if is_tensor and (not free or not unknown or unknown[0] >= len(known)):
        guesses = dict.fromkeys(unknown, COMPONENT)
    elif len(unknown) <= len(free):
        guesses = dict(zip(unknown, free[len(free) - len(unknown) :], strict=True))
    else:
        names = ", ".join(axis.name or "?" for axis in axes)
        raise InputError(f"{name}: its axes {names} of sizes {counts} are no one field in space")
    warnings = [
        f"{name}: the axis {axes[k].name!r} was taken for {letter}; `order` says otherwise."
        for k, letter in guesses.items()
        if axes[k].name and letter != COMPONENT
    ]
    return "".join(letter or guesses.get(k, SINGLE) for k, letter in enumerate(letters)), warnings


def _by_position(
    name: object,
    counts: tuple[int, ...],
    order: str | None,
    shape: tuple[int, ...] | None,
    hint: int | None,
) -> tuple[str, list[str]]:
    """Space comes first, and one or two further axes hold a tensor. Spare axes of one are left."""
    stated, warnings = len(order or shape or ()), []
    used, was_read = list(range(len(counts))), f"{name}: the array of shape {counts} was read as a"
    if len(counts) == 3 and counts[2] == 1 < min(counts[:2]) and not stated and hint != 3:
        used.pop()
        warnings.append(f"{was_read} 2D medium. If its last axis is x, set `order: zyx`.")
    while True:
        sizes = tuple(counts[k] for k in used)
        readings = [dim for dim in (3, 2, 1) if _fits(sizes, dim) and stated in (0, dim)]
        if readings:
            break
        if 1 not in sizes:
            key = f"`order: {order}`" if order else f"the shape {join(shape)}" if shape else ""
            raise InputError(
                f"{name}: an array of shape {counts} does not fit {key or 'a medium'}: it needs "
                "one axis per coordinate, then none for a scalar, (d,) for a diagonal or (d, d) "
                "for a full tensor"
            )
        used.pop(-1 if sizes[-1] == 1 else sizes.index(1))
    dim = readings[0]
    if hint is not None and hint in readings and sizes[-1] == hint and 1 not in sizes:
        dim = hint
    elif 2 in readings[1:] and hint != dim and sizes[-1] > 1:
        warnings.append(f"{was_read} 3D medium. If it has a tensor per pixel, set `order: yx`.")
    letters = (order or default_order(dim)) + COMPONENT * (len(sizes) - dim)
    by_index = dict(zip(used, letters, strict=True))
    return "".join(by_index.get(k, SINGLE) for k in range(len(counts))), warnings


def _fits(sizes: tuple[int, ...], dim: int) -> bool:
    return len(sizes) >= dim and sizes[dim:] in [(), (dim,), (dim, dim)]


def _ranks(order: str) -> list[int]:
    """`zx` only renames the axes of `yx`, and has the same ranks."""
    return [sorted(order).index(letter) for letter in order]
