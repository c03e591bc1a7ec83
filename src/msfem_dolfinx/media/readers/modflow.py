"""MODFLOW arrays: for each layer a control record with a multiplier, then its values."""

from __future__ import annotations

import math
import re
from dataclasses import replace

import numpy as np

from msfem_dolfinx.config import FileCoefficient
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.text import read_text
from msfem_dolfinx.media.medium import join
from msfem_dolfinx.media.readers.delimited import parse_table
from msfem_dolfinx.media.readers.formats import MODFLOW_RECORD
from msfem_dolfinx.media.readers.numbers import excerpt, parse_number
from msfem_dolfinx.media.readers.table import table_volume
from msfem_dolfinx.media.readers.volume import Volume, check_loadable, flat_layout


def read_modflow(spec: FileCoefficient, box_dim: int | None) -> Volume:
    path, text = spec.file, read_text(spec.file).replace("\N{NO-BREAK SPACE}", " ")
    records = list(MODFLOW_RECORD.finditer(text))
    if not records:
        raise InputError(f"{path}: has no MODFLOW control record, such as `INTERNAL FACTOR 1`")
    if re.search(r"(?m)^\s*[-+]?\.?\d", text[: records[0].start()]):
        raise InputError(
            f"{path}: has numbers before its first control record; keep one array only"
        )
    layers, notes = [], []
    for record, end in zip(records, [*(r.start() for r in records[1:]), len(text)], strict=True):
        line = text.count("\n", 0, record.end()) + 1
        place = f"{path}, line {line}"
        is_constant, factor = _multiplier(place, record[0])
        if is_constant and spec.shape is None:
            raise InputError(f"{place}: a constant layer needs `shape`")
        if is_constant and spec.shape:
            check_loadable(place, math.prod(spec.shape[:2]) * len(records))
            layers.append(np.full(math.prod(spec.shape[:2]), factor))
            continue
        table = parse_table(path, text=text[:end], start=line)
        layers.append(factor * table.values)
        notes += [f"line {line}: the values are multiplied by {factor:g}"] * (factor != 1)
    if len(records) == 1 and not is_constant:
        volume = table_volume(spec, replace(table, values=layers[0]))
    else:
        shape = spec.shape or ()
        if shape[2:] != (len(layers),) and (len(shape), len(layers)) != (2, 1):
            raise InputError(
                f"{path}: has {len(layers)} arrays; if they are layers, give `shape` as columns, "
                "rows and layers"
            )
        for number, layer in enumerate(layers, start=1):
            if len(layer) != math.prod(shape[:2]):
                raise InputError(
                    f"{path}: layer {number} has {len(layer):,} values, not {join(shape[:2])}"
                )
        order, counts = flat_layout(path, shape, spec.order)
        volume = Volume(np.concatenate(layers).reshape(counts), order, "")
    notes = [*notes[:5], "row 1 and layer 1 have the index 0"]
    return replace(volume, kind="MODFLOW array", notes=(*volume.notes, *notes))


def _multiplier(place: str, record: str) -> tuple[bool, float]:
    """Whether the record gives a constant, and that or its multiplier."""
    words = re.split(r"[\s,]+", record.partition("#")[0].partition("(")[0].strip().upper())
    if words[0] in ("OPEN/CLOSE", "EXTERNAL") or words[0].startswith("-"):
        raise InputError(
            f"{place}: the values are in another file; put them below an INTERNAL record"
        )
    given = words[1:2]
    if "FACTOR" in words:  # MODFLOW 6
        given = words[words.index("FACTOR") + 1 :][:1] or [""]
    elif given in ([], ["IPRN"]) and words[0] == "INTERNAL":
        given = ["1"]
    factor = parse_number(given[0]) if given else None
    if factor is None:
        raise InputError(f"{place}: {excerpt(record.strip())} has no number for its multiplier")
    is_constant = words[0] in ("CONSTANT", "0")
    return is_constant, factor if is_constant else factor or 1.0  # MODFLOW takes 0 for 1
