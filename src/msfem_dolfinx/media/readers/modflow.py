"""MODFLOW arrays, each below its control record, and MODFLOW 6's NPF package.

fortranformat, which is slow, reads the fixed fields that lack a blank or a point. FloPy would drop
implied decimals and blanks, stop at a row's remark, and open a package only in a whole model.
"""

import math
import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
from fortranformat import FortranRecordReader

from msfem_dolfinx.core.text import read_text
from msfem_dolfinx.media.medium import join
from msfem_dolfinx.media.readers.delimited import NumberRows, parse_table
from msfem_dolfinx.media.readers.flat import data_file
from msfem_dolfinx.media.readers.formats import MODFLOW_RECORD
from msfem_dolfinx.media.readers.numbers import excerpt, parse_number
from msfem_dolfinx.media.readers.reading import Reading
from msfem_dolfinx.media.readers.table import table_volume
from msfem_dolfinx.media.readers.volume import Volume, check_loadable, decoding, flat_layout

# The unit 0 in fixed columns gives a constant, and needs no format.
_CONSTANT = r"^ {9}0[-+ .\dED]{10}(?: {20}.*| *(?:[#A-Z].*)?)$"
_RECORD = re.compile(f"{MODFLOW_RECORD.pattern}|{_CONSTANT}")
_NAME = re.compile(r"(?im)^[ \t]*(k|k22|k33|icelltype|angle[123]|wetdry|end)\b[a-z \t,]*(#.*)?$")
_REMARK = re.compile(r"(?i)(?<=[\d.])[\s,]+(?!nan|inf)[a-z#!(/].*")
_KIND = "MODFLOW array"
_REPEAT = re.compile(r"(\d+)\*([^\s,]+)")


def read_modflow(reading: Reading) -> Volume:
    text = read_text(reading.path).replace("\N{NO-BREAK SPACE}", " ")
    names = list(_NAME.finditer(text))
    ends = [*(name.start() for name in names), len(text)]
    spans = {name[1].lower(): (name.end(), end) for name, end in zip(names, ends[1:], strict=True)}
    reading.notes.append("row 1 and layer 1 have the index 0")
    if "k" not in spans:
        if len(names) > 1 or re.search(r"(?im)^\s*BEGIN\s", text):
            raise reading.error("this MODFLOW package has no array k; give the NPF package")
        return _array(reading, text, 0, len(text))

    def given(name: str) -> np.ndarray:
        return np.asarray(_array(reading, text, *spans[name]).data)

    reading.notes.append("cell sizes and inactive cells are in the DIS package, which is not read")
    options = re.findall(r"(?m)^\s*(k22overk|k33overk|tvk6)\b", text[: ends[0]].lower())
    for name in ("angle1", "angle2", "angle3", "tvk6"):
        if name in options or (name in spans and given(name).any()):
            reading.pass_over(name, f"has {name}")
    volume = _array(reading, text, *spans["k"])
    if not spans.keys() & {"k22", "k33"}:
        return volume
    tensor = [k := np.asarray(volume.data)]
    for name in ("k22", "k33")[: k.ndim - 1]:
        tensor.append(given(name) * (k if f"{name}overk" in options else 1) if name in spans else k)
    return replace(volume, data=np.stack(tensor), order="c" + volume.order)


