"""From the config's source, in any of its forms, to that of a `Load`."""

from __future__ import annotations

from collections.abc import Callable

from mpi4py import MPI

from msfem_dolfinx import config
from msfem_dolfinx.config import Expression, make_field
from msfem_dolfinx.config.source import RegionSources
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import together
from msfem_dolfinx.media.source import create_voxel_source
from msfem_dolfinx.mesh.domain import Domain
from msfem_dolfinx.mesh.simplex_groups import tile
from msfem_dolfinx.problem.functions import bind
from msfem_dolfinx.problem.loads import RegionSource, Source


def create_source(
    given: config.source.Source,
    comm: MPI.Intracomm,
    axes: tuple[str, ...],
    domain: Callable[[], Domain],
    where: str,
) -> Source:
    """Collective. A formula does not ask for the `domain`, which a store must read again."""
    if isinstance(given, Expression):
        return bind(given, comm, domain(), where) if given.terms else make_field(given, axes, where)
    if not isinstance(given, RegionSources):
        return create_voxel_source(given, domain().medium, comm, where)
    where, held = f"{where}.regions", domain().mesh.held
    if held is None:
        raise InputError(f"{where}: needs domain.mesh; on a box, use where(...) or `phases`")
    with together(comm):
        labels = tile(held.mesh, held.groups, given.regions, "source", where)
    data = [make_field(given.regions[name], axes, f"{where}.{name}") for name in labels.names]
    return RegionSource(labels.indices, data)
