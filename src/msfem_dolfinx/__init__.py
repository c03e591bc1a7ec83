"""Multiscale finite elements with guaranteed error bounds.

    >>> import msfem_dolfinx as msfem
    >>> result = msfem.run({"coefficient": "2 + sin(5*x)", "source": 1, "coarse": {"cells": 2}})
    >>> result.relative_error_bound < 0.05, result.guarantee
    (True, 'quadrature')

The other examples also take `np`, `MPI`, `Path`, `dolfinx` and `ufl` as imported, and one rank.

Importing the package loads neither MPI nor DOLFINx; the first use of its API does.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.core.runtime import require_dolfinx
from msfem_dolfinx.core.wheels import load_mpi_before_dolfinx

if TYPE_CHECKING:
    from msfem_dolfinx.api import check, run, upscale
    from msfem_dolfinx.output.tagged_mesh import TaggedMesh
    from msfem_dolfinx.result import Result
    from msfem_dolfinx.stores.interface import Store, open_store, write_store
    from msfem_dolfinx.studies.interface import StudyResult, study

__version__ = "0.2.0"
__all__ = [
    "InputError",
    "Progress",
    "Result",
    "Store",
    "StudyResult",
    "TaggedMesh",
    "__version__",
    "check",
    "open_store",
    "run",
    "study",
    "upscale",
    "write_store",
]

_MODULES = {
    "api": ("Result", "check", "run", "upscale"),
    "output.tagged_mesh": ("TaggedMesh",),
    "stores.interface": ("Store", "open_store", "write_store"),
    "studies.interface": ("StudyResult", "study"),
}

load_mpi_before_dolfinx()


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            require_dolfinx()
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
