"""From a field in a mesh's file to a scalar, a diagonal or a tensor on each cell."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from msfem_dolfinx.core.wording import suggest
from msfem_dolfinx.media.medium import join
from msfem_dolfinx.mesh.readers.source import FieldError, MeshSource, spanned_axes
from msfem_dolfinx.mesh.topology import number_rows

type Entries = tuple[np.ndarray, np.ndarray]
"""(n, vertices) simplices of any dimension, and their (n, components) values."""


def require_field(name: str, known: Collection[str], kind: str) -> None:
    """`kind` is the format's word for such fields."""
    if name not in known:
        hint = suggest(name, known) if known else ""
        listed = f"it has {', '.join(sorted(known)) or 'none'}" + f"; {hint}" * hint.endswith("?")
        raise FieldError(f"has no {kind} named '{name}'; {listed}")


def with_field(source: MeshSource, name: str, entries: Sequence[Entries]) -> MeshSource:
    """A cell may be listed more than once, and needs its value only once."""
    cells, dim = source.cells, source.cells.shape[1] - 1
    entries = [(on, given) for on, given in entries if on.shape[1] == dim + 1 and len(on)]
    if len({given.shape[1] for _, given in entries}) > 1:
        raise FieldError(f"gives '{name}' with differing numbers of components")
    members = np.concatenate([cells[:0], *(on for on, _ in entries)])
    values = np.concatenate([given for _, given in entries] or [np.zeros((0, 1))])

    def around(cell: np.ndarray) -> str:
        return f"such as that around ({join(source.points[cell].mean(axis=0), ', ')})"

    own, given = np.split(number_rows(np.sort(np.vstack([cells, members]), axis=1)), [len(cells)])
    rows = np.full(own.max() + 1, -1)
    rows[given] = np.arange(len(given))
    if len(lacking := np.flatnonzero(rows[own] < 0)):
        count = f"{(rows < 0).sum():,} of its {len(rows):,} cells"
        raise FieldError(f"has no value of '{name}' on {count}, {around(cells[lacking[0]])}")
    if (differs := (values != values[rows[given]]) & ~np.isnan(values)).any():
        cell = around(members[differs.any(axis=1).argmax()])
        raise FieldError(f"has several values of '{name}' on cells, {cell}; keep one time step")
    axes = spanned_axes(source.points[np.unique(cells)], dim)
    return replace(source, values=_as_tensors(name, values[rows[own]], axes))


def _as_tensors(name: str, values: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Files give vectors and tensors along the mesh's own axes, or along all three."""
    count, dim = values.shape[1], len(axes)
    if count == 1:
        return values[:, 0]
    # DOLFINx fills the mesh's own up with zeros at the end.
    if count == dim or (count == 3 and not values[:, dim:].any()):
        values = values[:, :dim]
    elif count == 3:
        values = values[:, axes]
    elif count == dim**2 or (count == 9 and not values[:, dim**2 :].any()):
        values = values[:, : dim**2].reshape(-1, dim, dim)
    elif count == 9:
        values = values.reshape(-1, 3, 3)[:, axes[:, None], axes]
    else:
        raise FieldError(
            f"has {count} components of '{name}' on each cell; give 1, one per axis, or all the "
            "entries of a tensor, row by row"
        )
    return values.ravel() if dim == 1 else values
