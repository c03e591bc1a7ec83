"""The simplex mesh and the medium that a config with `domain.mesh` asks for."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.config import CellCoefficient, Config
from msfem_dolfinx.core.parallel import on_root, together
from msfem_dolfinx.media import Medium, create_medium
from msfem_dolfinx.media.bends import Bends
from msfem_dolfinx.media.cells import CellMedium
from msfem_dolfinx.mesh import sizes
from msfem_dolfinx.mesh.coarse import Resolution
from msfem_dolfinx.mesh.curved_cells import find_bends
from msfem_dolfinx.mesh.fine import FineMesh, taken
from msfem_dolfinx.mesh.readers import read_mesh
from msfem_dolfinx.mesh.readers.from_dolfinx import gather_mesh
from msfem_dolfinx.mesh.readers.source import FieldError, MeshError, MeshSource
from msfem_dolfinx.mesh.simplex_checks import check_chords, check_triangulation, describe_simplex
from msfem_dolfinx.mesh.simplex_groups import (
    check_names,
    describe_mesh,
    find_parts,
    find_regions,
    held_cells,
    named_groups,
)
from msfem_dolfinx.mesh.simplices import Incidence, SimplexMesh
from msfem_dolfinx.mesh.sizes import BasisGrid
from msfem_dolfinx.mesh.triangulation import Triangulation, triangulate

type _Loaded = tuple[Triangulation, np.ndarray, np.ndarray | None, Bends | None]
"""With the lips of its slits, any values of the coefficient in its file, and its curved cells."""


def create_simplex_mesh(
    config: Config, comm: MPI.Intracomm, straight: bool = False
) -> tuple[Medium, SimplexMesh, BasisGrid]:
    """Collective. If `straight`, cells are taken by their corners, as earlier stores have them."""
    if config.adapt is not None and config.adapt.strategy == "paper":
        raise config.error(
            "adapt.strategy",
            "`paper` halves elements, which is not offered with domain.mesh; use `enrich`",
        )
    given = config.domain.mesh
    name = str(given) if isinstance(given, Path) else "the DOLFINx mesh"
    try:
        triangulation, lips, values, bends = _load(config, comm, straight)
    except MeshError as error:
        key = "coefficient.cells" if isinstance(error, FieldError) else "domain.mesh"
        raise config.error(key, f"{name} {error}") from None
    check_names(config, triangulation)
    regions, parts = find_regions(config, triangulation), find_parts(config, triangulation)
    coarse = replace(triangulation.mesh, regions=None if regions is None else regions.indices)
    coarse = replace(coarse, parents=np.arange(len(coarse.topology)))
    box = np.array([coarse.points.min(axis=0), coarse.points.max(axis=0)])
    names = () if regions is None else regions.names
    if values is None:
        medium = create_medium(config, comm, box, names, triangulation.axes)
    else:
        spec = CellCoefficient(centres=coarse.cells.centres, values=values)
        medium = CellMedium(config, spec, box, triangulation.axes)
    with together(comm):
        corners = coarse.points[coarse.topology.cells]
        medium.warnings += medium.facet_warnings(corners, coarse.regions)
    medium.description[:0] = triangulation.notes
    medium.curve(bends)
    medium.description.insert(0, describe_mesh(len(coarse.topology), medium.dim, name, parts))
    if len(lips):
        where = describe_simplex(coarse.facets(lips[:1]).centres)
        medium.description.insert(
            1, f"slits: {len(lips) // 2:,} facets have two lips, as at {where}"
        )
    count, resolution, basis_grid = _fine_grids(config, medium, coarse)
    groups = named_groups(triangulation.cell_groups, config.tag_names("region"))
    numbers = None if isinstance(given, Path) else triangulation.rows
    facets = named_groups(triangulation.facet_groups, config.domain.names)
    held = held_cells(coarse, numbers, groups, parts, facets)
    return medium, SimplexMesh(Incidence(coarse, parts), count, resolution, held), basis_grid


def _load(config: Config, comm: MPI.Intracomm, straight: bool) -> _Loaded:
    """Rank 0 numbers and checks the mesh for all."""

    def checked(source: MeshSource) -> _Loaded:
        found = triangulate(source)
        lips, values = check_triangulation(found), taken(source.values, found.rows)
        if (bends := None if straight else find_bends(source)) is not None:
            check_chords(found.mesh, bends)
        return found, lips, values, bends

    domain = config.domain
    if isinstance(domain.mesh, Path):
        return on_root(
            comm, lambda: checked(read_mesh(domain.mesh, domain.scale, config.cell_field))
        )
    # Gathering fails on all of the mesh's ranks or on none, so none is left waiting.
    with together(comm):
        source = gather_mesh(domain.mesh, domain.cell_tags, domain.facet_tags, comm)
    return on_root(comm, lambda: checked(source))


def _fine_grids(
    config: Config, medium: Medium, coarse: FineMesh
) -> tuple[int, Resolution, BasisGrid]:
    """The fine cells per coarse edge, their degree, and the basis grid."""
    dim, cells = medium.dim, coarse.cells
    # The edge of the box whose grid has as many nodes per volume.
    edges = (cells.measures / cells.cell.volume) ** (1 / dim)
    typical = float(np.average(edges, weights=cells.measures))
    sized = typical, cells.diameters.max() if config.fine.size else 0.0, medium.scale()
    count = sizes.edge_count(config, dim, len(cells), *sized)
    degree = sizes.basis_degree(config, dim, None)
    flux_degree = sizes.flux_degree(config, dim, degree, None)
    scale = None if medium.piecewise_constant else medium.scale()
    refinement = sizes.flux_refinement(config, dim, typical / count / flux_degree, scale)
    nodes = len(cells) * cells.cell.volume * float(count * refinement * flux_degree) ** dim
    sizes.require_feasible(config, nodes, len(cells))
    return count * refinement, Resolution(0, flux_degree), BasisGrid(refinement, degree)
