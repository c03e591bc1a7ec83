"""The C kernels: compiled on first use, as DOLFINx's forms are, and called as a kernels.h declares.

The C files lie with the packages that call them, and make one library.
"""

from __future__ import annotations

import os
import platform
import re
import subprocess
from functools import cache
from hashlib import blake2b
from pathlib import Path
from types import CodeType
from typing import Any, NamedTuple

import cffi
import numpy as np

from msfem_dolfinx.core.code_cache import built, cache_folder, loading
from msfem_dolfinx.core.errors import SetupError

_PACKAGE = Path(__file__).parents[1]
_LIBRARY = "kernels.so"
_FLAGS = ("-O3", "-ffp-contract=fast", "-fno-math-errno", "-shared", "-fPIC")
# The flags of each portable build, fastest first, and the processor features that it needs.
_UNTUNED = {"": ""}
_PORTABLE = {
    "x86_64": {"-mavx512f -mfma": "avx512f avx2 fma", "-mavx2 -mfma": "avx2 fma", **_UNTUNED}
}
_DTYPES = {
    "double": "float64",
    "float": "float32",
    "Index": "int64",
    "int32_t": "int32",
    "int16_t": "int16",
    "int8_t": "int8",
    "bool": "bool",
}


def call(kernel: str, *arguments: Any) -> Any:
    """Call a kernel. An array of another type, layout or size than it declares is refused."""
    named = dict(zip(_parameters(kernel), arguments, strict=True))
    compiled = library()
    result = getattr(compiled, kernel)(*_with_pointers(kernel, named).values())
    if isinstance(result, int) and result < 0:
        if result == compiled.OUT_OF_MEMORY:
            raise MemoryError(f"the kernel {kernel} is out of memory")
        raise ValueError(f"the kernel {kernel} was given an index or a size out of its range")
    return result


def struct(name: str, release: str | None = None, **members: Any) -> Any:
    """A pointer to a new structure, which keeps its members alive. They are checked as in `call`.

    Args:
        release: The kernel that frees what other kernels allocate for it.
    """
    members = _with_pointers(name, members)
    free = getattr(library(), release) if release else lambda _, kept=members: None
    return _ffi().gc(_ffi().new(f"{name} *", members), free)


class _Array(NamedTuple):
    name: str
    ctype: Any
    dtype: np.dtype
    is_written: bool
    size: CodeType


def _with_pointers(owner: str, values: dict[str, Any]) -> dict[str, Any]:
    for name, ctype, dtype, is_written, size in _arrays(owner):
        array, count = values[name], eval(size, {}, values)
        if array.dtype != dtype or not array.flags.c_contiguous or not array.flags.aligned:
            raise TypeError(f"{name} of {owner} must be a contiguous array of {dtype}")
        if array.size != count:
            raise ValueError(f"{name} of {owner} must have {count} entries, not {array.size}")
        values[name] = _ffi().from_buffer(ctype, array, require_writable=is_written)
    return values


@cache
def _headers() -> str:
    """That of `core` comes first."""
    return "".join(path.read_text() for path in sorted(_PACKAGE.rglob("kernels.h")))


@cache
def _ffi() -> cffi.FFI:
    """cffi takes neither directives nor arrays of a variable size."""
    ffi = cffi.FFI()
    ffi.cdef(re.sub(r"(?m)^#.*|(?<=\[).+?(?=\])", "", _headers()))
    return ffi


def _declaration(name: str) -> str:
    """The parameters of a kernel, or the members of a structure."""
    (found,) = re.findall(rf"(?ms)^[\w ]+ {name}(?:\(| {{)(.*?(?:\);|^}}))", _headers())
    return found


@cache
def _parameters(kernel: str) -> list[str]:
    return re.findall(r"(\w+)(?:\[.+?\])?[,)]", _declaration(kernel))


@cache
def _arrays(owner: str) -> list[_Array]:
    """Those declared as `type name[size]`, or as `type *name; /* [size]`."""
    found = re.findall(r"(const )?(\w+) \*?(\w+)(?:; +/\* )?\[(.+?)\]", _declaration(owner))
    return [
        _Array(
            name,
            _ffi().typeof(f"{kind}[]"),
            np.dtype(_DTYPES[kind]),
            not const,
            compile(size.replace("->", ".").replace("/", "//"), owner, "eval"),
        )
        for const, kind, name, size in found
    ]


@cache
def library() -> Any:
    """The kernels for this processor, or else the best portable ones that it can run.

    Not collective.
    """
    features = _processor_features()
    try:
        return _load(_built(_entry("-march=native", *features), ["-march=native"], []))
    except SetupError:
        for tuning, needs in _PORTABLE.get(platform.machine(), _UNTUNED).items():
            if set(needs.split()) <= set(features) and _entry(tuning).exists():
                return _load(_entry(tuning))
        raise


def compile_portable() -> None:
    """Fill the cache for nodes that have another processor and no compiler. Not collective."""
    for tuning in _PORTABLE.get(platform.machine(), _UNTUNED):
        _built(_entry(tuning), tuning.split(), [])


def has_portable() -> bool:
    """Whether `compile_portable` has finished, which is the last thing `msfem doctor` does."""
    return _entry("").exists()


def _entry(*variant: str) -> Path:
    text = b"".join(path.read_bytes() for path in sorted(_PACKAGE.rglob("*.[ch]")))
    text += " ".join([platform.machine(), *_FLAGS, *variant]).encode()
    return cache_folder() / f"kernels-{blake2b(text, digest_size=10).hexdigest()}"


def _built(entry: Path, *tunings: list[str]) -> Path:
    """With the first tuning that the compiler takes."""

    def build(folder: Path, compiler: list[str]) -> None:
        sources = map(str, sorted(_PACKAGE.rglob("*.c")))
        command = [*compiler, *_FLAGS, f"-I{_PACKAGE}", *sources, "-lm", f"-o{folder / _LIBRARY}"]
        for tuning in tunings:
            done = subprocess.run([*command, *tuning], capture_output=True, text=True, check=False)
            if not done.returncode:
                return
        raise SetupError(f"the C compiler failed on the local kernels:\n{done.stderr}".rstrip())

    return built(entry, "the local kernels", build)


def _load(entry: Path) -> Any:
    with loading(entry):
        # Never unloaded, since structures may be released while Python exits.
        return _ffi().dlopen(str(entry / _LIBRARY), os.RTLD_NOW | os.RTLD_NODELETE)


def _processor_features() -> list[str]:
    """Nodes that share a cache may differ in their instruction sets."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    return next((line for line in lines if line.startswith(("flags", "Features"))), "").split()
