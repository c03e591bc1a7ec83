"""The whole configuration, and the checks that span its sections."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, model_validator

from msfem_dolfinx.config.coefficient import (
    ArrayCoefficient,
    Coefficient,
    FieldCoefficient,
    FileCoefficient,
    RandomCoefficient,
    RegionCoefficient,
    read_coefficient,
)
from msfem_dolfinx.config.expression import Expression
from msfem_dolfinx.config.keys import copy_containers
from msfem_dolfinx.config.messages import KeyedError, Origin
from msfem_dolfinx.config.method import (
    AdaptSection,
    BasisSection,
    CoarseSection,
    EstimatorSection,
    FineSection,
    OutputSection,
    SolverSection,
    StoreSection,
    UpscaleSection,
)
from msfem_dolfinx.config.parameters import evaluate_parameters
from msfem_dolfinx.config.problem import (
    Boundary,
    DomainSection,
    QuantitySection,
    WellSection,
    expanded_sums,
)
from msfem_dolfinx.config.section import Section
from msfem_dolfinx.config.source import RegionSources, Source, read_source, source_formulas
from msfem_dolfinx.config.study import read_study
from msfem_dolfinx.config.values import Named, Parameters, read_by
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.wording import suggest


def _study(value: Any, parameters: Parameters) -> dict[str, Any]:
    return read_study(value, parameters, [key for key in Config.known_keys() if key != "study"])


class Config(Section):
    """A validated configuration, made by `load_config`. See docs/configuration.md for the keys."""

    parameters: dict[str, float] = Field(default_factory=dict)
    domain: DomainSection = DomainSection()
    coefficient: Annotated[Coefficient, read_by(read_coefficient)]
    source: Annotated[Source, read_by(read_source)]
    wells: Named[WellSection] = Field(default_factory=dict)
    boundary: Boundary
    method: Literal["auto", "multiscale", "voxels"] = "auto"
    coarse: CoarseSection = CoarseSection()
    fine: FineSection = FineSection()
    basis: BasisSection = BasisSection()
    estimator: EstimatorSection = EstimatorSection()
    solver: SolverSection = SolverSection()
    adapt: AdaptSection | None = None
    quantities: Named[QuantitySection] = Field(default_factory=dict)
    upscale: UpscaleSection = UpscaleSection()
    store: StoreSection = StoreSection()
    output: OutputSection = OutputSection()
    study: Annotated[dict[str, Any] | None, read_by(_study)] = None

    _origin: Origin = PrivateAttr(default_factory=Origin)
    _raw: dict[str, Any] = PrivateAttr(default_factory=dict)

    @classmethod
    def from_raw(cls, raw: dict[str, Any], origin: Origin) -> Self:
        parameters = evaluate_parameters(raw.get("parameters"), origin)
        config = cls.from_mapping(raw | {"parameters": parameters}, parameters, origin)
        config._origin, config._raw = origin, raw
        return config

    @classmethod
    def prepare(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        # Something must drive the solution: the boundary data or wells if any, else a unit load.
        is_driven = data.get("boundary") is not None or bool(data.get("wells"))
        defaults = {"source": 0 if is_driven else 1, "boundary": {"all": {"dirichlet": 0}}}
        return {**data, **{key: value for key, value in defaults.items() if data.get(key) is None}}

    @property
    def origin(self) -> str:
        """The file's name, or "config" for a mapping."""
        return self._origin.name

    @property
    def raw(self) -> dict[str, Any]:
        """A copy of the mapping as given, after overrides and with absolute paths."""
        return copy_containers(self._raw)

    def renamed(self, origin: str, raw: dict[str, Any]) -> Self:
        """A copy that counts as given by `raw`, under another name in messages."""
        config = self.model_copy()
        config._origin, config._raw = Origin(origin), raw
        return config

    def as_typed(self, value: Any) -> Any:
        """`value` for people to read, with this config's paths as they were given."""
        return self._origin.as_typed(value)

    def where(self, key: str) -> str:
        """The file, line and dotted key, to start a message with."""
        return self._origin.where(key)

    def error(self, key: str, cause: str) -> InputError:
        """The exception to raise for a fault at a dotted key."""
        return self._origin.error(key, cause)

    @model_validator(mode="after")
    def _check_geometry(self) -> Self:
        has_mesh = self.domain.mesh is not None
        has_voxels = isinstance(
            self.coefficient, FileCoefficient | ArrayCoefficient | RandomCoefficient
        )
        if isinstance(self.coefficient, RegionCoefficient) and not has_mesh:
            raise KeyedError("coefficient.regions", "needs domain.mesh; on a box, use where(...)")
        if self.cell_field is not None and not isinstance(self.domain.mesh, Path):
            raise KeyedError("coefficient.cells", "names a field in the file of domain.mesh")
        if has_mesh and has_voxels:
            raise KeyedError("coefficient", "voxels need a box; with domain.mesh, give formulas")
        if has_mesh and self.coarse.cells is not None:
            raise KeyedError("coarse.cells", "cannot be set with domain.mesh; use coarse.groups")
        if self.output.arrays is not None and not has_voxels:
            cause = "has one value per voxel, so it needs a coefficient from an image or an array"
            raise KeyedError("output.arrays", cause)
        if self.fine.refine is not None and not has_voxels:
            raise KeyedError(
                "fine.refine",
                "counts fine cells per voxel, and a formula has no voxels; give fine.size or "
                "fine.cells",
            )
        return self

    @property
    def cell_field(self) -> str | None:
        """The name of the coefficient in the mesh's file, if it is there."""
        return self.coefficient.cells if isinstance(self.coefficient, FieldCoefficient) else None

    @property
    def has_tolerance(self) -> bool:
        return self.adapt is not None or self.upscale.tolerance is not None

    @property
    def formulas(self) -> list[Expression]:
        """Those of the source, the boundary conditions and the quantities."""
        given = (f for part in self.boundary.values() for f in (part.value, part.coefficient))
        weights = (weight for wanted in self.quantities.values() for weight in wanted.weights)
        return [*source_formulas(self.source), *filter(None, [*given, *weights])]

    def tag_names(self, kind: Literal["part", "region"]) -> dict[str, int]:
        """`domain.names` for facets or for cells, which may have the same tags.

        Of a tag's several names, those that the config uses for the other kind alone are left out.
        """
        used: dict[str | None, set[Any]] = {
            "part": set(self.boundary),
            "region": set(),
            None: set(),
        }
        for given in (self.coefficient, self.source):
            if isinstance(given, RegionCoefficient | RegionSources):
                used["region"].update(given.regions)
        for wanted in self.quantities.values():
            used["part"].update(wanted.parts)
            used[wanted.among].add(wanted.over)
        foreign, names = (used["part"] | used["region"]) - used[kind], self.domain.names
        named = {tag for name, tag in names.items() if name not in foreign}
        return {n: tag for n, tag in names.items() if n not in foreign or tag not in named}

    def require_own_mesh(self) -> None:
        """Functions and subdomains must lie on `domain.mesh`."""
        given = [("source", formula) for formula in source_formulas(self.source)]
        given += [(f"boundary.{name}.{c.kind}", c.value) for name, c in self.boundary.items()]
        given += [
            (f"quantities.{n}.{q.kind}", w) for n, q in self.quantities.items() for w in q.weights
        ]
        own = getattr(self.domain.mesh, "_cpp_object", None)
        for key, expression in given:
            for mesh in (m for term in expression.terms for m in term.meshes if m is not own):
                remedy = "give that very mesh as domain.mesh, or interpolate onto the domain's"
                is_grid = mesh.topology.cell_type.name in ("quadrilateral", "hexahedron")
                if is_grid or isinstance(self.coefficient, ArrayCoefficient):
                    remedy = (
                        "on a grid along the axes, only a DG0 source beside a DG0 "
                        "coefficient is offered. Give a formula, or mesh with simplices"
                    )
                raise self.error(key, f"lies on a DOLFINx mesh that is not domain.mesh; {remedy}")
        for name, quantity in self.quantities.items() if own is not None else ():
            if quantity.functional and quantity.functional.mesh not in (None, own):
                raise self.error(
                    f"quantities.{name}.functional",
                    "lies on a DOLFINx mesh that is not domain.mesh; in place of a submesh, give "
                    "the measure MeshTags and an id",
                )

    @model_validator(mode="after")
    def _check_robin(self) -> Self:
        for name, condition in self.boundary.items():
            if condition.kind == "robin" and condition.coefficient is None:
                raise KeyedError(f"boundary.{name}.robin.coefficient", "this key is required")
        return self

    @model_validator(mode="after")
    def _check_quantities(self) -> Self:
        for name, quantity in self.quantities.items():
            if isinstance(quantity.over, tuple) and len(quantity.over[0]) > 1:
                self.domain.check_dimension(f"quantities.{name}.{quantity.kind}", quantity.over)
        expanded_sums(self.quantities)
        target = self.adapt.quantity if self.adapt else None
        if target is not None and target not in self.quantities:
            cause = f"{target!r} is not among the quantities; {suggest(target, self.quantities)}"
            raise KeyedError("adapt.quantity", cause)
        return self


def changed_sections(config: Config, **sections: dict[str, Any]) -> Config:
    """With these keys of these sections replaced, unchecked."""
    return config.model_copy(
        update={
            name: getattr(config, name).model_copy(update=new) for name, new in sections.items()
        }
    )
