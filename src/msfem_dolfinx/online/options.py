"""Which entries of PETSc's options database are meant for the coarse solvers.

The database is global. In a caller's script most of it belongs to the caller's own solvers.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

from petsc4py import PETSc

PREFIX = "msfem_"

_FAMILIES = ("ksp_", "pc_", "mat_", "mg_", "sub_")
_database_is_ours = ContextVar("database_is_ours", default=False)


@contextmanager
def whole_database() -> Iterator[None]:
    """Take options without a prefix too, as the command does: it has no other solvers."""
    token = _database_is_ours.set(True)
    try:
        yield
    finally:
        _database_is_ours.reset(token)


def chosen_options(solver: str, own: Mapping[str, object]) -> dict[str, tuple[str, object]]:
    """For each option of a solver, such as "ksp_type", its name as it was given and its value.

    `-msfem_ksp_type` reaches the primal and dual solvers, and `-msfem_primal_ksp_type` only one.
    The config's `own` options win over the database's.
    """
    database = PETSc.Options().getAll()
    given = {name: (name, value) for name, value in database.items() if _database_is_ours.get()}
    given |= {n.removeprefix(PREFIX): (n, v) for n, v in database.items() if n.startswith(PREFIX)}
    given |= {name: (name, value) for name, value in own.items()}
    general = {k: v for k, v in given.items() if k.startswith(_FAMILIES) and solver != "balance"}
    return general | {
        key.removeprefix(f"{solver}_"): v
        for key, v in given.items()
        if key.startswith(f"{solver}_")
    }
