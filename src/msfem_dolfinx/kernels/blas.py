"""SciPy's BLAS for the kernels, which then need no library to link against."""

from __future__ import annotations

import ctypes
from functools import cache

import numpy as np
from scipy.linalg import cython_blas


@cache
def addresses(*routines: str) -> np.ndarray:
    """Laid out as a C structure of function pointers."""
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    pointer = ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    exported = cython_blas.__pyx_capi__
    return np.array([pointer(exported[r], name(exported[r])) for r in routines])
