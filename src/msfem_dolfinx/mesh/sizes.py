"""Fine grid sizes and degrees where the config leaves them open."""

from __future__ import annotations

from dataclasses import dataclass
from math import ceil

from msfem_dolfinx.config import Config
from msfem_dolfinx.config.method import FINE_SIZES

MAX_DEGREE = {1: 4, 2: 4, 3: 2}
ELEMENT_NODES = {1: 96, 2: 48, 3: 10}
"""Nodes along an element's edge in problems of moderate size."""

_MOST_ELEMENT_NODES = {1: 96, 2: 100, 3: 16}  # beyond, the local factors cost more per node
_AFFORDABLE_CELLS = {1: 10**6, 2: 300, 3: 40}  # along an axis; beyond, a wavelength gets fewer
_FORMULA_DEGREE = {1: 4, 2: 3, 3: 2}
_CELLS_PER_WAVELENGTH = {1: 12, 2: 8, 3: 5}
# Where a jump cuts cells the error falls as the root of h over the degree, so it takes many more.
_CUT_CELLS_PER_WAVELENGTH = {1: 400, 2: 32, 3: 8}
_STARTING_CELLS = {1: 4, 2: 3, 3: 2}
_FLUX_NODES_PER_WAVELENGTH = {1: 48, 2: 9, 3: 6}
_SOURCE_CELLS = {1: 1, 2: 64, 3: 16}
_MOST_NODES = 1e12
_MOST_ELEMENTS = 1e8
_MOST_NODES_IN_ELEMENT = 5e7
_FEW_CELLS = {1: 10**6, 2: 250_000, 3: 14_000}
"""Voxels up to which degree 2 takes seconds. On a smooth medium it leaves a ninth of the error of
degree 1, and takes 3 to 7 times as long. Stores are set up again by this rule, so it must stay."""
_MOST_SIMPLICES = {1: 10**7, 2: 2_000_000, 3: 300_000}


@dataclass(frozen=True)
class BasisGrid:
    """The grid of the basis functions: every `stride`-th line of the elements' fine grids."""

    stride: int
    degree: int


def whole(ratio: float) -> int:
    """The least count of at least `ratio`, forgiving its rounding error."""
    return max(1, ceil(ratio * (1 - 1e-9)))


def may_grade(config: Config) -> bool:
    """The paper's bases and estimators keep even grids, of which they take every n-th line."""
    is_paper = config.adapt is not None and config.adapt.strategy == "paper"
    estimator = config.estimator.flux, config.estimator.local
    return config.basis.kind == "enriched" and not is_paper and estimator == ("optimal", "exact")


def has_default_grid(config: Config) -> bool:
    """A grid of the user's own is graded only toward wells and points."""
    return may_grade(config) and not any(getattr(config.fine, key) for key in FINE_SIZES)


def default_size(config: Config, dim: int, scale: float, extent: float, cut: bool) -> float:
    """For a formula of wavelength `scale`, whose jumps may `cut` cells.

    Adaptivity starts coarse, and large domains get less.
    """
    affordable = _AFFORDABLE_CELLS[dim] * scale / extent
    most = (_CUT_CELLS_PER_WAVELENGTH if cut else _CELLS_PER_WAVELENGTH)[dim]
    if config.has_tolerance:
        most = max(min(most, int(affordable / 5)), 2) if dim > 1 else 4
    return scale / min(most, max(int(affordable * (1 + 1e-2)), 3))


def anisotropic_cells(dim: int, degree: int, cells: float, weakness: float) -> float:
    """How many times finer to make an axis along which A is `weakness` times less than its most.

    What the flux cannot balance of a source falls as h^(degree + 1), and costs the root of that
    weakness more. An axis that has many `cells` already resolves any likely source.
    """
    return max(min(weakness ** (0.5 / (degree + 1)), _SOURCE_CELLS[dim] / cells), 1)


def element_nodes(dim: int, nodes: float) -> float:
    """Nodes along an element's edge, where the whole mesh has so many.

    Small elements pay in Python and in the coarse problem, and large ones in the local solves.
    """
    return min(max(nodes ** (1 / dim) / 8, ELEMENT_NODES[dim]), _MOST_ELEMENT_NODES[dim])


