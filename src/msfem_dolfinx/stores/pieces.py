"""The HDF5 files of a store. Each holds a range of elements, as one rank had them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, fields, is_dataclass
from pathlib import Path
from typing import Any, get_args, get_type_hints

import h5py
import numpy as np

from msfem_dolfinx.offline.cache.journal import Span, journal_entry
from msfem_dolfinx.old_formats.format_1 import RENAMED_FIELDS, migrate

type Rows = tuple[h5py.Group, slice]

_JOURNAL = "journal"


def write_stack(file: h5py.Group, name: str, stacked: Any) -> None:
    """A group per dataclass and a dataset per array, named as the fields are."""
    if is_dataclass(stacked):
        group = file.create_group(name)
        for field in fields(stacked):
            write_stack(group, field.name, getattr(stacked, field.name))
    elif stacked is not None:
        file.create_dataset(name, data=np.asarray(stacked))


def read_stack[T](pieces: Sequence[Rows], name: str, kind: type[T]) -> T:
    """Join rows of one file or more, padded as by `stack`. Raises KeyError for a missing array."""
    nodes = [(group[name], rows) for group, rows in pieces]
    if not is_dataclass(kind):
        return _join(nodes)
    hints, members = get_type_hints(kind), {}
    for stored in nodes[0][0]:
        hint = hints.get(RENAMED_FIELDS.get(stored, stored))
        inner = next(filter(is_dataclass, (hint, *get_args(hint))), np.ndarray)
        members[stored] = read_stack(nodes, stored, inner)  # type: ignore[arg-type]
    members = migrate(kind.__name__, members)
    needed = (f.name for f in fields(kind) if f.name in members or f.default is MISSING)
    return kind(**{name: members[name] for name in needed})


def _join(nodes: Sequence[tuple[h5py.Dataset, slice]]) -> Any:
    arrays = [dataset[rows] for dataset, rows in nodes]
    if len(arrays) == 1:
        return arrays[0]
    shape, dtype = np.max([array.shape for array in arrays], axis=0)[1:], arrays[0].dtype
    joined, at = np.full((sum(map(len, arrays)), *shape), -(dtype.kind == "i"), dtype), 0
    for array in arrays:
        joined[(slice(at, at := at + len(array)), *map(slice, array.shape[1:]))] = array
    return joined


def write_journal(file: h5py.File, entries: Mapping[bytes, Any], version: int) -> None:
    """The cache's entries, from which corrections and fine fields start."""
    size = sum(len(journal_entry(*entry)) for entry in entries.items())
    dataset, at = file.create_dataset(_JOURNAL, (size,), np.uint8), 0
    dataset.attrs["version"] = version
    for entry in entries.items():  # encoded twice, so as never to be in memory twice
        data = np.frombuffer(journal_entry(*entry), np.uint8)
        dataset[at : (at := at + len(data))] = data


def journal_span(path: Path) -> tuple[Span, int]:
    """With the version of its keys."""
    with h5py.File(path, "r", locking=False) as file:
        start = file[_JOURNAL].id.get_offset() or 0
        version = int(file[_JOURNAL].attrs.get("version", 1))
        return Span(path, start, start + len(file[_JOURNAL])), version
