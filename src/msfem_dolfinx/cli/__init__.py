"""The `msfem` command: its parser, and the MPI job around it."""

from msfem_dolfinx.cli.commands import main

__all__ = ["main"]
