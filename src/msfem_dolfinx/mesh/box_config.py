"""The box mesh that a config and its medium ask for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise, product
from math import gcd, inf, prod

import numpy as np

from msfem_dolfinx.config import Config
from msfem_dolfinx.config.source import source_formulas
from msfem_dolfinx.media import Medium, tensors
from msfem_dolfinx.mesh import sizes
from msfem_dolfinx.mesh.boxes import BoxMesh
from msfem_dolfinx.mesh.coarse import Resolution
from msfem_dolfinx.mesh.grading import Features
from msfem_dolfinx.mesh.layout import Layout, Lines, Span
from msfem_dolfinx.mesh.planes import flat_jumps
from msfem_dolfinx.mesh.sizes import BasisGrid, whole

_MOST_LINES = 2000
_LEAST_ELEMENTS = 4
_SAME = 1e-10  # of the domain, between two coordinates
_CORNER_CELLS = {2: 8, 3: 2}  # into which the cell at a re-entrant corner is graded


def create_box_mesh(config: Config, medium: Medium, periodic: bool) -> tuple[BoxMesh, BasisGrid]:
    """Default cells follow a formula's flat jumps, and are finer if other jumps cut them."""
    size = formula_size(config, medium) if medium.faces is None else inf
    mesh, grid = ungraded_mesh(config, medium, periodic, size)
    planes = Features.none(medium.dim)
    if sizes.has_default_grid(config) and (formulas := medium.formulas()) is not None:
        planes = flat_jumps(formulas.entries, medium.box, _MOST_LINES)
    if not (config.fine.size or config.fine.cells) and _is_cut(mesh.graded(planes), medium):
        mesh, grid = ungraded_mesh(config, medium, periodic, formula_size(config, medium, cut=True))
    if sizes.has_default_grid(config):
        mesh = mesh.graded(planes + _corners(mesh, _cutouts(config, medium)))
    return mesh, grid


def _is_cut(mesh: BoxMesh, medium: Medium) -> bool:
    if not any(map(len, medium.jumps())):
        return False
    for lines, jumps in zip(mesh.layout.lattice(0), medium.jumps(), strict=True):
        cells = np.interp(jumps, lines, np.arange(len(lines)))
        if not np.allclose(cells, np.round(cells), rtol=0, atol=1e-6):
            return True
    return False


def _corners(mesh: BoxMesh, cutouts: dict[str, np.ndarray]) -> Features:
    """The sides of removed boxes and slits, at whose ends u is singular."""
    dim = mesh.cell.dim
    found = Features.none(dim)
    for corners in cutouts.values() if dim > 1 else ():
        widths = np.ptp(corners, axis=0)
        size = np.minimum(mesh.cell_size, widths[widths > 0].min()) / _CORNER_CELLS[dim]
        for across, end in product(np.eye(dim, dtype=bool), corners):
            if end[across] not in mesh.box[:, across]:
                found += Features.of(np.where(across, end, corners), np.where(across, size, inf))
    return found


def ungraded_mesh(
    config: Config, medium: Medium, periodic: bool, wanted_size: float, reach: float = 0.5
) -> tuple[BoxMesh, BasisGrid]:
    """`wanted_size` is that of the fine cells of a formula.

    The default count of elements may grow by the share `reach`, for even lines on the cutouts.
    """
    cutouts = _cutouts(config, medium)
    splits = _voxel_splits(config, medium)
    voxel_cells = None
    if medium.faces is not None:
        voxel_cells = prod((len(f) - 1) * r for f, r in zip(medium.faces, splits, strict=True))
    degree = sizes.basis_degree(config, medium.dim, voxel_cells)
    if config.fine.cells is None:
        extents = np.ptp(medium.box, axis=0)
        wanted = voxel_cells or np.prod(extents / wanted_size)
        sizes.require_feasible(config, float(wanted) * degree**medium.dim)
    counts = _given_counts(config, medium, periodic) or [
        _default_count(
            config, medium, axis, splits[axis], wanted_size, degree, cutouts, periodic, reach
        )
        for axis in range(medium.dim)
    ]
    sizes.require_feasible(config, 0, prod(counts))
    lines = [_lines(medium, axis, counts[axis], splits[axis]) for axis in range(medium.dim)]
    lines = [_through(medium, a, _ends(cutouts, axis)) for axis, a in enumerate(lines)]
    lines, coarser = _with_basis_cells(config, medium, lines, wanted_size)
    lines = _following_anisotropy(config, medium, lines, degree)

    size = max(np.diff(axis.breaks).max() / axis.split for axis in lines)
    scale = None if medium.piecewise_constant else medium.scale()
    cells = prod((len(axis.breaks) - 1) * axis.split for axis in lines)
    flux_degree = sizes.flux_degree(config, medium.dim, degree, voxel_cells and cells)
    if scale is not None and medium.period is not None:
        flux_degree = sizes.repeating_flux_degree(config, medium.dim, flux_degree, scale / size)
    resolution = Resolution(0, flux_degree)
    refinement = sizes.flux_refinement(config, medium.dim, size / resolution.degree, scale)
    lines = [replace(axis, split=axis.split * refinement) for axis in lines]
    nodes = cells * (refinement * resolution.degree) ** medium.dim
    sizes.require_feasible(config, nodes, prod(counts))
    layout = _layout(config, medium, lines, cutouts, periodic)
    return BoxMesh(layout, resolution), BasisGrid(coarser * refinement, degree)


