"""Which method runs, and why. Nothing here is collective."""

from __future__ import annotations

from math import prod

import numpy as np

from msfem_dolfinx.config import Config, Expression, make_field
from msfem_dolfinx.config.problem import QuantitySection
from msfem_dolfinx.formula.intervals import grain
from msfem_dolfinx.media import Medium, VoxelMedium
from msfem_dolfinx.problem.boundary import create_load, robin_coefficients
from msfem_dolfinx.problem.loads import Load
from msfem_dolfinx.results.summary import MethodChoice
from msfem_dolfinx.sharpen.sides import side_names
from msfem_dolfinx.voxels.loads import affine_lifting

_LEAST_VOXELS = 4096
"""On fewer, the multiscale method takes seconds at most, and its higher degree gives an interval
about half as wide."""
_MULTISCALE_SECTIONS = ("coarse", "fine", "basis", "estimator", "solver")
_OPEN_TO_BOTH = ("estimator.lower", "estimator.sharpen")


def choose_method(config: Config, medium: Medium, command: str) -> MethodChoice:
    """Raises `InputError` if `method: voxels` cannot be followed."""
    if config.method == "multiscale":
        return MethodChoice("multiscale")
    obstacle, keys = _obstacle(config, medium, command), _multiscale_keys(config)
    if config.method == "voxels":
        if obstacle:
            cause = f"`voxels` cannot be used, since {obstacle}; use `multiscale` or `auto`"
            raise config.error("method", cause)
        if keys:
            cause = f"`method: voxels` cannot be used, since {_are_set(keys)}; leave "
            cause += f"{'those' if keys[1:] else 'that'} out, or use `method: multiscale`"
            raise config.error(keys[0].partition(":")[0], cause)
        return MethodChoice("voxels")
    if obstacle or keys:
        return MethodChoice("multiscale", obstacle or _are_set(keys))
    assert isinstance(medium, VoxelMedium)
    if prod(medium.shape) < _LEAST_VOXELS:
        return MethodChoice("multiscale", f"the medium has fewer than {_LEAST_VOXELS:,} voxels")
    return MethodChoice(
        "voxels", f"the medium has {_LEAST_VOXELS:,} voxels or more, and no key rules that out"
    )


def _obstacle(config: Config, medium: Medium, command: str) -> str | None:
    """What the voxel method cannot do about this problem."""
    if not isinstance(medium, VoxelMedium):
        return "the coefficient is not an image or an array"
    if medium.dim == 1:
        return "the medium is 1D"
    if medium.sample(medium.box[:1]).ndim == 3:  # two-point fluxes would converge to a wrong one
        return "the coefficient is a full tensor"
    if cuts := [f"domain.{key}" for key in ("remove", "slits") if getattr(config.domain, key)]:
        return _are_set(cuts)
    if command == "run":
        return _data_obstacle(config, medium)
    return None if command == "upscale" else f"`msfem {command}` has only the multiscale method"


def _data_obstacle(config: Config, medium: VoxelMedium) -> str | None:
    """Its flux is of the lowest degree, and its lattice is not graded."""
    axes, where, source = medium.axes, f"{config.origin}: ", config.source
    if config.wells:
        return "`wells` is set"
    if isinstance(source, Expression) and not _is_constant(source, axes):
        return "the source is not a number, nor given by phase or by voxel"
    if any(condition.value.terms for condition in config.boundary.values()):
        return "the boundary data hold a Function"
    parts = tuple(name for two in side_names(axes) for name in two)
    load = create_load(None, config.boundary, parts, axes, where)
    transfers = robin_coefficients(config.boundary, parts, axes, where)
    for data in (load.neumann, load.ambient, transfers):
        if varying := [part for part, datum in data.items() if datum.constant is None]:
            return f"the data on {varying[0]} vary along it"
    if affine_lifting(load.dirichlet, medium) is None:
        return "the Dirichlet data are not those of one affine function"
    for name, wanted in config.quantities.items():
        if cause := _quantity_obstacle(wanted, load, medium):
            return f"the quantity '{name}' {cause}"
    if config.method == "auto" and config.adapt is not None and config.adapt.quantity is None:
        return "`adapt.tolerance` is on the energy error, which higher degrees lower sooner"
    return None


def _quantity_obstacle(wanted: QuantitySection, load: Load, medium: VoxelMedium) -> str | None:
    axes = medium.axes
    if wanted.kind not in ("mean", "flux", "sum", "integral"):
        return f"is a `{wanted.kind}`"
    if wanted.integral is not None and not _is_constant(wanted.integral, axes):
        return "has a weight that varies"
    chosen = {p: float(p in wanted.parts or "all" in wanted.parts) for p in load.dirichlet}
    if affine_lifting({p: make_field(g, axes, p) for p, g in chosen.items()}, medium) is None:
        return "is the flux through a Dirichlet side that touches another"
    if isinstance(wanted.over, tuple) and np.shape(wanted.over) == medium.box.shape:
        slack, corners = grain(*medium.box), np.clip(wanted.over, *medium.box)
        for faces, ends, allowed in zip(medium.faces, corners.T, slack, strict=True):
            if np.abs(faces[:, None] - ends).min(axis=0).max() > allowed:
                return "has a box that cuts through voxels"
    return None


def _is_constant(given: Expression, axes: tuple[str, ...]) -> bool:
    return not given.terms and make_field(given, axes, "source").constant is not None


def _multiscale_keys(config: Config) -> list[str]:
    """The settings that only the multiscale method can follow."""
    keys = []
    for name in _MULTISCALE_SECTIONS:
        section = getattr(config, name)
        defaults = dict(type(section)())
        keys += [f"{name}.{key}" for key, value in section if value != defaults[key]]
    keys = [key for key in keys if key not in _OPEN_TO_BOTH]
    if config.estimator.sharpen == 0:
        keys.append("estimator.sharpen: 0")
    if config.adapt is not None and config.adapt.strategy == "paper":
        keys.append("adapt.strategy: paper")
    return keys


def _are_set(keys: list[str]) -> str:
    *others, last = (f"`{key}`" for key in keys)
    return f"{', '.join(others)} and {last} are set" if others else f"{last} is set"
