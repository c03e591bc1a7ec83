"""Whether this machine can run the solver: `msfem doctor`, and the same checks before a run."""

from __future__ import annotations

import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Literal, get_args

from mpi4py import MPI

from petsc4py import PETSc

from msfem_dolfinx.core import code_cache, kernels
from msfem_dolfinx.core.errors import InputError, SetupError
from msfem_dolfinx.core.memory import gigabytes, memory_limits
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.core.runtime import TESTED_DOLFINX, dolfinx_release
from msfem_dolfinx.fem.compiled import compiled_form, form_names
from msfem_dolfinx.fem.tensors import Integrand, constitutive_tensors
from msfem_dolfinx.mesh.reference import ReferenceCell, reference_cell
from msfem_dolfinx.mesh.sizes import MAX_DEGREE
from msfem_dolfinx.results.summary import versions

CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


@dataclass(frozen=True)
class Finding:
    subject: str
    text: str
    level: Literal["ok", "warning", "error"] = "ok"

    def __str__(self) -> str:
        return f"{self.level:<8}{self.subject:<9}{self.text}"


def examine(comm: MPI.Comm) -> list[Finding]:
    """What rank 0 finds, and what is amiss on any other. Collective.

    `require_dolfinx` has already refused an old DOLFINx, and one with other numbers than doubles.
    """
    own = [_dolfinx(), _petsc(), _mpi(comm), *_compiled_code(), _memory()]
    amiss = comm.allgather([finding for finding in own if finding.level != "ok"])
    return list(dict.fromkeys([*comm.bcast(own), *(f for found in amiss for f in found)]))


def before_a_run(comm: MPI.Comm) -> list[str]:
    """Raise the first error, or return the warnings. Collective."""
    findings = examine(comm)
    for finding in findings:
        if finding.level == "error":
            raise (InputError if finding.subject == "MPI" else SetupError)(finding.text)
    return [finding.text for finding in findings if finding.level == "warning"]


def compile_everything(progress: Progress) -> None:
    """Fill the cache with every form and kernel. Not collective."""
    steps = [step for cell in CELLS for step in _compilations(reference_cell(cell))]
    steps += [kernels.library, kernels.compile_portable]
    progress.start("compiling", len(steps))
    for step in steps:
        step()
        progress.advance()
    progress.finish()


@contextmanager
def announcing_compilations() -> Iterator[None]:
    """Print a line for each, from whichever rank compiles."""
    handler, level = _AboveTheBar(), code_cache.log.level
    code_cache.log.addHandler(handler)
    code_cache.log.setLevel(logging.INFO)
    try:
        yield
    finally:
        code_cache.log.removeHandler(handler)
        code_cache.log.setLevel(level)


class _AboveTheBar(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        tqdm.write(f"{record.getMessage()}\n", end="", nolock=True)  # one write, among ranks
        sys.stdout.flush()


def _compilations(cell: ReferenceCell) -> Iterator[Callable[[], object]]:
    highest = MAX_DEGREE[cell.dim]
    for name, degree in product(form_names(cell), range(1, highest + 1)):
        yield partial(compiled_form, name, cell, degree)
    yield partial(compiled_form, "energy", cell, highest + 1)  # for the lower bound's bubbles
    for integrand in get_args(Integrand.__value__):
        yield partial(constitutive_tensors, integrand, cell.dim)


def _dolfinx() -> Finding:
    version, tested = versions()["dolfinx"], ".".join(map(str, TESTED_DOLFINX))
    if dolfinx_release() == TESTED_DOLFINX:
        return Finding("DOLFINx", version)
    return Finding("DOLFINx", f"DOLFINx is {version}, and only {tested} is tested.", "warning")


def _petsc() -> Finding:
    if PETSc.Sys.hasExternalPackage("mumps"):
        return Finding("PETSc", f"{versions()['petsc']}, real double precision, with MUMPS")
    text = "PETSc has no MUMPS, so on several ranks the coarse problems are solved iteratively."
    return Finding("PETSc", text, "warning")


def _mpi(comm: MPI.Comm) -> Finding:
    """A launcher that cannot reach our MPI starts N jobs of one rank each, and none complains."""
    by_mpirun = [os.environ.get(name) for name in ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")]
    if any(by_mpirun):
        started = max(int(size or 1) for size in by_mpirun)
        cause = (
            "the launcher belongs to another MPI than mpi4py's. Use the mpirun of the environment "
            "that has DOLFINx."
        )
    else:
        is_shell = "SLURM_PTY_PORT" in os.environ
        started = 1 if is_shell else int(os.environ.get("SLURM_STEP_NUM_TASKS") or 1)
        cause = (
            "srun gave them no PMI. Use srun --mpi=pmi2 or --mpi=pmix, or this environment's "
            "mpirun. For independent copies, unset SLURM_STEP_NUM_TASKS."
        )
    if comm.size == 1 and started > 1:
        return Finding("MPI", f"{started} ranks were started, but MPI sees one: {cause}", "error")
    return Finding("MPI", f"{versions()['mpi']}, {comm.size} rank{'s' * (comm.size > 1)}")


def _compiled_code() -> Iterator[Finding]:
    try:
        folder, is_complete = code_cache.cache_folder(), kernels.has_portable()
        if is_complete:
            yield Finding("cache", f"{folder}, filled by msfem doctor")
        else:
            code_cache.require_writable(folder)
            yield Finding("cache", str(folder))
    except SetupError as error:
        is_complete = False
        yield Finding("cache", str(error), "error")
    if command := code_cache.compiler():
        yield Finding("compiler", " ".join(command))
    elif is_complete:
        yield Finding("compiler", "none, and none is needed")
    else:
        text = "There is no C compiler, and `msfem doctor` has not filled the cache."
        yield Finding("compiler", text, "warning")


def _memory() -> Finding:
    return Finding("memory", f"{gigabytes(min(memory_limits().values()))} for this job, per node")
