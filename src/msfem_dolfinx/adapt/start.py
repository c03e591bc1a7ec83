"""The config from which an adaptive run starts."""

from __future__ import annotations

from math import inf

from msfem_dolfinx.config import Config, FormulaCoefficient
from msfem_dolfinx.config.method import FINE_SIZES, BasisSection
from msfem_dolfinx.config.schema import changed_sections


def starting_config(config: Config, adaptive: bool) -> Config:
    """The config for which to create the mesh and the plan.

    Both strategies start from an enriched space: it is the solution space of `enrich`, and
    carries the flux and the indicators of `paper`, which then sizes the fine grids itself.
    """
    if not adaptive:
        return config
    if config.basis.kind != "enriched":
        config = config.model_copy(update={"basis": BasisSection()})
    if _sizes_its_grids(config):
        single_cells = dict.fromkeys([*FINE_SIZES, "degree"]) | {"size": inf}
        config = changed_sections(config, fine=single_cells)
    return config


def overridden(config: Config) -> list[str]:
    """A warning for each setting that an adaptive run does not follow."""
    kind, warnings = config.basis.kind, []
    if not _is_paper(config) and kind != "enriched":
        warnings.append(
            f"The `enrich` strategy adapts the enriched basis, so `basis.kind: {kind}` was not "
            "used; `adapt.strategy: paper` adapts a classical one."
        )
    unused = []
    if _is_paper(config):
        if kind not in ("enriched", "linear", "composed"):
            unused.append("basis.kind")
        unused += ["basis.oversampling"] * (kind != "enriched" and bool(config.basis.oversampling))
        unused += ["basis.test"] * (config.basis.test != "galerkin")
    if _sizes_its_grids(config):
        unused += [f"fine.{key}" for key in (*FINE_SIZES, "degree") if getattr(config.fine, key)]
    if unused:
        warnings.append(
            "The `paper` strategy starts from the composed basis with h = H and no oversampling, "
            f"so it did not use {', '.join(unused)}."
        )
    return warnings


def _is_paper(config: Config) -> bool:
    return config.adapt is not None and config.adapt.strategy == "paper"


def _sizes_its_grids(config: Config) -> bool:
    """Voxels bring a grid of their own."""
    return _is_paper(config) and isinstance(config.coefficient, FormulaCoefficient)
