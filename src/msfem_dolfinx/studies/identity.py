"""Which cases are the same, and which can share an offline stage. Nothing here is collective."""

from __future__ import annotations

import hashlib
import uuid
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.config import Config, Expression, FileCoefficient, FormulaCoefficient
from msfem_dolfinx.config.section import Section
from msfem_dolfinx.config.source import FileSource, RegionSources
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.formula.tree import Node
from msfem_dolfinx.media.readers import has_parts
from msfem_dolfinx.media.source import create_voxel_source
from msfem_dolfinx.mesh.coarse import CoarseMesh
from msfem_dolfinx.mesh.domain import create_domain
from msfem_dolfinx.mesh.unstructured import UnstructuredMesh
from msfem_dolfinx.offline.cache.keys import digest
from msfem_dolfinx.studies.cases import command

_PROBLEM = ("domain", "coefficient", "source", "wells", "boundary")
_UNREAD = {
    "run": ("parameters", "store"),
    "upscale": ("parameters", "store", "source", "wells", "boundary", "quantities"),
}


class Identities:
    """Names configs by their meaning: formulas with the parameters put in, files by content.

    A Python callable or mesh equals only itself, and only for the life of this object.

    Args:
        counted: Keys that enter a name even with their default values, as no others do.
        ignored: Keys that never enter it.
    """

    def __init__(self, counted: Collection[str] = (), ignored: Collection[str] = ()) -> None:
        self._counted, self._ignored = counted, ignored
        self._files: dict[Path, str | None] = {}
        self._read: dict[bytes, object] = {}
        self._objects: dict[int, tuple[object, str]] = {}

    def of_result(self, config: Config) -> str:
        """Equal for configs that give the same case folder."""
        return digest(command(config), self._canonical(config), self._included(config)).hex()

    def of_meaning(self, config: Config) -> str:
        """Equal for configs that differ only in what their command does not read."""
        read = {key: item for key, item in config if key not in _UNREAD[command(config)]}
        if config.adapt is not None and config.adapt.strategy != "paper":
            read["adapt"] = config.adapt.model_copy(update={"scale": None, "gamma": 0})
        return digest(command(config), self._canonical(read), self._included(config)).hex()

    def of_problem(self, config: Config) -> str:
        """Equal for configs of `run` with the same exact solution."""
        posed: dict[str, Any] = {key: getattr(config, key) for key in _PROBLEM}
        is_formula, cells = isinstance(config.coefficient, FormulaCoefficient), config.coarse.cells
        if is_formula and config.domain.box is None and config.domain.mesh is None:
            has_z = any("z" in datum.axes for datum in config.formulas)
            posed["dimension"] = len(cells) if isinstance(cells, tuple) else 2 + has_z
        return digest(self._canonical(posed), self._included(config)).hex()

    def of_offline_stage(self, config: Config) -> bytes | None:
        """Equal for configs that differ only in data which do not shape the discretisation.

        None if the config can share with no other.
        """
        # Adaptivity follows the data, and `eet` takes its traction modes from the responses.
        if command(config) != "run" or config.adapt is not None or config.estimator.flux == "eet":
            return None
        basis, data = config.basis, config.formulas
        # A broken basis is reconstructed with modes that hold the traces of its Dirichlet lifting.
        broken = basis.kind == "oversampled" or (basis.kind != "enriched" and basis.oversampling)
        shared = dict(config) | {
            "parameters": None,
            "output": None,
            "source": any("z" in datum.axes for datum in data),  # it may decide the dimension
            "boundary": {
                part: condition
                if broken and condition.kind == "dirichlet"
                else (condition.kind, condition.coefficient)
                for part, condition in config.boundary.items()
            },
        }
        return digest(self._canonical(shared), self._included_domain(config))

    def _canonical(self, value: Any) -> Any:
        match value:
            case None | int() | float() | str():
                return value
            case Section():
                given = {key: item for key, item in value if not value.is_default(key)}
                counted = {k: item for k, item in value if k in self._counted and item is not None}
                kept = {k: item for k, item in (given | counted).items() if k not in self._ignored}
                return self._canonical(kept)
            case Expression():
                return self._canonical(value.definition)
            case Node():
                return value.key
            case np.ndarray():
                return digest(str(value.dtype), value)
            case Path():
                return value.name, self._content(value)
            case Mapping():
                return sorted((str(key), self._canonical(item)) for key, item in value.items())
            case list() | tuple():
                return [self._canonical(item) for item in value]
        return self._objects.setdefault(id(value), (value, uuid.uuid4().hex))[1]

    def _included(self, config: Config) -> object:
        """What is read from further files than the config names, if any."""
        source = config.source
        if isinstance(source, FileSource) and has_parts(source):
            with suppress(InputError):
                medium = create_domain(config, MPI.COMM_SELF).medium
                values = create_voxel_source(source, medium, MPI.COMM_SELF, "source")
                return medium.fingerprint, values.fingerprint()
        return self._included_domain(config)

    def _included_domain(self, config: Config) -> object:
        """A deck, a header, a stack, HDF5 links or an XDMF mesh lead the reader to more files."""
        spec, mesh = config.coefficient, config.domain.mesh
        file = spec.file if isinstance(spec, FileCoefficient) else None
        # Equal headers in two folders name different files.
        paths = file, isinstance(mesh, Path) and mesh
        groups = _named_groups(config)
        key = digest(self._canonical([spec, config.domain]), paths, groups)
        if key not in self._read:
            self._read[key] = None
            is_split = isinstance(spec, FileCoefficient) and has_parts(spec)
            if is_split or (isinstance(mesh, Path) and mesh.suffix.lower() != ".msh"):
                with suppress(InputError):
                    domain = create_domain(config, MPI.COMM_SELF)
                    curves = [bends.key] if (bends := domain.medium.bends) else []
                    own = *_of_mesh(domain.mesh, groups), *curves
                    self._read[key] = domain.medium.fingerprint, *own
        return self._read[key]

    def _content(self, path: Path) -> str | None:
        if path not in self._files:
            try:
                with path.open("rb") as file:
                    self._files[path] = hashlib.file_digest(file, "sha256").hexdigest()
            except OSError:
                self._files[path] = None  # the case will fail, with the reader's message
        return self._files[path]


def _named_groups(config: Config) -> list[str]:
    """The regions that the source and the quantities may refer to."""
    of_source = config.source.regions if isinstance(config.source, RegionSources) else ()
    means = (wanted.over for wanted in config.quantities.values())
    return sorted({*map(str, of_source), *(name for name in means if isinstance(name, str))})


def _of_mesh(mesh: CoarseMesh, names: list[str]) -> list[object]:
    """A mesh's own fingerprint has only the coefficient's regions."""
    if not isinstance(mesh, UnstructuredMesh):
        return [""]
    groups = mesh.held.groups
    return [mesh.fingerprint, *(digest(groups[name]) for name in names if name in groups)]
