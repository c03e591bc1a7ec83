"""What one core can multiply and add, and how near the Cholesky kernel comes to that."""

import ctypes
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path
from time import thread_time

import numpy as np

from bench.setting import span
from msfem_dolfinx.core import kernels
from msfem_dolfinx.core.code_cache import compiler
from msfem_dolfinx.fem.backends.native.cholesky import CellSystem

ROUNDS = 9
_DGEMM_SIZE = 1000
_PEAK = """
#include "lanes.h"
enum { CHAINS = 12, STEPS = 10000000 }; /* enough chains to hide the latency */
volatile Lane sink;
double multiply_adds(double factor) {
  Lane sums[CHAINS];
  for (int c = 0; c < CHAINS; c++) sums[c] = sink + (double)c;
  for (Index step = 0; step < STEPS; step++)
    _Pragma("GCC unroll 12") for (int c = 0; c < CHAINS; c++) sums[c] = sums[c] * factor + factor;
  for (int c = 0; c < CHAINS; c++) sink = sums[c];
  return (double)STEPS * CHAINS * LANE;
}
"""


def _rates(work: Callable[[], float]) -> np.ndarray:
    """Gflop/s in each round, of work that returns its count of multiply-adds."""
    found = []
    for _ in range(1 + ROUNDS):
        start = thread_time()
        found.append(2e-9 * work() / (thread_time() - start))
    return np.array(found[1:])


def machine_rates(scratch: Path) -> tuple[np.ndarray, np.ndarray]:
    """In registers, and of NumPy's DGEMM, whose BLAS may not use the widest vectors."""
    library, headers = scratch / "peak.so", Path(kernels.__file__).parent
    flags = ["-O2", "-march=native", "-ffp-contract=fast", "-shared", "-fPIC", f"-I{headers}"]
    command = [*compiler(), *flags, "-xc", "-", "-o", library]
    subprocess.run(command, input=_PEAK, text=True, check=True)
    multiply_adds = ctypes.CDLL(library).multiply_adds
    multiply_adds.restype, multiply_adds.argtypes = ctypes.c_double, [ctypes.c_double]
    matrix = np.random.default_rng(0).random((_DGEMM_SIZE, _DGEMM_SIZE))
    return _rates(lambda: multiply_adds(0.5)), _rates(lambda: (matrix @ matrix).size * _DGEMM_SIZE)


def kernel_rates(
    system: CellSystem, matrices: np.ndarray, loads: np.ndarray, peak: float
) -> Iterator[str]:
    """Only the products that the factor's pattern needs count, and none on padding."""
    factor, copies = system.factorise(matrices), [loads.copy() for _ in range(1 + ROUNDS)]

    def factorise() -> float:
        system.factorise(matrices)
        return system.tree.products

    def solve() -> float:
        return 2 * system.tree.entries * factor.solve(copies.pop()).shape[1]

    for work in (factorise, solve):
        rates = _rates(work)
        share = np.median(rates) / peak
        yield f"{work.__name__}: {span(rates, 0)} Gflop/s, {share:.0%} of the peak"
