"""The meaning of the axes of an array that knows its own shape."""

from __future__ import annotations

from msfem_dolfinx.errors import InputError
from msfem_dolfinx.media.medium import join
from msfem_dolfinx.media.readers.volume import COMPONENT, Blocks, Volume, default_order


def array_volume(
    name: object,
    data: Blocks,
    kind: str,
    order: str | None,
    shape: tuple[int, ...] | None = None,
    box_dim: int | None = None,
) -> Volume:
    """Spatial axes come first, in `order`; one or two further axes hold a tensor.

    `shape` is checked if given. `box_dim`, the dimension of the domain, tells a 2D array of
    diagonal tensors from a 3D array of scalars when neither `order` nor `shape` does.
    """
    sizes = tuple(data.shape)
    if data.dtype.kind not in "biuf":
        raise InputError(f"{name}: holds values of type {data.dtype}, not real numbers")
    if not sizes or 0 in sizes:
        raise InputError(f"{name}: an array of shape {sizes} holds no voxels")
    readings = [dim for dim in (3, 2, 1) if _fits(sizes, dim)]
    stated = len(order or shape or ())
    if not readings or (stated and stated not in readings):
        key = f"`order: {order}`" if order else f"the shape {join(shape)}" if shape else "a medium"
        raise InputError(
            f"{name}: an array of shape {sizes} does not fit {key}: it needs one axis per "
            "coordinate, then none for a scalar, (d,) for a diagonal or (d, d) for a full tensor"
        )
    warnings: tuple[str, ...] = ()
    if stated:
        dim = stated
    elif box_dim is not None and box_dim in readings and sizes[-1] == box_dim and 1 not in sizes:
        dim = box_dim
    else:
        dim = readings[0]
        if 2 in readings[1:] and box_dim != dim and sizes[-1] > 1:
            warnings = (
                f"{name}: the array of shape {sizes} was read as a 3D medium. If it holds a tensor "
                "per pixel of a 2D medium, set `order: yx`.",
            )
    letters = (order or default_order(dim)) + COMPONENT * (len(sizes) - dim)
    volume = Volume(data, letters, kind, warnings=warnings)
    if shape and volume.shape != tuple(shape):
        raise InputError(
            f"{name}: holds {join(volume.shape)} voxels along {', '.join(volume.axes)} (array "
            f"shape {sizes}, order {letters[:dim]}), but `shape` says {join(shape)}"
        )
    return volume


def _fits(sizes: tuple[int, ...], dim: int) -> bool:
    return len(sizes) >= dim and sizes[dim:] in [(), (dim,), (dim, dim)]
