"""From a config to its medium and coarse mesh."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from msfem_dolfinx.config import Config
from msfem_dolfinx.config.from_function import with_cells_gathered
from msfem_dolfinx.media import Medium, create_medium
from msfem_dolfinx.mesh.box_config import create_box_mesh
from msfem_dolfinx.mesh.coarse import CoarseMesh
from msfem_dolfinx.mesh.groups.config import grouped
from msfem_dolfinx.mesh.groups.from_dolfinx import distributed_groups
from msfem_dolfinx.mesh.groups.partition import Grouping
from msfem_dolfinx.mesh.simplex_config import create_simplex_mesh
from msfem_dolfinx.mesh.sizes import BasisGrid
from msfem_dolfinx.mesh.unstructured import UnstructuredMesh


@dataclass(frozen=True)
class Domain:
    """With `keeps_elements`, as in a store, grading must leave a box's elements as they are."""

    medium: Medium
    mesh: CoarseMesh
    basis_grid: BasisGrid
    keeps_elements: bool = False

    def holding(self, points: Iterable[ArrayLike]) -> Domain:
        """Ready for `find_star` at those of the points that have its dimension. Collective."""
        if not isinstance(self.mesh, UnstructuredMesh):
            return self
        own = [np.array(point) for point in points if np.size(point) == self.medium.dim]
        places = np.reshape(own, (-1, self.medium.dim)).astype(np.float64)
        if self.medium.bends is not None:
            places = self.medium.bends.invert(places)
        mesh = self.mesh.holding(places[~np.isnan(places).any(axis=1)])
        return self if mesh is self.mesh else replace(self, mesh=mesh)


def create_domain(
    config: Config,
    comm: MPI.Intracomm,
    periodic: bool = False,
    medium: Medium | None = None,
    grouping: Grouping | Literal["none"] | None = None,
    straight: bool = False,
) -> Domain:
    """Collective. A `medium` on a box, or a store's `grouping`, stands in for the config's.

    An earlier store may have taken curved cells as `straight`.
    """
    if config.domain.mesh is not None:
        if periodic:
            raise config.error("domain.mesh", "periodic conditions are offered on boxes only")
        made = grouping if isinstance(grouping, Grouping) else None
        if grouping is not None:
            chosen = config.coarse.model_copy(update={"groups": made.count if made else "none"})
            config = config.model_copy(update={"coarse": chosen})
        if (found := distributed_groups(config, comm, made)) is not None:
            return Domain(*found, BasisGrid(1, found[1].default.degree))
        config = with_cells_gathered(config)
        medium, whole, basis_grid = create_simplex_mesh(config, comm, straight)
        if (mesh := grouped(config, comm, whole, made)) is None:
            return Domain(medium, whole, basis_grid)
        return Domain(medium, mesh, BasisGrid(1, mesh.default.degree))
    medium = medium or create_medium(config, comm)
    return Domain(medium, *create_box_mesh(config, medium, periodic))
