"""The HDF5 files of a store. Each holds a range of elements, as one rank had them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, fields, is_dataclass
from pathlib import Path
from typing import Any, get_args, get_type_hints

import h5py
import numpy as np

from msfem_dolfinx.offline.cache.journal import Span, journal_entry

type Rows = tuple[h5py.Group, slice]
type Arrays = dict[str, Any]
"""By the names of a dataclass's fields, and nested as those are."""

JOURNAL = "journal"


def write_stack(file: h5py.Group, name: str, stacked: Any) -> None:
    """A group per dataclass and a dataset per array, named as the fields are."""
    if is_dataclass(stacked):
        group = file.create_group(name)
        for field in fields(stacked):
            write_stack(group, field.name, getattr(stacked, field.name))
    elif stacked is not None:
        file.create_dataset(name, data=np.asarray(stacked))


def read_stack(pieces: Sequence[Rows], name: str) -> Any:
    """An array or `Arrays`, joined from rows of one file or more and padded as by `stack`."""
    nodes = [(group[name], rows) for group, rows in pieces]
    if isinstance(nodes[0][0], h5py.Dataset):
        return _join(nodes)
    return {member: read_stack(nodes, member) for member in nodes[0][0]}


def as_dataclass[T](kind: type[T], arrays: Any) -> T:
    """Raises KeyError for a missing array."""
    if not is_dataclass(kind):
        return arrays
    hints, members = get_type_hints(kind), {}
    for name in (f.name for f in fields(kind) if f.name in arrays or f.default is MISSING):
        inner: Any = next(filter(is_dataclass, (hints[name], *get_args(hints[name]))), np.ndarray)
        members[name] = as_dataclass(inner, arrays[name])
    return kind(**members)


def _join(nodes: Sequence[tuple[h5py.Dataset, slice]]) -> Any:
    arrays = [dataset[rows] for dataset, rows in nodes]
    if len(arrays) == 1:
        return arrays[0]
    shape, dtype = np.max([array.shape for array in arrays], axis=0)[1:], arrays[0].dtype
    joined, at = np.full((sum(map(len, arrays)), *shape), -(dtype.kind == "i"), dtype), 0
    for array in arrays:
        joined[(slice(at, at := at + len(array)), *map(slice, array.shape[1:]))] = array
    return joined


def write_journal(file: h5py.File, entries: Mapping[bytes, Any]) -> None:
    """The cache's entries, from which corrections and fine fields start."""
    size = sum(len(journal_entry(*entry)) for entry in entries.items())
    dataset, at = file.create_dataset(JOURNAL, (size,), np.uint8), 0
    for entry in entries.items():  # encoded twice, so as never to be in memory twice
        data = np.frombuffer(journal_entry(*entry), np.uint8)
        dataset[at : (at := at + len(data))] = data


def journal_span(path: Path) -> Span:
    with h5py.File(path, "r", locking=False) as file:
        start = file[JOURNAL].id.get_offset() or 0
        return Span(path, start, start + len(file[JOURNAL]))