def simplex_count(config: Config, dim: int, elements: int, size: float, scale: float) -> int:
    """Fine cells per edge of simplices of one size, up to a total that takes minutes to solve."""
    affordable = int((_MOST_SIMPLICES[dim] / elements) ** (1 / dim))
    per_wavelength = _CELLS_PER_WAVELENGTH[dim] if config.adapt is None else _STARTING_CELLS[dim]
    return max(min(whole(size / scale * per_wavelength), affordable), 1)


def edge_count(
    config: Config, dim: int, elements: int, size: float, longest: float, scale: float
) -> int:
    """Fine cells along each edge of a mesh, whose cells have a typical `size` by volume.

    `fine.size` holds in every cell. The default suits the typical one, since one count serves all
    and a few large cells would make the rest needlessly fine.
    """
    if config.fine.size is not None:
        return whole(longest / config.fine.size)
    return config.fine.cells or simplex_count(config, dim, elements, size, scale)


def basis_degree(config: Config, dim: int, voxel_cells: int | None) -> int:
    """`voxel_cells` is the number of fine cells of a voxel medium, and None for a formula."""
    if config.fine.degree is not None:
        return _checked(config, "fine.degree", config.fine.degree, dim)
    if voxel_cells is None:
        return _FORMULA_DEGREE[dim]
    return 2 if voxel_cells <= _FEW_CELLS[dim] else 1


def flux_degree(config: Config, dim: int, degree: int, voxel_cells: int | None) -> int:
    """The enriched basis shares its space with the flux; the others get a more accurate flux."""
    if config.basis.kind == "enriched":
        return degree
    if config.estimator.degree is not None:
        if config.estimator.degree < degree:
            raise config.error("estimator.degree", f"must be at least the fine degree, {degree}")
        return _checked(config, "estimator.degree", config.estimator.degree, dim)
    affordable = voxel_cells is None or voxel_cells <= 4 * _FEW_CELLS[dim]
    wanted = 4 if dim == 1 else degree + affordable
    return min(max(wanted, config.basis.order or 1), MAX_DEGREE[dim])


def repeating_flux_degree(config: Config, dim: int, degree: int, cells: float) -> int:
    """Elements that repeat can afford one degree more. `cells` is per wavelength."""
    if config.basis.kind == "enriched" or config.estimator.degree is not None:
        return degree
    helps = degree * cells < 4 / 3 * _FLUX_NODES_PER_WAVELENGTH[dim] <= (degree + 1) * cells
    return min(degree + bool(helps), MAX_DEGREE[dim])


def flux_refinement(config: Config, dim: int, spacing: float, scale: float | None) -> int:
    """Flux cells per basis cell edge.

    `spacing` is the basis cell's size over the flux degree, and `scale` the medium's wavelength,
    or None where the basis grid follows A exactly.
    """
    if config.basis.kind == "enriched":
        return 1
    if config.estimator.refine is not None:
        return config.estimator.refine
    return 1 if scale is None else whole(spacing * _FLUX_NODES_PER_WAVELENGTH[dim] / scale)


def _checked(config: Config, key: str, degree: int, dim: int) -> int:
    if degree > MAX_DEGREE[dim]:
        raise config.error(key, f"{degree} is too high: the limit is {MAX_DEGREE[dim]} in {dim}D")
    return degree


def require_feasible(config: Config, nodes: float, elements: float | None = None) -> None:
    """Refuse, before anything is allocated, sizes that can only be a slip."""
    given = [f"fine.{key}" for key in ("size", "refine", "cells") if getattr(config.fine, key)]
    coarse = "coarse.cells" if config.domain.mesh is None else "domain.mesh"
    key = coarse if config.coarse.cells or not given else given[0]
    if elements is not None and elements > _MOST_ELEMENTS:
        raise config.error(key, f"gives {elements:.3g} elements; the limit is {_MOST_ELEMENTS:.0e}")
    if nodes > _MOST_NODES:
        cause = f"needs {nodes:.3g} fine nodes; the limit is {_MOST_NODES:.0e}"
        raise config.error(given[0] if given else "coefficient", cause)
    if elements is not None and nodes / elements > _MOST_NODES_IN_ELEMENT:
        raise config.error(
            key,
            f"leaves {nodes / elements:.3g} fine nodes in each element; the limit is "
            f"{_MOST_NODES_IN_ELEMENT:.0e}, so use more elements or a coarser fine grid",
        )
