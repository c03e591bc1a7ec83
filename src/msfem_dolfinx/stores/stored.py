"""An open store: its elements on this rank, and the way back to their fine problems."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.adapt.driver import solver_options
from msfem_dolfinx.adapt.start import starting_config
from msfem_dolfinx.config import Config, load_config
from msfem_dolfinx.config.comparison import differences, holds_object
from msfem_dolfinx.config.keys import named_paths
from msfem_dolfinx.core.codec import decode
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import Partition, anywhere, on_root, together
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.estimate.eet import ElementEquilibration
from msfem_dolfinx.estimate.floating import Drain
from msfem_dolfinx.estimate.guarantee import Guarantee
from msfem_dolfinx.estimate.sampled import sampled_coefficients
from msfem_dolfinx.media.bends import Bends
from msfem_dolfinx.mesh.coarse import Element
from msfem_dolfinx.mesh.domain import create_domain
from msfem_dolfinx.mesh.groups.partition import Grouping
from msfem_dolfinx.mesh.reference import reference_cell
from msfem_dolfinx.offline.cache.journal import Archive
from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.offline.stage import OfflineStage, run_offline_stage
from msfem_dolfinx.online.model import CoarseModel
from msfem_dolfinx.output.inputs import files_behind
from msfem_dolfinx.output.summary import SUMMARY
from msfem_dolfinx.problem.boundary import dirichlet_jumps
from msfem_dolfinx.problem.loads import Load, Loads, has_degree
from msfem_dolfinx.problem.quantities import Quantity
from msfem_dolfinx.stores.building import fingerprints, own_geometries, store_loads, stored_adjoints
from msfem_dolfinx.stores.data_space import DataSpace
from msfem_dolfinx.stores.groups import GroupSpace
from msfem_dolfinx.stores.manifest import CURVES, Contents
from msfem_dolfinx.stores.medium_files import FILE_KEYS, change_warnings
from msfem_dolfinx.stores.pieces import Arrays
from msfem_dolfinx.stores.plan_state import restore_plan
from msfem_dolfinx.stores.queries.expansion import Expander
from msfem_dolfinx.stores.queries.group_expansion import GroupExpander
from msfem_dolfinx.stores.reading import journal_spans, read_elements
from msfem_dolfinx.workflows.goal import Problem
from msfem_dolfinx.workflows.setup import create_problem

_FREE_SECTIONS = ("solver", "output")


class StoredStage:
    """Creating one reads a checked store. All methods are collective.

    Args:
        overrides: Changes of the solver, the output, or where the medium's files now are.
        config: The config that the store was made from, if that holds Python objects.

    Attributes:
        config: The stored config, resolved.
        warnings: That the medium's or the mesh's file has changed, if so.
        is_porous: Whether the medium has voids.
        owned: The numbers of this rank's elements.
        guarantee: The most that an answer from it can have.
        drain: That of a pure Neumann problem.
        defaults: The config's values that queries have inherited so far, parsed.
        own_load: One with the config's boundary data, once a query has inherited them, and
            where those jump.
    """

    _repeatability = 1e-9
    """How closely new integrals of an opaque callable repeat the stored ones."""

    def __init__(
        self,
        comm: MPI.Intracomm,
        contents: Contents,
        progress: Progress,
        overrides: Sequence[str] = (),
        config: Config | None = None,
    ) -> None:
        self.comm, self.path, self.progress = comm, contents.path, progress
        self.contents = contents
        self.manifest = manifest = contents.manifest
        self._given = config
        self.defaults: dict[str, Any] = {}
        self.own_load: tuple[Load, str | None] | None = None
        self._moved = [text for text in overrides if _key(text) in FILE_KEYS]
        stored = self.contents.summary["config"]
        free = _free_settings(stored, [text for text in overrides if text not in self._moved])
        self.config = stored | {name: getattr(free, name).resolved() for name in _FREE_SECTIONS}
        paths = self._paths
        self.warnings = on_root(comm, lambda: change_warnings(manifest.medium_files, paths))
        cell = reference_cell(manifest.cell)
        self.solver, self.options = free.solver, solver_options(free, cell.dim)
        self.records, self.geometries = read_elements(comm, contents, self._migrated)
        modes = (
            cell,
            manifest.degree,
            tuple(manifest.parts),
            len(manifest.adjoints),
            manifest.transfers,
        )
        read = self.geometries, self.records
        self.expander = (
            Expander(comm, DataSpace(*modes), *read, lambda: self.elements)
            if manifest.grouping is None
            else GroupExpander(comm, GroupSpace(*modes), *read)
        )
        self.space = self.expander.space
        shares = ("conducting_fraction", "sample_fraction")
        self.is_porous = any(self.contents.summary.get(key, 1) < 1 for key in shares)
        floats = not (manifest.dirichlet or manifest.transfers)
        self.drain = Drain(self.space.adjoints, self.expander.spreads) if floats else None
        self.owned = Partition.even(self.contents.pieces[-1].stop, comm.size).owned(comm.rank)
        self.guarantee = self._find_guarantee()

    @cached_property
    def files(self) -> list[Path]:
        """The store's own, and those that it may read again."""
        own = [self.path / name for name in (SUMMARY, *(p.name for p in self.contents.pieces))]
        paths = self._paths.values()
        return on_root(self.comm, lambda: own + [f for path in paths for f in files_behind(path)])

    @cached_property
    def _paths(self) -> dict[str, Path]:
        """Where the config's files are now."""
        if self._given is not None:
            return named_paths(self._given.resolved())
        with suppress(InputError):  # a query that needs the medium will say so
            if self._moved:
                return named_paths(self._original_config().resolved())
        return named_paths(self.config)

    def model(self, stage: OfflineStage | None = None) -> CoarseModel:
        """The coarse problems of the stored elements, or of a rebuilt stage. Destroy it."""
        records = self.records if stage is None else stage.records
        rule = None
        if records.reduced.moments is not None:
            assert stage is not None, "element equilibration walks the mesh"
            rule = ElementEquilibration(stage)
        return CoarseModel(self.comm, records, self.options, self.drain is not None, rule)

    def rebuild(
        self,
        extra: Mapping[int, Sequence[Load]],
        plan: Plan | None = None,
        cache: ResultCache | None = None,
    ) -> OfflineStage:
        """The stage again, with more loads on the elements at some positions on this rank.

        It reads the medium, but solves only on those elements, and where a `plan` differs.
        """
        loads, first = self._loads, self.owned.start
        return run_offline_stage(
            self.comm,
            plan or self.plan,
            lambda element: [*loads(element), *extra.get(element.index - first, ())],
            self.progress,
            cache or ResultCache(self.archive),
        )

    def look_again(self) -> None:
        """The medium may have been put back since it was missed."""
        if vars(self).get("medium_error"):
            del self.medium_error

    def require_medium(self) -> None:
        """Raises `InputError` unless corrections and fine fields can have it."""
        if self.medium_error is not None:
            raise InputError(self.medium_error)

    @cached_property
    def medium_error(self) -> str | None:
        """Why the medium is not at hand, if it is not."""
        try:
            if self.plan.medium.fingerprint is None:
                now, then = (
                    r.reduced.data.integrals for r in (self.rebuild({}).records, self.records)
                )
                self._require_same(
                    "medium", np.allclose(now, then, rtol=self._repeatability, atol=0)
                )
        except InputError as error:
            return str(error)
        return None

    def jumps(self, loads: Sequence[Load]) -> list[str | None]:
        """Their `dirichlet_jumps`."""
        return dirichlet_jumps(self.comm, lambda: self.expander.probes, loads)

    def holds_dirichlet_data(self, loads: Sequence[Load]) -> np.ndarray:
        """(loads,) whether the modes have all of those."""
        degree = self.space.dirichlet_degree
        return np.array(
            [
                all(has_degree(datum, degree) for datum in load.dirichlet.values())
                and self.jumps([load]) == [None]
                for load in loads
            ]
        )

    def given_share(self, quantity: Quantity, load: Load) -> tuple[float, float]:
        """`Quantity.given_share`, where it takes the medium to tell."""
        if not quantity.given_data(load):
            return 0.0, 0.0
        return quantity.given_share(self.comm, self.problem.domain.medium, self.elements, load)

    @property
    def lacks_uniform_source(self) -> bool:
        """Whether its `drain` is of no use, since curved cells make the constant mode uneven."""
        return self.drain is not None and self.manifest.is_curved

    @property
    def bends(self) -> Bends | None:
        """If the mesh has any, it takes the medium."""
        return self.problem.domain.medium.bends if self.manifest.is_curved else None

    @cached_property
    def elements(self) -> list[Element]:
        """This rank's. It takes the medium."""
        mesh = self.plan.mesh
        return [mesh.element(index) for index in self.owned]

    @cached_property
    def problem(self) -> Problem:
        """That of the stored config, with its medium read again."""
        try:
            with together(self.comm):
                config = self._original_config()
            problem = self._create_problem(config)
        except InputError as error:
            raise InputError(
                f"{self.path}: corrections, fine fields, curved cells and `eet` need the medium "
                "again, and --set coefficient.file=PATH (or domain.mesh) says where it has gone: "
                f"{error}"
            ) from error
        for name, fingerprint in fingerprints(problem).items():
            self._require_same(
                name, fingerprint == self.manifest.fingerprints.get(name, fingerprint)
            )
        for part, transfer in problem.plan.boundary.robin.items():  # callables share their names
            key = self.manifest.robin[part][0]
            self._require_same("Robin coefficient", key in (None, transfer.coefficient.key))
        if places := {name: np.array(points) for name, points in self.manifest.places.items()}:
            domain = problem.given_domain
            return create_problem(config, self.comm, domain, command="offline", places=places)
        return problem

    @cached_property
    def plan(self) -> Plan:
        """That of the stored elements. It takes the medium."""
        plan = self._restore_plan(self.problem.plan)
        self._require_same("mesh", len(plan.mesh) == self.contents.pieces[-1].stop)
        if self.manifest.grouping is not None:  # whose fingerprint has told
            return plan
        origins = (plan.mesh.element(index).frame.origin for index in self.owned)
        pairs = zip(origins, self.geometries.origin, strict=True)
        self._require_same("mesh", all(np.allclose(*pair, rtol=1e-12, atol=0) for pair in pairs))
        return plan

    @cached_property
    def adjoints(self) -> list[Load]:
        """Each element's first loads. It takes the medium."""
        return list(stored_adjoints(self.problem).values())

    @cached_property
    def archive(self) -> Archive:
        with together(self.comm):
            return self._read_archive()

    @cached_property
    def _loads(self) -> Loads:
        geometries = own_geometries(self.comm, self.plan, self.owned)
        return store_loads(
            self.space, self.adjoints, dict(zip(self.owned, geometries, strict=True))
        )

    def _original_config(self) -> Config:
        if self._given is None:
            if holds_object(self.config):
                raise InputError(
                    "its config holds Python objects, so give `open_store` that config"
                )
            return load_config(self.config, self._moved)
        for key in differences(self.config, self._given.resolved(), by_name=True):
            if (section := key.partition(".")[0]) not in (*_FREE_SECTIONS, "coefficient", "domain"):
                cause = "differs from the config that the store was made from"
                raise self._given.error(section, cause)
        return self._given

    def _require_same(self, what: str, same: bool) -> None:
        if anywhere(self.comm, not same):
            raise InputError(
                f"{self.path}: the {what} is not the one that the store was made from. Restore "
                "it, or make the store anew."
            )

    # A store of another format differs in the steps below, and in no others.

    def _migrated(self, records: Arrays) -> Arrays:
        return records

    def _find_guarantee(self) -> Guarantee:
        return sampled_coefficients(
            self.manifest.fingerprints["medium"] is None,
            any(key is None for key, _ in self.manifest.robin.values()),
        )

    def _create_problem(self, config: Config) -> Problem:
        start, made = starting_config(config, config.adapt is not None), self.manifest.grouping
        straight = CURVES not in self.manifest.fingerprints
        grouping = Grouping(**made) if made else None
        domain = create_domain(start, self.comm, grouping=grouping or "none", straight=straight)
        return create_problem(config, self.comm, domain, command="offline")

    def _restore_plan(self, first: Plan) -> Plan:
        return restore_plan(first, *decode(self.manifest.plan.encode()))

    def _read_archive(self) -> Archive:
        return Archive(journal_spans(self.contents))


def _key(override: str) -> str:
    return override.partition("=")[0].strip()


def _free_settings(stored: Mapping[str, object], overrides: Sequence[str]) -> Config:
    for key in map(_key, overrides):
        if key.partition(".")[0] not in _FREE_SECTIONS:
            raise InputError(
                f"--set {key}: the store fixes this key, so a change to it needs another offline "
                f"stage; {', '.join((*_FREE_SECTIONS, *FILE_KEYS))} may be set"
            )
    return load_config({"coefficient": 1, **{k: stored[k] for k in _FREE_SECTIONS}}, overrides)
