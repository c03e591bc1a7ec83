"""Stores of versions 1 and 2 become those of today on opening, in memory alone."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import h5py
from mpi4py import MPI

from msfem_dolfinx.config import Config
from msfem_dolfinx.config.comparison import differences, holds_object
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import on_root
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.estimate.guarantee import Guarantee
from msfem_dolfinx.mesh.curved_cells import straightened
from msfem_dolfinx.offline.cache.journal import Archive
from msfem_dolfinx.offline.plan import Plan
from msfem_dolfinx.stores.manifest import VERSION, read_contents
from msfem_dolfinx.stores.old_formats.faults import store_guarantee
from msfem_dolfinx.stores.old_formats.journals import OldArchive
from msfem_dolfinx.stores.old_formats.plans import plan_as_made, problem_as_made
from msfem_dolfinx.stores.old_formats.records import migrate_records
from msfem_dolfinx.stores.pieces import JOURNAL, Arrays
from msfem_dolfinx.stores.reading import journal_spans, verified_contents
from msfem_dolfinx.stores.stored import StoredStage
from msfem_dolfinx.workflows.goal import Problem


def open_stage(
    comm: MPI.Intracomm,
    path: Path,
    progress: Progress,
    overrides: Sequence[str] = (),
    config: Config | None = None,
) -> StoredStage:
    """Check and read a store of any version. Collective."""
    contents = verified_contents(comm, path)
    kind = StoredStage if contents.version == VERSION else _OldStage
    return kind(comm, contents, progress, overrides, config)


def is_faulty_store_of(config: Config, path: Path, comm: MPI.Intracomm, progress: Progress) -> bool:
    """Whether the folder holds this config's store, with a known fault. Collective."""
    with suppress(InputError):
        contents = on_root(comm, lambda: read_contents(path))
        is_same = not differences(contents.summary["config"], config.resolved(), by_name=True)
        if contents.version < VERSION and is_same:
            stored = open_stage(comm, path, progress, config=config)
            if stored.guarantee.level == "none" or straightened(stored.manifest.medium_warnings):
                if holds_object(stored.config):
                    _ = stored.problem  # which raises for another medium under the same name
                progress.note("an earlier release made the store, which may be wrong; replacing it")
                return True
    return False


class _OldStage(StoredStage):
    _repeatability = 1e-4

    def _migrated(self, records: Arrays) -> Arrays:
        return migrate_records(records) if self.contents.version == 1 else records

    def _find_guarantee(self) -> Guarantee:
        found = store_guarantee(self)
        return found if found.level == "none" else super()._find_guarantee()

    def _create_problem(self, config: Config) -> Problem:
        return problem_as_made(config, self.comm, self.contents.version)

    def _restore_plan(self, first: Plan) -> Plan:
        return plan_as_made(first, self.manifest.plan, self.contents.version)

    def _read_archive(self) -> Archive:
        # A store of version 2 that resumed from a checkpoint of version 1 has its journal.
        with h5py.File(self.path / self.contents.pieces[0].name, "r", locking=False) as file:
            is_old = file[JOURNAL].attrs.get("version", 1) == 1
        return OldArchive(journal_spans(self.contents)) if is_old else super()._read_archive()
