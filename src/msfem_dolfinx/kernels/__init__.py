"""The C kernels of the local problems, compiled on first use as DOLFINx's forms are."""

from __future__ import annotations

import ctypes
import os
import platform
import shlex
import subprocess
import tempfile
from functools import cache
from hashlib import blake2b
from pathlib import Path

import numpy as np
from mpi4py import MPI  # noqa: F401

import dolfinx

_SOURCES = Path(__file__).parent
_FLAGS = ("-O3", "-ffp-contract=fast", "-fno-math-errno", "-shared", "-fPIC")


def cache_folder() -> Path:
    """Our folder in DOLFINx's JIT cache."""
    folder = Path(dolfinx.jit.get_options()["cache_dir"]) / "msfem"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@cache
def library() -> ctypes.CDLL:
    """Not collective. Ranks that race each build their own copy and rename it into place."""
    text = b"".join(path.read_bytes() for path in sorted(_SOURCES.glob("*.[ch]")))
    target = (
        cache_folder() / f"kernels-{blake2b(text + _processor(), digest_size=10).hexdigest()}.so"
    )
    if not target.exists():
        with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
            _compile(Path(scratch) / target.name).replace(target)
    return ctypes.CDLL(str(target))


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


def _compile(output: Path) -> Path:
    command = [*shlex.split(os.environ.get("CC", "cc")), *_FLAGS, "-o", str(output)]
    command += [*map(str, sorted(_SOURCES.glob("*.c"))), "-lm"]
    for tuning in (["-march=native"], []):
        done = subprocess.run(command + tuning, capture_output=True, text=True, check=False)
        if not done.returncode:
            return output
    raise RuntimeError(f"the C compiler failed on the local kernels:\n{done.stderr}")


def _processor() -> bytes:
    """Nodes that share a cache may differ in their instruction sets."""
    try:
        lines = Path("/proc/cpuinfo").read_bytes().splitlines()
    except OSError:
        lines = []
    features = next((line for line in lines if line.startswith((b"flags", b"Features"))), b"")
    return platform.machine().encode() + features