def _cutouts(config: Config, medium: Medium) -> dict[str, np.ndarray]:
    """The (2, d) corners of removed boxes and slits, by config key, cut to the domain."""
    cutouts = {}
    taken = {"all", *(name + end for name in medium.axes for end in ("min", "max"))}
    for kind, flat_axes in (("remove", 0), ("slits", 1)):
        for name, given in getattr(config.domain, kind).items():
            key, corners = f"domain.{kind}.{name}", np.sort(np.array(given, dtype=float), axis=0)
            if name in taken:
                raise config.error(key, f"the name '{name}' is already that of a boundary part")
            taken.add(name)
            if corners.shape != medium.box.shape:
                raise config.error(key, f"needs two corners of {medium.dim} coordinates")
            flat = corners[0] == corners[1]
            if flat.sum() != flat_axes:
                shape = "be flat along exactly one axis" if flat_axes else "have a volume"
                raise config.error(key, f"must {shape}")
            if ((corners[1] <= medium.box[0]) | (corners[0] >= medium.box[1])).any():
                raise config.error(key, "does not reach into the domain")
            cutouts[key] = corners.clip(*medium.box)
    return cutouts


def _voxel_splits(config: Config, medium: Medium) -> list[int]:
    if medium.faces is None:
        if config.fine.refine is not None:
            raise config.error(
                "fine.refine", "splits voxels, and a formula has none; use fine.size"
            )
        return [1] * medium.dim
    if config.fine.size is not None:
        return [whole(np.diff(faces).max() / config.fine.size) for faces in medium.faces]
    return [config.fine.refine or 1] * medium.dim


def _given_counts(config: Config, medium: Medium, periodic: bool) -> list[int]:
    given = config.coarse.cells
    if given is None:
        return []
    counts = [given] * medium.dim if isinstance(given, int) else list(given)
    if len(counts) != medium.dim:
        axes = ", ".join(medium.axes)
        raise config.error("coarse.cells", f"has {len(counts)} counts for the axes {axes}")
    if periodic and min(counts) < 2:
        raise config.error("coarse.cells", "periodic conditions need 2 elements along each axis")
    return counts


