"""Multiscale finite elements with guaranteed error bounds.

    >>> import msfem_dolfinx as msfem
    >>> result = msfem.run({"coefficient": "2 + sin(50*x) * sin(50*y)", "source": 1})
    >>> result.relative_error_bound, result.guarantee

Importing the package loads neither MPI nor DOLFINx; the first use of its API does.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from msfem_dolfinx.errors import InputError
from msfem_dolfinx.progress import Progress
from msfem_dolfinx.runtime import require_dolfinx

if TYPE_CHECKING:
    from msfem_dolfinx.api import Result, check, run, upscale

__version__ = "0.1.0"
__all__ = ["InputError", "Progress", "Result", "__version__", "check", "run", "upscale"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_dolfinx()
    return getattr(import_module("msfem_dolfinx.api"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
