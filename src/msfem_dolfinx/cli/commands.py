"""The `msfem` command.

A command is a parser in `_parser` and a function from its arguments to the exit status. Imports
of the numerical code stay inside those functions, so that `--help` needs no DOLFINx.
"""

from __future__ import annotations

import argparse
import io
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any, TextIO

import msfem_dolfinx
from msfem_dolfinx.cli.mpi_job import (
    DONE,
    FAILED,
    NOT_CONVERGED,
    run_job,
    signals_held,
    silent_off_root,
    stop_at_signals,
    world_rank,
)
from msfem_dolfinx.core.runtime import default_to_one_thread

type Command = Callable[[argparse.Namespace], int]

_PETSC_OPTION = re.compile(r"-[A-Za-z][A-Za-z0-9]*_\w+")
_ANY_OPTION = re.compile(r"--|-[A-Za-z]")

_EPILOG = """\
Every command also runs under `mpirun -n N`. PETSc options, such as `-ksp_type cg`, may follow
the other arguments, or `--`, or stand in PETSC_OPTIONS.

exit status: 0 done, 2 bad input, 3 tolerance not reached (the best result is written), 1 other"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. Collective."""
    default_to_one_thread()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # the locale may lack a letter of a name
            stream.reconfigure(errors="backslashreplace")
    own, petsc_options = split_petsc_options(sys.argv[1:] if argv is None else argv)
    # Importing DOLFINx fails if `sys.argv` holds bytes that the locale could not decode.
    sys.argv[:] = [word.encode(errors="backslashreplace").decode() for word in sys.argv]
    with signals_held():
        with silent_off_root():
            arguments = _parser().parse_args(own)
        return run_job(lambda: _start(arguments), petsc_options, arguments.needs_dolfinx)


def _start(arguments: argparse.Namespace) -> int:
    if arguments.command not in ("run", "upscale"):
        stop_at_signals(resumes=arguments.command in ("offline", "study"))
    if "config" in arguments:
        _refuse_example_name(arguments)
    if arguments.command in ("example", "doctor"):
        return arguments.handler(arguments)
    from msfem_dolfinx.cli.doctor import announcing_compilations, before_a_run
    from msfem_dolfinx.core.parallel import private

    _warn(before_a_run(private(None)))
    with nullcontext() if getattr(arguments, "quiet", False) else announcing_compilations():
        return _keeping_numbers(arguments)


def _keeping_numbers(arguments: argparse.Namespace) -> int:
    """Print a result that could not be written ahead of the error, even under --quiet."""
    from msfem_dolfinx.output.folder import OutputError

    try:
        return arguments.handler(arguments)
    except OutputError as error:
        if error.overview:
            with suppress(OSError):  # the log may be on the same disk; the error then has them
                _say(f"\n{error.overview}")
                error.overview = ""
        raise


def _refuse_example_name(arguments: argparse.Namespace) -> None:
    from msfem_dolfinx.config.examples import example_names

    name = str(arguments.config).removesuffix(".yaml")
    if name in example_names() and not arguments.config.is_file():
        raise msfem_dolfinx.InputError(
            f"{arguments.config}: there is no such file. For the bundled example, first write "
            f"`msfem example {name} > {name}.yaml`, then `msfem {arguments.command} {name}.yaml`."
        )


