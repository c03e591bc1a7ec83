"""The forms, compiled by FFCx once per cell shape and degree, apart from any mesh."""

from __future__ import annotations

import os
import shlex
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import Context
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal, NamedTuple

import basix
import basix.ufl
import cffi
import ffcx.naming
import numpy as np
import ufl
from mpi4py import MPI

import dolfinx

from msfem_dolfinx.core.code_cache import built, cache_folder, loading
from msfem_dolfinx.core.errors import SetupError
from msfem_dolfinx.fem import forms
from msfem_dolfinx.fem.sampling import rule
from msfem_dolfinx.mesh.reference import ReferenceCell, lagrange_element

type FormName = Literal["energy", "stream", "mixed"]

_JIT_OPTIONS = {"cffi_extra_compile_args": ["-O3", "-g0"], "cffi_debug": False, "timeout": 1}


class Subproblem(NamedTuple):
    """A form on a mesh. `cells` has DOLFINx's number of each cell that `create_mesh` was given."""

    space: dolfinx.fem.FunctionSpace
    form: dolfinx.fem.Form
    coefficient: dolfinx.fem.Function
    cells: np.ndarray


@dataclass(frozen=True)
class CompiledForm:
    """A bilinear form, with the symbol of its coefficient and the element of its arguments."""

    kernel: Any
    coefficient: ufl.Coefficient
    element: Any

    def on(self, mesh: dolfinx.mesh.Mesh) -> Subproblem:
        space = dolfinx.fem.functionspace(mesh, self.element)
        values = dolfinx.fem.functionspace(mesh, self.coefficient.ufl_element())
        function = dolfinx.fem.Function(values)
        form = dolfinx.fem.create_form(
            self.kernel, [space, space], mesh, {}, {self.coefficient: function}, {}
        )
        return Subproblem(space, form, function, np.argsort(mesh.topology.original_cell_index))


@cache
def compiled_form(name: FormName, cell: ReferenceCell, degree: int) -> CompiledForm:
    """Its coefficient, A or A^-1, is a tensor at each point of `sampling.rule`. Not collective."""
    domain, (points, weights) = ufl_domain(cell), rule(cell, degree)
    # The cache knows a rule by its printed arrays, and a caller may have changed how NumPy prints.
    tensors = Context().run(
        basix.ufl.quadrature_element,
        cell.name,
        (cell.dim, cell.dim),
        points=points,
        weights=weights * cell.volume,
    )
    coefficient = ufl.Coefficient(ufl.FunctionSpace(domain, tensors))
    element = basix.ufl.wrap_element(lagrange_element(cell, degree))
    if name == "mixed":
        legendre = basix.LagrangeVariant.legendre
        fluxes = element if cell.dim == 1 else basix.ufl.element("RT", cell.name, degree, legendre)
        multipliers = basix.ufl.element("DG", cell.name, degree - 1, legendre)
        element = basix.ufl.mixed_element([fluxes, multipliers])
    space = ufl.FunctionSpace(domain, element)
    arguments = [*ufl.TrialFunctions(space), *ufl.TestFunctions(space)]
    if name == "mixed" and cell.dim == 1:
        arguments[::2] = [ufl.as_vector([flux]) for flux in arguments[::2]]
    form, what = getattr(forms, name)(coefficient, *arguments), f"{cell.name}s of degree {degree}"
    return compile_bilinear(form, coefficient, element, f"the {name} form on {what}")


def form_names(cell: ReferenceCell) -> tuple[FormName, ...]:
    return ("energy", "mixed", "stream") if cell.dim == 2 else ("energy", "mixed")


def compile_bilinear(
    form: ufl.Form, coefficient: ufl.Coefficient, element: Any, what: str
) -> CompiledForm:
    """Each form has a whole FFCx cache to itself, since FFCx cannot share one safely."""

    def jit(folder: Path) -> Any:
        options = _JIT_OPTIONS | {"cache_dir": folder}
        return dolfinx.fem.compile_form(MPI.COMM_SELF, form, jit_options=options)

    def build(folder: Path, compiler: list[str]) -> None:
        try:
            with _compiling_with(compiler):
                jit(folder)
        except cffi.VerificationError as error:
            raise SetupError(
                f"the C compiler failed on a form; it needs Python's headers too: {error}"
            ) from error

    # All that FFCx names its files after, so that it finds them and writes nothing more.
    settings = ffcx.get_options(), _JIT_OPTIONS, sysconfig.get_config_vars("CFLAGS", "SOABI")
    entry = cache_folder() / f"form-{ffcx.naming.compute_signature([form], repr(settings))}"
    with loading(built(entry, what, build)):
        return CompiledForm(jit(entry), coefficient, element)


def create_mesh(cell: ReferenceCell, cells: np.ndarray, points: np.ndarray) -> dolfinx.mesh.Mesh:
    cells = np.ascontiguousarray(cells, dtype=np.int64)
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, ufl_domain(cell), points)


def ufl_domain(cell: ReferenceCell) -> ufl.Mesh:
    return ufl.Mesh(basix.ufl.element("Lagrange", cell.name, 1, shape=(cell.dim,)))


@contextmanager
def _compiling_with(compiler: list[str]) -> Iterator[None]:
    """CC is the only way to name a compiler to cffi."""
    before = os.environ.get("CC")
    os.environ["CC"] = shlex.join(compiler)
    try:
        yield
    finally:
        if before is None:
            del os.environ["CC"]
        else:
            os.environ["CC"] = before
