"""The C kernels of the local problems, compiled on first use as DOLFINx's forms are."""

from __future__ import annotations

import ctypes
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from functools import cache
from hashlib import blake2b
from pathlib import Path

import numpy as np
from mpi4py import MPI  # noqa: F401

import dolfinx

from msfem_dolfinx.errors import SetupError

NO_COMPILER = (
    "there is no C compiler, and the cache lacks code that this run needs. Install gcc or set CC, "
    "or run `msfem doctor` on a node that has a compiler and the same cache."
)

_SOURCES = Path(__file__).parent
_FLAGS = ("-O3", "-ffp-contract=fast", "-fno-math-errno", "-shared", "-fPIC")
# The flags of each portable build, fastest first, and the processor features that it needs.
_UNTUNED = {"": ""}
_PORTABLE = {
    "x86_64": {"-mavx512f -mfma": "avx512f avx2 fma", "-mavx2 -mfma": "avx2 fma", **_UNTUNED}
}


def cache_folder() -> Path:
    """Our folder in DOLFINx's JIT cache."""
    folder = Path(dolfinx.jit.get_options()["cache_dir"]) / "msfem"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise unusable_cache(folder, error) from error
    return folder


def require_writable(folder: Path) -> None:
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise unusable_cache(folder, error) from error


def unusable_cache(folder: Path, error: OSError) -> SetupError:
    return SetupError(
        f"cannot write to the cache of compiled code, {folder}: {error.strerror}. "
        "Set XDG_CACHE_HOME to a folder that every rank can write to."
    )


def compiler() -> list[str] | None:
    """The command of the C compiler, if there is one."""
    command = shlex.split(os.environ.get("CC", "cc"))
    return command if command and shutil.which(command[0]) else None


@cache
def library() -> ctypes.CDLL:
    """The kernels for this processor, or else the best portable ones that it can run.

    Not collective.
    """
    features = _processor_features()
    own = _library_path("-march=native", *features)
    try:
        return ctypes.CDLL(str(_built(own, ["-march=native"], [])))
    except SetupError:
        for tuning, needs in _PORTABLE.get(platform.machine(), _UNTUNED).items():
            if set(needs.split()) <= set(features) and _library_path(tuning).exists():
                return ctypes.CDLL(str(_library_path(tuning)))
        raise


def compile_portable() -> None:
    """Fill the cache for nodes that have another processor and no compiler. Not collective."""
    for tuning in _PORTABLE.get(platform.machine(), _UNTUNED):
        _built(_library_path(tuning), tuning.split(), [])


def has_portable() -> bool:
    """Whether `compile_portable` has finished, which is the last thing `msfem doctor` does."""
    return _library_path("").exists()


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


def _library_path(*variant: str) -> Path:
    text = b"".join(path.read_bytes() for path in sorted(_SOURCES.glob("*.[ch]")))
    text += " ".join([platform.machine(), *_FLAGS, *variant]).encode()
    return cache_folder() / f"kernels-{blake2b(text, digest_size=10).hexdigest()}.so"


def _built(target: Path, *tunings: list[str]) -> Path:
    """With the first tuning that the compiler takes. Ranks that race each rename their own copy."""
    if target.exists():
        return target
    if (command := compiler()) is None:
        raise SetupError(NO_COMPILER)
    command += [*_FLAGS, *map(str, sorted(_SOURCES.glob("*.c"))), "-lm", "-o"]
    try:
        with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
            output = Path(scratch, target.name)
            for tuning in tunings:
                arguments = [*command, str(output), *tuning]
                done = subprocess.run(arguments, capture_output=True, text=True, check=False)
                if not done.returncode:
                    return output.replace(target)
    except OSError as error:
        raise unusable_cache(target.parent, error) from error
    raise SetupError(f"the C compiler failed on the local kernels:\n{done.stderr}".rstrip())


def _processor_features() -> list[str]:
    """Nodes that share a cache may differ in their instruction sets."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        lines = []
    return next((line for line in lines if line.startswith(("flags", "Features"))), "").split()