def _default_count(
    config: Config,
    medium: Medium,
    axis: int,
    split: int,
    size: float,
    degree: int,
    cutouts: dict[str, np.ndarray],
    periodic: bool,
    reach: float,
) -> int:
    lengths = medium.box[1] - medium.box[0]
    if medium.faces is None:
        cells = np.prod(lengths / size)
    else:
        cells = prod((len(faces) - 1) * split for faces in medium.faces)
    nodes = sizes.element_nodes(medium.dim, cells * degree**medium.dim)
    cells_per_element = config.fine.cells or nodes / degree
    least = max(round(_LEAST_ELEMENTS * lengths[axis] / lengths.max()), 2 if periodic else 1)
    if medium.faces is not None:
        voxels = len(medium.faces[axis]) - 1
        count = max(round(voxels * split / cells_per_element), min(least, voxels), 1 + periodic)
        if count > voxels:
            count = voxels * max(gcd(count // voxels, split), 1 + (periodic and voxels == 1))
    else:
        count = max(round(lengths[axis] / size / cells_per_element), least)
        count = (
            _nearest(count, least, lambda n: _repeats(medium, axis, n, size), 2 * count) or count
        )

    def follows(count: int) -> bool:
        return _positions(_lines(medium, axis, count, 1), _ends(cutouts, axis)) is not None

    return _nearest(count, least, follows, max(int(reach * count), least)) or count


def formula_size(config: Config, medium: Medium, cut: bool = False) -> float:
    extent = np.ptp(medium.box, axis=0).prod() ** (1 / medium.dim)
    return config.fine.size or sizes.default_size(config, medium.dim, medium.scale(), extent, cut)


def _repeats(medium: Medium, axis: int, count: int, size: float) -> bool:
    """Whether so many elements are copies of each other, with whole cells of the given size."""
    width = (medium.box[1, axis] - medium.box[0, axis]) / count
    ratios = np.array([width / size, width / medium.period[axis] if medium.period else 1.0])
    return bool(np.allclose(ratios, np.round(ratios), rtol=1e-9))


def _nearest(count: int, least: int, suits: Callable[[int], bool], reach: int) -> int | None:
    candidates = range(
        max(least, count // 3, count - _MOST_LINES), count + min(reach, _MOST_LINES) + 1
    )
    return next(
        filter(
            suits,
            sorted(candidates, key=lambda n: abs(np.log(n / count)) * (1.5 if n > count else 1)),
        ),
        None,
    )


def _ends(cutouts: dict[str, np.ndarray], axis: int) -> np.ndarray:
    return np.unique([corners[:, axis] for corners in cutouts.values()])


def _through(medium: Medium, lines: Lines, ends: np.ndarray) -> Lines:
    """About as many elements, even between coarse lines at those coordinates."""
    if _positions(lines, ends) is not None:
        return lines
    breaks = lines.breaks if medium.faces is not None else lines.breaks[[0, -1]]
    for end in ends:
        if np.abs(breaks - end).min() > _SAME * np.ptp(breaks):
            breaks = np.union1d(breaks, end)
    fixed = np.union1d(np.abs(breaks - ends[:, None]).argmin(axis=1), [0, len(breaks) - 1])
    stops = breaks[fixed] if medium.faces is None else fixed
    pieces = [
        np.linspace(first, last, 1 + whole(len(lines) * (last - first) / np.ptp(stops) - 0.25))
        for first, last in pairwise(stops)
    ]
    found = np.unique(np.concatenate(pieces))
    if medium.faces is None:
        return replace(lines, breaks=found, cuts=np.arange(len(found)))
    return replace(lines, breaks=breaks, cuts=np.unique(found.round().astype(int)))


def _positions(lines: Lines, coordinates: np.ndarray) -> list[int] | None:
    """The coarse lines at the given coordinates, or None if one is missing."""
    gaps = np.abs(lines.coordinates - coordinates[:, None])
    found = (gaps.min(axis=1) <= _SAME * np.ptp(lines.breaks)).all()
    return gaps.argmin(axis=1).tolist() if found else None


def _lines(medium: Medium, axis: int, count: int, split: int) -> Lines:
    name = medium.axes[axis]
    if medium.faces is None:
        return Lines(
            name,
            np.linspace(medium.box[0, axis], medium.box[1, axis], count + 1),
            np.arange(count + 1),
            split,
        )
    faces = medium.faces[axis]
    voxels = len(faces) - 1
    pieces = whole(count / voxels)
    breaks = np.interp(np.arange(voxels * pieces + 1) / pieces, np.arange(voxels + 1), faces)
    return Lines(
        name, breaks, np.arange(count + 1) * voxels * pieces // count, whole(split / pieces)
    )


def _with_basis_cells(
    config: Config, medium: Medium, lines: list[Lines], size: float
) -> tuple[list[Lines], int]:
    """Apply `fine`. Also returns how many cells make one basis cell, where that exceeds a voxel."""
    fine = config.fine
    if medium.faces is None:
        return [
            replace(a, split=fine.cells or whole(np.diff(a.breaks).max() / size)) for a in lines
        ], 1
    voxels = max(int(np.diff(axis.cuts).max()) for axis in lines)
    coarser = 1
    if fine.cells is not None:
        lines = [replace(a, split=whole(fine.cells / np.diff(a.cuts).max())) for a in lines]
        coarser = max(voxels // fine.cells, 1)
    elif fine.size is not None:
        coarser = max(int(fine.size / max(np.diff(f).max() for f in medium.faces) + 1e-9), 1)
    return lines, 1 if config.basis.kind == "enriched" else coarser


def _following_anisotropy(
    config: Config, medium: Medium, lines: list[Lines], degree: int
) -> list[Lines]:
    """Default cells for a formula, made finer across the medium's grain if the source varies."""
    given = config.fine.size or config.fine.cells or config.adapt
    varies = any(formula.constant is None for formula in source_formulas(config.source))
    if given or medium.faces is not None or not varies:
        return lines
    # Not the centre, where a formula may well be singular.
    point = medium.box[0] + np.ptp(medium.box, axis=0) * np.sqrt([0.2, 0.3, 0.4][: medium.dim])
    along = tensors.widened(medium.sample(point[None]), 2, medium.dim)[0].diagonal()
    factors = (
        sizes.anisotropic_cells(medium.dim, degree, len(axis) * axis.split, along.max() / own)
        for axis, own in zip(lines, along, strict=True)
    )
    return [replace(a, split=int(a.split * f)) for a, f in zip(lines, factors, strict=True)]


def _layout(
    config: Config,
    medium: Medium,
    lines: Sequence[Lines],
    cutouts: dict[str, np.ndarray],
    periodic: bool,
) -> Layout:
    if periodic and cutouts:
        raise config.error(next(iter(cutouts)), "is not offered with periodic conditions")
    spans: dict[str, dict[str, Span]] = {"remove": {}, "slits": {}}
    for key, corners in cutouts.items():
        ends = []
        for axis, along in enumerate(lines):
            positions = _positions(along, corners[:, axis])
            assert positions is not None
            ends.append(positions)
        _, kind, name = key.split(".", 2)
        spans[kind][name] = tuple(end[0] for end in ends), tuple(end[1] for end in ends)
    layout = Layout(lines, spans["remove"], spans["slits"], periodic)
    if layout.removed and not layout.roots():
        raise config.error("domain.remove", "leaves nothing of the domain")
    return layout
