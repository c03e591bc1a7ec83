"""From a config to its medium and coarse mesh."""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI

from msfem_dolfinx.config import Config
from msfem_dolfinx.media import Medium, create_medium
from msfem_dolfinx.mesh.box_config import create_box_mesh
from msfem_dolfinx.mesh.coarse import CoarseMesh
from msfem_dolfinx.mesh.simplex_config import create_simplex_mesh
from msfem_dolfinx.mesh.sizes import BasisGrid


@dataclass(frozen=True)
class Domain:
    """With `keeps_elements`, as in a store, grading must leave a box's elements as they are."""

    medium: Medium
    mesh: CoarseMesh
    basis_grid: BasisGrid
    keeps_elements: bool = False


def create_domain(
    config: Config, comm: MPI.Intracomm, periodic: bool = False, medium: Medium | None = None
) -> Domain:
    """Collective. A `medium` on a box stands in for the config's."""
    if config.domain.mesh is not None:
        if periodic:
            raise config.error("domain.mesh", "periodic conditions are offered on boxes only")
        return Domain(*create_simplex_mesh(config, comm))
    medium = medium or create_medium(config, comm)
    return Domain(medium, *create_box_mesh(config, medium, periodic))