def _array(reading: Reading, text: str, start: int, stop: int) -> Volume:
    """From one control record for all cells, or one for each layer."""
    shape, records = reading.spec.shape or (), list(_RECORD.finditer(text, start, stop))
    if not records:
        raise reading.error("has no MODFLOW control record, such as `INTERNAL FACTOR 1`")
    if re.search(r"(?m)^\s*[-+]?\.?\d", text[start : records[0].start()]):
        raise reading.error("has numbers before its first control record; keep one array only")
    if len(records) > 1 and shape[2:] != (len(records),):
        raise reading.error(f"has {len(records)} arrays; as layers, they need a `shape` to fit")
    check_loadable(reading, math.prod(shape))
    cells, layers = shape if len(records) == 1 else shape[:2], []
    for record, end in zip(records, [*(r.start() for r in records[1:]), stop], strict=True):
        line = text.count("\n", 0, record.end()) + 1
        source, factor, form = _control(reading, line, record[0])
        if source == "CONSTANT":
            if not shape:
                raise reading.error("a constant layer needs `shape`", line)
            layers.append(np.full(math.prod(cells), factor))
            continue
        if source == "INTERNAL":
            table = _rows(reading, "\n" * (line - 1) + text[record.end() : end], form)
        else:
            body = read_text(data_file(reading.path, source))
            table = _rows(replace(reading, part=source), body, form)
        layers.append((factor or 1) * table.values)  # MODFLOW takes 0 for 1.
        if factor not in (0, 1) and len(reading.notes) < 8:
            reading.notes.append(f"line {line}: the values are multiplied by {factor:g}")
        if not shape and re.match(rf"\((\d+P,?)?{table.widths[0]}[A-Z]", form):
            raise reading.error("its lines are full, so a row may run over several; give `shape`")
        if len(records) == 1:
            return replace(table_volume(reading, replace(table, values=layers[0])), kind=_KIND)
        if len(table.values) != math.prod(cells):
            raise reading.error(f"has {len(table.values):,} values, not {join(cells)}", line)
    order, counts = flat_layout(reading, shape, reading.spec.order)
    return Volume(np.concatenate(layers).reshape(counts), order, _KIND)


def _control(reading: Reading, line: int, record: str) -> tuple[str, float, str]:
    """CONSTANT, INTERNAL or the name of a file; the constant or multiplier; and the format."""
    record, form, *_ = *re.split(r"['\"]?(\(.*\))", record.partition("#")[0]), ""
    first, *words = re.findall(r"""'[^']*'|"[^"]*"|[^\s,]+""", record)
    first, form = first.upper(), "" if "FREE" in form.upper() else form.upper()
    if first == "EXTERNAL" or first.startswith("-") or "BINARY" in form:
        raise reading.error("the values are in another file; only OPEN/CLOSE of text is read", line)
    source = "CONSTANT" if first in ("CONSTANT", "0") else "INTERNAL"
    if first == "OPEN/CLOSE" and words:
        source = words.pop(0).strip("'\"")
    words = [word.upper() for word in words]
    if "FACTOR" in words:  # MODFLOW 6
        words = words[words.index("FACTOR") + 1 :]
    elif words[:1] in ([], ["IPRN"]) and source != "CONSTANT":
        words = ["1"]
    if not words or (factor := parse_number(words[0])) is None:
        raise reading.error(f"{excerpt(record.strip())} has no number for its multiplier", line)
    return source, factor, form


def _rows(reading: Reading, text: str, form: str) -> NumberRows:
    """The numbers as Fortran reads them, by the format if there is one."""
    check_loadable(reading, sum(int(count) for count, _ in _REPEAT.findall(text)))
    with decoding(reading, f"MODFLOW array of the format {form}"):
        # Blanks skipped, and blanks as zeros: the two differ where a row is out of its columns.
        readers = [FortranRecordReader(f"({mode},{form[1:]}") for mode in ("BN", "BZ") if form]
    width = int(match[1]) if (match := re.fullmatch(r"\(\d*[EFG](\d+)\.\d+\)", form)) else 0
    lines = (text.replace(",", " ") if "." in text else text).split("\n")
    for k, line in enumerate(lines):
        line = lines[k] = _REPEAT.sub(lambda m: f"{m[2]} " * int(m[1]), _REMARK.sub("", line))
        is_plain = line == "".join(f" {word:>{width - 1}}" for word in line.split() if width)
        is_plain &= len(line) == width * line.count(".") == width * len(line.split())
        if is_plain or not (readers and line.strip()) or re.search("[,;#\t]", line):
            continue
        with suppress(ValueError):
            fields, padded = (reader.read(line.rstrip()) for reader in readers)
            if fields == padded and len(fields) - fields.count(None) >= len(line.split()):
                lines[k] = " ".join(str(field) for field in fields if field is not None)
                continue
        # Such a row stands as typed, unless the format would give it decimals.
        if re.search(r"\.0*[1-9]", form) and not all("." in word for word in line.split()):
            raise reading.error(f"{excerpt(line)} does not fit the format {form}", k + 1)
    return parse_table(reading, text="\n".join(lines), start=0)
