"""The Python API: what the commands do, as functions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from mpi4py import MPI

from msfem_dolfinx.config import Config, load_config
from msfem_dolfinx.config.load import Overrides
from msfem_dolfinx.core.parallel import on_root, private, together
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.core.runtime import one_thread
from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.output.checkpoint import resumable
from msfem_dolfinx.output.folder import OutputError, claim_folder
from msfem_dolfinx.output.inputs import input_files
from msfem_dolfinx.output.results import adapts, result_files, write_outcome
from msfem_dolfinx.result import Result
from msfem_dolfinx.results.outcome import Outcome
from msfem_dolfinx.studies.schedule import describe_study
from msfem_dolfinx.workflows.blocks import upscale_with_blocks as upscale_workflow
from msfem_dolfinx.workflows.check import check as check_workflow
from msfem_dolfinx.workflows.remarks import describe_data, likely_slips
from msfem_dolfinx.workflows.run import run as run_workflow

type PathLike = str | Path
type ConfigSource = PathLike | Mapping[str, Any] | Config
type Workflow = Callable[[Config, MPI.Intracomm, Progress, ResultCache | None], Outcome]


def run(
    config: ConfigSource,
    *,
    comm: MPI.Intracomm | None = None,
    output: PathLike | None = None,
    overrides: Overrides = (),
    progress: Progress | None = None,
    overwrite: bool = False,
) -> Result:
    """Solve and bound the error, adapting if the config has `adapt`. Collective.

    Args:
        config: A YAML file's path, a mapping with the same keys, or a `Config`.
        comm: The ranks that share the work; all of them by default.
        output: A folder for the summary, fields and pictures. It is checked before the work.
            An adaptive run keeps a checkpoint there, from which the same call resumes.
        overrides: Changes to the config, such as {"fine.degree": 3} or ["fine.degree=3"].
        progress: Told about each stage; silent by default.
        overwrite: Whether `output` may replace the result of a different config.

    Raises:
        InputError: On every rank, if the config, its data or the folder is unusable.
        OSError: On every rank, if the result cannot be written. Its `result` is the `Result`.

    >>> config = {"coefficient": 1, "source": 1, "quantities": {"u": {"integral": 1}}}
    >>> total = msfem.run(config, overrides={"coarse.cells": 2}).quantities["u"]
    >>> total["lower"] < 0.03514425 < total["upper"]
    True
    """
    return _solve("run", run_workflow, config, comm, output, overrides, progress, overwrite)


def upscale(
    config: ConfigSource,
    *,
    comm: MPI.Intracomm | None = None,
    output: PathLike | None = None,
    overrides: Overrides = (),
    progress: Progress | None = None,
    overwrite: bool = False,
) -> Result:
    """Enclose the medium's effective tensor, in `Result.effective`. Collective.

    The arguments and exceptions are those of `run`.

    >>> layers = np.array([[1.0, 1.0], [3.0, 3.0]])
    >>> effective = msfem.upscale({"coefficient": layers}).effective
    >>> round(effective["xx"]["lower"], 6), round(effective["yy"]["upper"], 6)
    (2.0, 1.5)
    """
    return _solve("upscale", upscale_workflow, config, comm, output, overrides, progress, overwrite)


def check(
    config: ConfigSource, *, comm: MPI.Intracomm | None = None, overrides: Overrides = ()
) -> list[str]:
    """Validate the input; return lines on how it was understood and on the cost. Collective.

    >>> lines = msfem.check({"coefficient": 1, "coarse": {"cells": 2}})
    >>> any("4 elements" in line for line in lines)
    True
    """
    comm = private(comm)
    with one_thread():
        loaded = _load(config, overrides, comm)
        study = on_root(comm, lambda: describe_study(loaded)) if loaded.study else []
        return check_workflow(loaded, comm) + study


def _load(source: ConfigSource, overrides: Overrides, comm: MPI.Comm) -> Config:
    with together(comm):
        config = load_config(source, overrides)
    return config


def _solve(
    command: str,
    workflow: Workflow,
    source: ConfigSource,
    comm: MPI.Intracomm | None,
    output: PathLike | None,
    overrides: Overrides,
    progress: Progress | None,
    overwrite: bool,
) -> Result:
    comm = private(comm)
    progress = Progress() if progress is None else progress
    with progress.interruptible(), one_thread():
        config = _load(source, overrides, comm)
        if output is None:
            return Result(_work(command, workflow, config, comm, progress, None), command)
        resolved = config.resolved()
        claim = claim_folder(
            output,
            comm,
            command=command,
            config=resolved,
            files=result_files(command, resolved),
            inputs=input_files(resolved),
            overwrite=overwrite,
        )
        resumes = adapts(command, resolved)
        with (
            claim as folder,
            resumable(folder, resolved, progress) if resumes else nullcontext() as result_cache,
        ):
            outcome = _work(command, workflow, config, comm, progress, result_cache)
            result = Result(outcome, command)
            try:
                outcome.summary.update(write_outcome(outcome, folder, progress))
            except OutputError as error:
                error.carry(result, str(result))
                raise
    return result


def _work(
    command: str,
    workflow: Workflow,
    config: Config,
    comm: MPI.Intracomm,
    progress: Progress,
    result_cache: ResultCache | None,
) -> Outcome:
    slips = list(likely_slips(config, command))
    for line in describe_data(config) if command == "run" else ():
        progress.note(line)
    for slip in slips:
        progress.note(f"warning: {slip}")
    outcome = workflow(config, comm, progress, result_cache)
    outcome.summary["warnings"] += slips
    return outcome
