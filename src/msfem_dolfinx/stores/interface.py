"""The Python API for stores: solve the local problems once, then answer many loads."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from time import perf_counter
from typing import Any, Self

import numpy as np
from mpi4py import MPI

from msfem_dolfinx.config import Config, load_config
from msfem_dolfinx.config.comparison import differences
from msfem_dolfinx.config.load import Overrides, changes
from msfem_dolfinx.config.queries import load_queries
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import on_root, private, together
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.core.runtime import one_thread
from msfem_dolfinx.output.checkpoint import remove_checkpoint, resumable
from msfem_dolfinx.output.folder import OutputError, ResultFolder, claim_folder
from msfem_dolfinx.output.inputs import input_files
from msfem_dolfinx.output.inventory import query_folder
from msfem_dolfinx.output.results import result_files, write_outcome
from msfem_dolfinx.output.summary import SUMMARY
from msfem_dolfinx.result import Result
from msfem_dolfinx.results.outcome import Outcome
from msfem_dolfinx.results.summary import versions
from msfem_dolfinx.stores import answers, writing
from msfem_dolfinx.stores.answering import OnlineStage
from msfem_dolfinx.stores.building import fingerprints, offline
from msfem_dolfinx.stores.medium_files import record_files
from msfem_dolfinx.stores.old_formats.migration import is_faulty_store_of, open_stage
from msfem_dolfinx.stores.queries.requests import Request, create_requests
from msfem_dolfinx.stores.reading import verified_contents
from msfem_dolfinx.stores.stored import StoredStage
from msfem_dolfinx.workflows.setup import create_problem

type PathLike = str | Path
type ConfigSource = PathLike | Mapping[str, Any] | Config


def write_store(
    config: ConfigSource,
    path: PathLike,
    *,
    comm: MPI.Intracomm | None = None,
    overrides: Overrides = (),
    progress: Progress | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Solve the local problems and store them, as `msfem offline` does. Collective.

    It resumes an interrupted call, and leaves alone a sound store of the same config and medium
    unless `overwrite` is set. One with a known fault is made again. The other arguments and the
    exceptions are those of `run`.

    Returns:
        The content of the store's `summary.json`.

    >>> summary = msfem.write_store({"coefficient": 1, "coarse": {"cells": 2}}, "store")
    >>> summary["elements"]
    4
    """
    comm = private(comm)
    progress = Progress() if progress is None else progress
    with together(comm):
        config = load_config(config, overrides)
    resolved = config.resolved()
    with one_thread():
        overwrite = overwrite or is_faulty_store_of(config, Path(path).absolute(), comm, progress)
    claim = claim_folder(
        path,
        comm,
        command="offline",
        config=resolved,
        files=[writing.piece_name(rank) for rank in range(comm.size)],
        inputs=input_files(resolved),
        overwrite=overwrite,
    )
    with one_thread(), claim as folder:
        medium_files = on_root(comm, lambda: record_files(resolved))  # before they are read
        problem = create_problem(config, comm, command="offline")
        if not overwrite:
            with suppress(InputError):
                there = verified_contents(comm, folder.path)
                same_config = not differences(there.summary["config"], resolved)
                if same_config and there.manifest.fingerprints == fingerprints(problem):
                    progress.note("the store is already complete")
                    remove_checkpoint(folder)
                    if there.manifest.medium_files not in ({}, medium_files):
                        return writing.renew_record(there, medium_files, folder)
                    return there.summary
        # A disk that cannot take the checkpoint cannot take the store, which contains it.
        with resumable(folder, resolved, progress, required=True) as result_cache:
            return writing.write_store(
                offline(config, problem, comm, progress, result_cache, medium_files), folder
            )


def open_store(
    path: PathLike,
    *,
    comm: MPI.Intracomm | None = None,
    overrides: Overrides = (),
    progress: Progress | None = None,
    config: ConfigSource | None = None,
) -> Store:
    """Check and read a store, on any number of ranks. Collective.

    Args:
        overrides: Changes to `solver` or `output`, or a new `coefficient.file` or `domain.mesh`
            for files that have moved.
        config: What the store was made from. Only corrections, fine fields and `eet` need it, and
            only if it holds Python objects, such as an array.

    Raises:
        InputError: On every rank, if the store is missing, damaged or of a newer format.

    >>> summary = msfem.write_store({"coefficient": 1, "coarse": {"cells": 2}}, "store")
    >>> with msfem.open_store("store", overrides={"solver.kind": "direct"}) as store:
    ...     store.query(source=1).guarantee
    'strict'
    """
    comm = private(comm)
    progress = Progress() if progress is None else progress
    with together(comm):
        texts = [f"{key}={_as_yaml(value)}" for key, value in changes(overrides)]
        given = None if config is None else load_config(config)
    with one_thread():
        return Store(open_stage(comm, Path(path).absolute(), progress, texts, given))


def _as_yaml(value: Any) -> str:
    """Settings and paths, which are all that a store lets change."""

    def plain(other: Any) -> Any:
        return other.item() if isinstance(other, np.generic) else str(other)

    return json.dumps(value, ensure_ascii=False, default=plain)


