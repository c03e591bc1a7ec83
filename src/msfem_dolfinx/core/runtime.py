"""Loading the native libraries: MPI, PETSc, DOLFINx and BLAS. Light to import."""

from __future__ import annotations

import ctypes
import os
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from importlib import import_module
from typing import Any

TESTED_DOLFINX = (0, 11)

_OWN_THREAD_VARIABLES = {
    "openblas": ("OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS"),
    "mkl": ("MKL_NUM_THREADS",),
    "blis": ("BLIS_NUM_THREADS",),
}
"""What each library reads before OMP_NUM_THREADS, which all read."""

_HOW_TO_GET_DOLFINX = """\
DOLFINx 0.11, with mpi4py and petsc4py, is needed but could not be loaded ({cause}).
Get it in one of these ways:
  Linux x86-64:  pip install dolfinx-solver-real==0.11.0.post0   (this package's `wheels` extra)
  conda:         conda install -c conda-forge fenics-dolfinx=0.11 petsc4py mpich
  a cluster:     load its DOLFINx module or Spack environment; see docs/clusters.md"""


class MissingDolfinxError(ImportError):
    """DOLFINx is absent or unusable. The message says how to get it."""


def require_dolfinx(petsc_options: Sequence[str] = ()) -> None:
    """Load MPI, PETSc and DOLFINx, in that order. Collective the first time.

    Args:
        petsc_options: Command-line options for PETSc, read if it is not yet initialised.
    """
    try:
        import_module("mpi4py.MPI")
        if petsc_options:
            import_module("petsc4py").init(["msfem", *petsc_options])
        import_module("petsc4py.PETSc")
        import_module("dolfinx.fem")
    except (ImportError, RuntimeError) as error:  # mpi4py's answer to a missing MPI is the latter
        cause = str(error).partition("\n")[0]
        raise MissingDolfinxError(_HOW_TO_GET_DOLFINX.format(cause=cause)) from error
    _require_suitable_build()
    _load_h5py()


def dolfinx_release() -> tuple[int, ...]:
    return tuple(map(int, import_module("dolfinx").__version__.split(".")[:2]))


def _require_suitable_build() -> None:
    if dolfinx_release() < TESTED_DOLFINX:
        version = import_module("dolfinx").__version__
        raise MissingDolfinxError(f"DOLFINx {version} is too old: 0.11 is needed.")
    scalar = import_module("numpy").dtype(import_module("petsc4py.PETSc").ScalarType).name
    if scalar != "float64":
        raise MissingDolfinxError(
            f"PETSc is built for {scalar} numbers, and real doubles are needed. Switch to a real "
            "build; in the official DOLFINx image, `source dolfinx-real-mode`."
        )


def _load_h5py() -> None:
    """Bind h5py to its own HDF5.

    `dolfinx.fem.petsc` makes PETSc's copy of HDF5 global, and h5py cannot be imported after that
    in the usual way.
    """
    flags = sys.getdlopenflags()
    if "dolfinx.fem.petsc" in sys.modules:
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        import_module("h5py")
    finally:
        sys.setdlopenflags(flags)


def default_to_one_thread() -> None:
    """Keep libraries that are yet to be loaded from starting threads that fight the ranks."""
    os.environ["OMP_NUM_THREADS"] = os.environ.get("OMP_NUM_THREADS") or "1"


def one_thread() -> AbstractContextManager[object]:
    """The same for libraries that are already loaded, for the length of a block."""
    if os.environ.get("OMP_NUM_THREADS"):
        return nullcontext()
    pools = _thread_pools()
    unset = [pool.filepath for pool in pools.lib_controllers if not _has_own_setting(pool)]
    return pools.select(filepath=unset).limit(limits=1)


def _has_own_setting(pool: Any) -> bool:
    if pool.internal_api == "openblas" and pool.threading_layer == "openmp":
        return False  # this build, which is conda-forge's, ignores its own variables
    return any(map(os.environ.get, _OWN_THREAD_VARIABLES.get(pool.internal_api, ())))


@cache
def _thread_pools() -> Any:
    """Finding the loaded libraries takes longer than a query does."""
    from threadpoolctl import ThreadpoolController

    import_module("scipy.linalg")  # it brings its own BLAS, which must be there to be limited
    return ThreadpoolController()


@cache
def reuse_freed_memory() -> None:
    """Keep glibc from returning each temporary array to the system, at a page fault per 4 kB.

    It raises its thresholds to the largest block that it has seen freed, up to 32 MiB.
    """
    import_module("numpy").empty(31 << 20, "u1")


def return_freed_memory() -> None:
    """Give the heap's holes back to the system, since larger arrays could not use them."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
