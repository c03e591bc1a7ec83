"""The `msfem` command.

A command is a parser in `_parser` and a function from its arguments to the exit status. Imports
of the numerical code stay inside those functions, so that `--help` needs no DOLFINx.
"""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TextIO

import msfem_dolfinx
from msfem_dolfinx.job import DONE, NOT_CONVERGED, run_job, silent_off_root, world_rank
from msfem_dolfinx.runtime import default_to_one_thread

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
    own, petsc_options = split_petsc_options(sys.argv[1:] if argv is None else argv)
    with silent_off_root():
        arguments = _parser().parse_args(own)
    return run_job(
        lambda: arguments.handler(arguments), petsc_options, needs_dolfinx=arguments.needs_dolfinx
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

    run = add("run", _run, "solve and bound the error; adapt when the config has `adapt`")
    _add_config(run)
    _add_output(run)

    upscale = add("upscale", _upscale, "enclose the effective tensor of the medium")
    _add_config(upscale)
    _add_output(upscale)

    _add_config(add("check", _check, "validate a config; show how it is read and what it costs"))

    example = add("example", _example, "list the bundled configs, or print one")
    example.add_argument("name", nargs="?", metavar="NAME")
    example.add_argument("--path", action="store_true", help="print its path, not its text")
    example.set_defaults(needs_dolfinx=False)
    return parser


def _add_config(command: argparse.ArgumentParser) -> None:
    command.add_argument("config", type=Path, metavar="CONFIG", help="a YAML file")
    command.add_argument(
        "--set",
        dest="overrides",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a dotted key, such as fine.degree=3; may be repeated",
    )


def _add_output(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "-o", "--output", type=Path, metavar="DIR", help="default: results/ and the input's name"
    )
    command.add_argument(
        "--overwrite", action="store_true", help="replace the result of a different config"
    )
    command.add_argument(
        "-q", "--quiet", action="store_true", help="print only warnings and errors"
    )


def _run(arguments: argparse.Namespace) -> int:
    return _solve(msfem_dolfinx.run, arguments)


def _upscale(arguments: argparse.Namespace) -> int:
    return _solve(msfem_dolfinx.upscale, arguments)


def _solve(solver: Callable[..., msfem_dolfinx.Result], arguments: argparse.Namespace) -> int:
    from msfem_dolfinx.output.console import console_progress

    output = arguments.output or Path("results", arguments.config.stem)
    with console_progress(silent=arguments.quiet or world_rank() != 0) as progress:
        result = solver(
            arguments.config,
            output=output,
            overrides=arguments.overrides,
            progress=progress,
            overwrite=arguments.overwrite,
        )
    if arguments.quiet:
        warnings = list(result.warnings)
        if result.converged is False:
            warnings.append(f"the tolerance was not reached. {result.summary.get('limit') or ''}")
        for warning in warnings:
            _say(f"msfem: warning: {warning}".rstrip(), file=sys.stderr)
    else:
        _say(f"\n{result}\nResults are in {output}")
    return NOT_CONVERGED if result.converged is False else DONE


def _check(arguments: argparse.Namespace) -> int:
    _say("\n".join(msfem_dolfinx.check(arguments.config, overrides=arguments.overrides)))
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
