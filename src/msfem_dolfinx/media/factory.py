"""From the configuration to a medium."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.config import (
    CellCoefficient,
    Config,
    Expression,
    FieldCoefficient,
    FormulaCoefficient,
    RegionCoefficient,
    make_field,
)
from msfem_dolfinx.core.parallel import together
from msfem_dolfinx.core.wording import suggest
from msfem_dolfinx.media import tensors
from msfem_dolfinx.media.cells import CellMedium
from msfem_dolfinx.media.formula import FormulaMedium
from msfem_dolfinx.media.formula_checks import check_values, declare_period, sample_points
from msfem_dolfinx.media.from_voxels import create_voxel_medium
from msfem_dolfinx.media.medium import AXES, Medium
from msfem_dolfinx.media.regions import RegionMedium


def create_medium(
    config: Config,
    comm: MPI.Intracomm,
    box: np.ndarray | None = None,
    regions: Sequence[str] = (),
    axes: tuple[str, ...] = AXES,
) -> Medium:
    """Read and validate `config.coefficient`. Collective; all ranks raise the same InputError.

    Args:
        box: The (2, d) bounding box, if the domain is an unstructured mesh.
        regions: The names of that mesh's regions, in the order of their indices.
        axes: The names of that mesh's coordinates.
    """
    spec = config.coefficient
    assert not isinstance(spec, FieldCoefficient), "it is read with the mesh"
    if isinstance(spec, CellCoefficient):
        return CellMedium(config, spec, np.asarray(box), axes)
    if not isinstance(spec, FormulaCoefficient | RegionCoefficient):
        if box is not None:
            raise config.error("coefficient", "voxels need a box; on a mesh, give formulas")
        return create_voxel_medium(config, spec, comm)
    with together(comm):
        if isinstance(spec, RegionCoefficient):
            return _region_medium(config, spec, box, regions, axes)
        on_mesh = box is not None
        corners = _default_box(config, spec) if box is None else np.asarray(box)
        return _formula_medium(config, spec, "coefficient", corners, on_mesh, axes)


def _region_medium(
    config: Config,
    spec: RegionCoefficient,
    box: np.ndarray | None,
    regions: Sequence[str],
    axes: tuple[str, ...],
) -> RegionMedium:
    key = "coefficient.regions"
    if box is None or not regions:
        raise config.error(key, "needs a mesh with named regions")
    for name in spec.regions:
        if name not in regions:
            raise config.error(
                f"{key}.{name}",
                f"the mesh has no such region, only {', '.join(regions)}; {suggest(name, regions)}",
            )
    if missing := [name for name in regions if name not in spec.regions]:
        raise config.error(key, f"gives no coefficient for the region {', '.join(missing)}")
    return RegionMedium(
        {
            name: _formula_medium(
                config, spec.regions[name], f"{key}.{name}", np.asarray(box), True, axes
            )
            for name in regions
        }
    )


def _formula_medium(
    config: Config,
    spec: FormulaCoefficient,
    key: str,
    box: np.ndarray,
    on_mesh: bool,
    axes: tuple[str, ...],
) -> FormulaMedium:
    dim = box.shape[1]
    entries = np.array(spec.entries, dtype=object)
    if entries.ndim and len(entries) != dim:
        raise config.error(key, f"is a {len(entries)}D tensor, but the domain is {dim}D")
    rank = entries.ndim if dim > 1 else 0
    fields = [make_field(entry, axes[:dim], config.where(key)) for entry in entries.flat]
    medium = FormulaMedium(axes[:dim], box, fields, rank, spec.floor, partial(config.error, key))
    medium.description.append(f"formula: {_show(spec.entries)} ({tensors.KINDS[rank]}, {dim}D)")
    if any(callable(entry.definition) for entry in entries.flat):
        traced = "traced into a formula" if medium.fingerprint else "opaque, so only sampled"
        medium.description.append(f"callable: {traced}")
    holes = [np.array(hole) for hole in config.domain.remove.values() if len(hole[0]) == dim]
    check_values(medium, sample_points(box, holes), all_inside=not on_mesh)
    if spec.period is not None:
        period = spec.period if isinstance(spec.period, tuple) else (spec.period,) * dim
        if len(period) != dim:
            raise config.error(f"{key}.period", f"has {len(period)} entries for a {dim}D domain")
        declare_period(medium, period, spec.proves_period)
    return medium


def _default_box(config: Config, spec: FormulaCoefficient) -> np.ndarray:
    """`domain.box`, else the unit box of the dimension that the other keys imply."""
    if config.domain.box is not None:
        return np.array(config.domain.box)
    entries = np.array(spec.entries, dtype=object)
    formulas = [*entries.flat, *config.formulas]
    cuts = [*config.domain.remove.values(), *config.domain.slits.values()]
    lists = [spec.entries, config.coarse.cells, spec.period, *(corners[0] for corners in cuts)]
    has_z = any("z" in formula.axes for formula in formulas)
    dim = next((len(item) for item in lists if isinstance(item, tuple)), 3 if has_z else 2)
    return np.array([np.zeros(dim), np.ones(dim)])


def _show(entries: Expression | tuple) -> str:
    if isinstance(entries, tuple):
        return f"[{', '.join(map(_show, entries))}]"
    return entries.given if isinstance(entries.given, str) else f"{entries.given:.12g}"