class Store:
    """An open store, made by `open_store`. All methods are collective.

    Use it in a `with` block, or call `close`, to free the coarse factorisations.

    >>> summary = msfem.write_store({"coefficient": 1, "coarse": {"cells": 2}}, "store")
    >>> with msfem.open_store("store") as store:
    ...     store.summary["elements"]
    4
    """

    def __init__(self, stored: StoredStage) -> None:
        self._stored: StoredStage | None = stored
        self._online: OnlineStage | None = None
        self._summary = stored.contents.summary

    @property
    def summary(self) -> dict[str, Any]:
        """The content of the store's `summary.json`: what it was made from, and at what cost."""
        return self._summary

    def query(self, **keys: Any) -> Result:
        """Answer one query: any of name, source, wells, boundary, quantities and correct.

        >>> summary = msfem.write_store({"coefficient": 1, "coarse": {"cells": 2}}, "store")
        >>> with msfem.open_store("store") as store:
        ...     round(store.query(source=2).energy_norm, 2)
        0.37
        """
        return self.queries([keys])[0]

    def queries(
        self,
        queries: PathLike | Mapping[str, Any] | Sequence[Mapping[str, Any]],
        *,
        output: PathLike | None = None,
        fields: bool = False,
        overwrite: bool = False,
    ) -> list[Result]:
        """Answer many queries, which is several times faster than one by one.

        Args:
            queries: A YAML file's path, a mapping with the key `queries`, or that list.
            output: A folder for `summary.json` and `results.csv`. It is checked before the work.
            fields: Whether `output` also gets a folder of fine fields and pictures per query.
            overwrite: Whether `output` may replace the answers to other queries.

        Raises:
            InputError: On every rank, if a query or the folder is unusable.
            OSError: On every rank, if the answers cannot be written. Its `result` is their list.

        >>> summary = msfem.write_store({"coefficient": 1, "coarse": {"cells": 2}}, "store")
        >>> with msfem.open_store("store") as store:
        ...     results = store.queries([{"source": 1}, {"source": 2}])
        >>> [round(result.energy_norm, 2) for result in results]
        [0.19, 0.37]
        """
        stored, began = self._opened(), perf_counter()
        with together(stored.comm):
            loaded = load_queries(queries, stored.config["parameters"])
        origin = str(queries) if isinstance(queries, str | os.PathLike) else "queries"
        with one_thread():
            requests = create_requests(stored, loaded, origin)
            if output is None:
                return self._answer(requests)
            asked = [query.resolved() for query in loaded]
            made_from = {"store": stored.config, "queries": asked}
            members = [query_folder(number + 1) for number in range(len(asked) if fields else 0)]
            each = (SUMMARY, *result_files("online", stored.config))
            with claim_folder(
                output,
                stored.comm,
                command="online",
                config=made_from,
                files=[answers.TABLE, *(f"{member}/{name}" for member in members for name in each)],
                inputs=chain(stored.files, input_files(*asked)),
                overwrite=overwrite,
            ) as folder:
                results = self._answer(requests)
                for member, result in zip(members, results, strict=False):
                    result.summary["folder"] = member
                seconds = stored.comm.allreduce(perf_counter() - began, op=MPI.MAX)
                try:
                    self._write(requests, _summary(stored, results, seconds, made_from), folder)
                except OutputError as error:
                    error.carry(results, answers.format_unwritten([r.summary for r in results]))
                    raise
        return results

    def close(self) -> None:
        """Free the factorisations. Ask for answers and their fine fields before that.

        >>> summary = msfem.write_store({"coefficient": 1, "coarse": {"cells": 2}}, "store")
        >>> store = msfem.open_store("store")
        >>> store.close()
        """
        if self._online is not None:
            self._online.destroy()
        self._stored = self._online = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _opened(self) -> StoredStage:
        if self._stored is None:
            raise InputError("the store is closed; ask for answers and fine fields before that")
        self._stored.look_again()
        return self._stored

    def _stage(self) -> OnlineStage:
        stored = self._opened()
        self._online = self._online or OnlineStage(stored)
        return self._online

    def _answer(self, requests: Sequence[Request]) -> list[Result]:
        pairs = zip(requests, self._stage().answer(requests), strict=True)
        inputs = self._opened().files
        return [_Answer(s, partial(self._outcome, request, s), inputs) for request, s in pairs]

    def _write(
        self, requests: Sequence[Request], summary: Mapping[str, Any], folder: ResultFolder
    ) -> None:
        """Publish the table and the queries' folders as one whole."""
        with folder.publishing(summary) as staging:
            with folder.writing():
                if folder.comm.rank == 0:
                    answers.write_table(staging, summary["queries"])
            for request, answer in zip(requests, summary["queries"], strict=True):
                if "folder" in answer:
                    member = replace(folder, path=staging, member=answer["folder"])
                    write_outcome(self._outcome(request, answer), member, Progress())

    def _outcome(self, request: Request, summary: dict[str, Any]) -> Outcome:
        with one_thread():
            return self._stage().outcome(request, summary)


class _Answer(Result):
    """The result of a query. It goes back to the store only if its fine fields are asked for."""

    def __init__(
        self, summary: dict[str, Any], rebuild: Callable[[], Outcome], store_files: list[Path]
    ) -> None:
        self._summary, self._rebuild, self._command = summary, rebuild, "online"
        self._store_files = store_files

    def _inputs(self) -> Iterable[Path]:
        return chain(self._store_files, super()._inputs())

    @cached_property
    def _outcome(self) -> Outcome:  # type: ignore[override]
        return self._rebuild()


def _summary(
    stored: StoredStage, results: Sequence[Result], seconds: float, config: Mapping[str, Any]
) -> dict[str, Any]:
    each = [result.summary for result in results]
    stages = {name: sum(one["timings"][name] for one in each) for name in ("offline", "online")}
    return {
        "queries": each,
        "store": stored.path,
        "medium": stored.contents.summary["medium"],
        "local_solves": sum(one["local_solves"] for one in each),
        "ranks": stored.comm.size,
        "timings": stages | {"total": seconds},
        "peak_memory_bytes": max(one["peak_memory_bytes"] for one in each),
        "config": config,
        "versions": versions(),
    }
