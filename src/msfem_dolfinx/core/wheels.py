"""Letting `import dolfinx` work with the binary wheels, which link only once MPI is loaded."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.util import find_spec


class _MpiFirst:
    """A finder that finds nothing, but hears of an import before it happens."""

    def find_spec(self, name: str, *_: object) -> None:
        if name in ("dolfinx", "petsc4py"):
            import_module("mpi4py.MPI")


def load_mpi_before_dolfinx() -> None:
    """Nothing is loaded until then, and other builds of DOLFINx are left alone."""
    if find_spec("dolfinx_solver") is not None:
        sys.meta_path.insert(0, _MpiFirst())  # type: ignore[arg-type]
