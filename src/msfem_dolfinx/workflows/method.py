"""Which method runs, and why. Nothing here is collective."""

from __future__ import annotations

from math import prod

from msfem_dolfinx.config import Config
from msfem_dolfinx.media import Medium, VoxelMedium
from msfem_dolfinx.results.summary import MethodChoice

_VOXEL_COMMANDS = ("upscale",)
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
    if command not in _VOXEL_COMMANDS:
        return f"`msfem {command}` has only the multiscale method"
    return None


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
