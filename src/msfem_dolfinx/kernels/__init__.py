"""The C kernels of the local problems, compiled on first use as DOLFINx's forms are."""

from __future__ import annotations

import ctypes
import platform
import subprocess
from functools import cache
from hashlib import blake2b
from pathlib import Path

import numpy as np

from msfem_dolfinx.core.code_cache import built, cache_folder, loading
from msfem_dolfinx.core.errors import SetupError

_SOURCES = Path(__file__).parent
_LIBRARY = "kernels.so"
_FLAGS = ("-O3", "-ffp-contract=fast", "-fno-math-errno", "-shared", "-fPIC")
# The flags of each portable build, fastest first, and the processor features that it needs.
_UNTUNED = {"": ""}
_PORTABLE = {
    "x86_64": {"-mavx512f -mfma": "avx512f avx2 fma", "-mavx2 -mfma": "avx2 fma", **_UNTUNED}
}


@cache
def library() -> ctypes.CDLL:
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


def call(name: str, *arguments: np.ndarray | int | ctypes.c_void_p) -> int:
    """Call a kernel whose arguments and result are pointers or 64-bit integers."""
    converted: list[object] = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            if not argument.flags.c_contiguous or argument.dtype not in (np.float64, np.int64):
                raise TypeError(f"{name} takes contiguous arrays of 64-bit numbers")
            converted.append(ctypes.c_void_p(argument.ctypes.data))
        elif isinstance(argument, ctypes.c_void_p):
            converted.append(argument)
        else:
            converted.append(ctypes.c_int64(argument))
    kernel = getattr(library(), name)
    kernel.restype = ctypes.c_int64
    return kernel(*converted)


def _entry(*variant: str) -> Path:
    text = b"".join(path.read_bytes() for path in sorted(_SOURCES.glob("*.[ch]")))
    text += " ".join([platform.machine(), *_FLAGS, *variant]).encode()
    return cache_folder() / f"kernels-{blake2b(text, digest_size=10).hexdigest()}"


def _built(entry: Path, *tunings: list[str]) -> Path:
    """With the first tuning that the compiler takes."""

    def build(folder: Path, compiler: list[str]) -> None:
        sources = map(str, sorted(_SOURCES.glob("*.c")))
        command = [*compiler, *_FLAGS, *sources, "-lm", "-o", str(folder / _LIBRARY)]
        for tuning in tunings:
            done = subprocess.run([*command, *tuning], capture_output=True, text=True, check=False)
            if not done.returncode:
                return
        raise SetupError(f"the C compiler failed on the local kernels:\n{done.stderr}".rstrip())

    return built(entry, "the local kernels", build)


def _load(entry: Path) -> ctypes.CDLL:
    with loading(entry):
        return ctypes.CDLL(str(entry / _LIBRARY))


def _processor_features() -> list[str]:
    """Nodes that share a cache may differ in their instruction sets."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    return next((line for line in lines if line.startswith(("flags", "Features"))), "").split()