def split_petsc_options(argv: Sequence[str]) -> tuple[list[str], list[str]]:
    """Our arguments, and PETSc's: each `-word_word [VALUE]`, and all that follows `--`."""
    own: list[str] = []
    petsc: list[str] = []
    takes_value = False
    for position, word in enumerate(argv):
        if word == "--":
            return own, [*petsc, *argv[position + 1 :]]
        is_option = bool(_PETSC_OPTION.fullmatch(word))
        is_value = takes_value and not _ANY_OPTION.match(word)
        (petsc if is_option or is_value else own).append(word)
        takes_value = is_option
    return own, petsc


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="msfem",
        description="Multiscale finite elements with guaranteed error bounds.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"msfem {msfem_dolfinx.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def add(name: str, handler: Command, job: str) -> argparse.ArgumentParser:
        command = commands.add_parser(
            name, help=job, description=job, epilog=_EPILOG, formatter_class=parser.formatter_class
        )
        command.set_defaults(handler=handler, needs_dolfinx=True)
        return command

    run = add("run", _solve, "solve and bound the error; adapt when the config has `adapt`")
    _add_config(run)
    _add_output(run)

    offline = add("offline", _offline, "solve and store the local problems; run again to resume")
    _add_config(offline)
    _add_output(offline, "STORE", "stores")

    online = add("online", _online, "answer many loads from a store")
    online.add_argument("store", type=Path, metavar="STORE", help="made by `msfem offline`")
    online.add_argument("queries", type=Path, metavar="QUERIES", help="a YAML file")
    _add_overrides(online, "solver.kind=iterative")
    _add_output(online)
    online.add_argument(
        "--fields", action="store_true", help="also rebuild each query's fine fields and pictures"
    )

    study = add("study", _study, "run the cases of a parameter study; run again to resume")
    _add_config(study)
    _add_output(study)
    study.add_argument(
        "--groups",
        type=int,
        metavar="N",
        help="solve N cases at a time, each on its share of the ranks; default: as many as can be",
    )

    upscale = add("upscale", _solve, "enclose the effective tensor of the medium")
    _add_config(upscale)
    _add_output(upscale)

    _add_config(add("check", _check, "validate a config; show how it is read and what it costs"))

    add("doctor", _doctor, "check this machine, and compile all that any run can need")

    example = add("example", _example, "list the bundled configs, or print one")
    example.add_argument("name", nargs="?", metavar="NAME")
    example.add_argument("--path", action="store_true", help="print its path, not its text")
    example.set_defaults(needs_dolfinx=False)
    return parser


def _add_config(command: argparse.ArgumentParser) -> None:
    command.add_argument("config", type=Path, metavar="CONFIG", help="a YAML file")
    _add_overrides(command, "fine.degree=3")


def _add_overrides(command: argparse.ArgumentParser, example: str) -> None:
    command.add_argument(
        "--set",
        dest="overrides",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help=f"override a dotted key, such as {example}; may be repeated",
    )


def _add_output(command: argparse.ArgumentParser, name: str = "DIR", home: str = "results") -> None:
    command.add_argument(
        "-o", "--output", type=Path, metavar=name, help=f"default: {home}/ and the input's name"
    )
    command.add_argument(
        "--overwrite", action="store_true", help="replace the result of a different config"
    )
    command.add_argument(
        "-q", "--quiet", action="store_true", help="print only warnings and errors"
    )


def _solve(arguments: argparse.Namespace) -> int:
    solver = msfem_dolfinx.run if arguments.command == "run" else msfem_dolfinx.upscale
    output = arguments.output or Path("results", arguments.config.stem)
    with _progress(arguments) as progress:
        progress.finishes_early = True
        result = solver(arguments.config, output=output, **_options(arguments, progress))
    return _close(arguments, result.summary, f"{result}\nResults are in {output}")


def _offline(arguments: argparse.Namespace) -> int:
    from msfem_dolfinx.output.report import format_store

    output = arguments.output or Path("stores", arguments.config.stem)
    with _progress(arguments) as progress:
        summary = msfem_dolfinx.write_store(
            arguments.config, output, **_options(arguments, progress)
        )
    return _close(arguments, summary, f"{format_store(summary)}\nThe store is in {output}")


def _online(arguments: argparse.Namespace) -> int:
    from msfem_dolfinx.stores.answers import answer_warnings, format_answers

    output = arguments.output or Path("results", arguments.queries.stem)
    with (
        _progress(arguments) as progress,
        msfem_dolfinx.open_store(
            arguments.store, overrides=arguments.overrides, progress=progress
        ) as store,
    ):
        results = store.queries(
            arguments.queries, output=output, fields=arguments.fields, overwrite=arguments.overwrite
        )
    answers = [result.summary for result in results]
    if not arguments.quiet:
        _say(f"\n{format_answers(answers)}\nResults are in {output}")
    _warn(answer_warnings(answers))
    return DONE


def _study(arguments: argparse.Namespace) -> int:
    output = arguments.output or Path("results", arguments.config.stem)
    with _progress(arguments) as progress:
        result = msfem_dolfinx.study(
            arguments.config,
            output=output,
            groups=arguments.groups,
            **_options(arguments, progress),
        )
    if not arguments.quiet:
        _say(f"\n{result}\nResults are in {output}; open report.html")
    _warn(result.warnings)
    return FAILED if result.failed else NOT_CONVERGED if result.not_converged else DONE


def _options(arguments: argparse.Namespace, progress: msfem_dolfinx.Progress) -> dict[str, Any]:
    return {
        "overrides": arguments.overrides,
        "progress": progress,
        "overwrite": arguments.overwrite,
    }


def _progress(arguments: argparse.Namespace) -> AbstractContextManager[msfem_dolfinx.Progress]:
    from msfem_dolfinx.output.console import console_progress

    return console_progress(silent=arguments.quiet or world_rank() != 0)


def _close(arguments: argparse.Namespace, summary: Mapping[str, Any], overview: str) -> int:
    """Print the overview, or under --quiet only the warnings in it, and return the exit status."""
    falls_short = summary.get("converged") is False
    if arguments.quiet:
        _warn(summary.get("warnings") or [])
        missed = "the tolerance was not reached. " * ("history" in summary)
        _warn([f"{missed}{summary.get('limit') or ''}"] * falls_short)
    else:
        _say(f"\n{overview}")
    return NOT_CONVERGED if falls_short else DONE


def _warn(warnings: Sequence[str]) -> None:
    for warning in warnings:
        _say(f"msfem: warning: {warning}".rstrip(), file=sys.stderr)


def _check(arguments: argparse.Namespace) -> int:
    _say("\n".join(msfem_dolfinx.check(arguments.config, overrides=arguments.overrides)))
    return DONE


def _doctor(_: argparse.Namespace) -> int:
    from msfem_dolfinx.cli.doctor import compile_everything, examine
    from msfem_dolfinx.core.parallel import on_root, private
    from msfem_dolfinx.output.console import console_progress

    comm = private(None)
    findings = examine(comm)
    _say("\n".join(map(str, findings)))
    if any(finding.level == "error" for finding in findings):
        return FAILED
    with console_progress(silent=comm.rank != 0) as progress:
        on_root(comm, lambda: compile_everything(progress))
    _say("The cache is complete: nodes that share it need no compiler.")
    return DONE


def _example(arguments: argparse.Namespace) -> int:
    from msfem_dolfinx.config import examples

    if arguments.name is None:
        names = examples.example_names()
        width = max(map(len, names))
        _say("\n".join(f"{name:<{width}}  {examples.example_description(name)}" for name in names))
    elif arguments.path:
        _say(str(examples.example_path(arguments.name)))
    else:
        _say(examples.example_text(arguments.name).rstrip("\n"))
    return DONE


def _say(text: str, file: TextIO | None = None) -> None:
    if world_rank() == 0:
        print(text, file=file, flush=True)
