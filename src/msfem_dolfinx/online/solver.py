"""Which PETSc solver a coarse system gets."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from petsc4py import PETSc

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.mumps import shortage
from msfem_dolfinx.online.dof_layout import DofLayout
from msfem_dolfinx.online.failures import cause, petsc_failure
from msfem_dolfinx.online.options import PREFIX, chosen_options
from msfem_dolfinx.online.two_level import TwoLevel

_LARGEST_DIRECT = {1: 10**9, 2: 3_000_000, 3: 60_000}
"""Unknowns up to which the factors, which grow faster than the problem, take a few GB at most."""
_DUAL_SWEEPS = {1: 0, 2: 2, 3: 0}
"""A function that is 1 on one face has much energy at its rim. In 3D mending that does not pay."""
_PREFIX = PREFIX + "coarse_"
_TWO_LEVEL_METHODS = ("cg", "pipecg", "fcg", "minres", "gmres", "fgmres", "lgmres", "bcgs")
"""Other methods may need a transpose, or a preconditioner that converges on its own."""

type _Settings = dict[str, object]


@dataclass(frozen=True)
class SolverOptions:
    """How to solve the coarse problems.

    Attributes:
        kind: "direct", "iterative", or "auto" to choose by size and dimension.
        petsc: PETSc options, without the dash. They override those of the command line.
    """

    dim: int
    kind: str = "auto"
    petsc: Mapping[str, object] = field(default_factory=dict)

    def is_direct(self, size: int) -> bool:
        return self.kind == "direct" or (self.kind == "auto" and size <= _LARGEST_DIRECT[self.dim])


def configure(
    ksp: PETSc.KSP,
    name: str,
    options: SolverOptions,
    layout: DofLayout,
    constant: np.ndarray,
    symmetric: bool,
    room: int,
) -> dict[str, bool]:
    """Set up a solver that has its matrix. Returns whether each given option acted. Collective.

    Args:
        constant: (owned,) the coefficients of the constant function.
        room: Per cent of workspace beyond MUMPS's estimate, unless an option gives it.
    """
    given, database = chosen_options(name, options.petsc), PETSc.Options()
    chosen = {key: value for key, (_, value) in given.items()}
    can_factorise = layout.comm.size == 1 or PETSc.Sys.hasExternalPackage("mumps")
    is_direct = options.is_direct(layout.size) and (can_factorise or "pc_type" in chosen)
    settings = _defaults(is_direct, symmetric, chosen, room) | chosen
    ksp.setOptionsPrefix(_PREFIX)
    try:
        for key, value in settings.items():
            database[_PREFIX + key] = value
        ksp.setFromOptions()
        matrix, preconditioner = ksp.getOperators()[0], ksp.getPC()
        if preconditioner.getType() == "python" and "pc_type" not in chosen:
            sweeps = _DUAL_SWEEPS[options.dim] if name == "dual" else 0
            context = TwoLevel(matrix, layout, constant, symmetric, sweeps, _PREFIX + "pc_lower_")
            preconditioner.setPythonContext(context)
        else:
            _set_near_null_space(matrix, constant)
        ksp.setUp()
        preconditioner.setUpOnBlocks()
        acted = {given[key][0]: database.used(_PREFIX + key) for key in chosen}
    except PETSc.Error as error:
        if not chosen or shortage(error):
            raise petsc_failure(name, error) from error
        shown = " ".join(f"-{key} {value or ''}".strip() for key, value in chosen.items())
        raise InputError(f"PETSc refuses the options {shown}: {cause(error)}") from error
    finally:
        for key in settings:
            database.delValue(_PREFIX + key)
    for option in filter(acted.get, acted):
        database.hasName(option)  # marks it as used, for -options_left
    # Some act under their own name, as -mat_view does on every matrix.
    return {option: acts or database.used(option) for option, acts in acted.items()}


def _defaults(direct: bool, symmetric: bool, chosen: _Settings, room: int) -> _Settings:
    settings: _Settings = {"ksp_rtol": 1e-9, "ksp_atol": 0.0, "ksp_max_it": 5000}
    settings["ksp_type"] = "cg" if symmetric else "gmres"
    if direct:
        settings["pc_type"] = "cholesky" if symmetric else "lu"
        if PETSc.Sys.hasExternalPackage("mumps"):
            settings |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": room}
        return settings if "pc_type" in chosen else settings | {"ksp_type": "preonly"}
    if (settings | chosen)["ksp_type"] == "cg":
        settings["ksp_norm_type"] = "natural"  # about the error's energy, however it is scaled
    tunes_gamg = any(key.startswith(("pc_gamg_", "pc_mg_", "mg_")) for key in chosen)
    two_levels = not tunes_gamg and (settings | chosen)["ksp_type"] in _TWO_LEVEL_METHODS
    return settings | {"pc_type": "python" if two_levels else "gamg"}


def _set_near_null_space(matrix: PETSc.Mat, constant: np.ndarray) -> None:
    vector = matrix.createVecRight()
    vector.array[:] = constant
    if vector.normalize():
        space = PETSc.NullSpace().create(vectors=[vector], comm=matrix.comm)
        matrix.setNearNullSpace(space)
        space.destroy()
    vector.destroy()
