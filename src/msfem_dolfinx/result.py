"""What the Python API returns."""

from __future__ import annotations

import os
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

import dolfinx

from msfem_dolfinx.core.parallel import together
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.core.runtime import one_thread
from msfem_dolfinx.output.folder import OutputError, claim_folder
from msfem_dolfinx.output.function import FineFunctions
from msfem_dolfinx.output.inputs import input_files
from msfem_dolfinx.output.point_values import evaluate, voxel_means
from msfem_dolfinx.output.raster import Raster
from msfem_dolfinx.output.report import format_summary, headline
from msfem_dolfinx.output.results import result_files, write_outcome
from msfem_dolfinx.results.outcome import Outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """A certified answer. Its numbers are equal on all ranks; `print` it for an overview.

    No fine field is kept by a run. The methods that need one solve its local problems again.
    """

    def __init__(self, outcome: Outcome, command: str) -> None:
        self._outcome = outcome
        self._summary = outcome.summary
        self._command = command

    @property
    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        return self._summary

    @property
    def energy_norm(self) -> float | None:
        """The (broken) energy norm of the solution.

        Like the four below, it is None where the Dirichlet data jump, and the energy is infinite.
        """
        return self.summary["energy_norm"]

    @property
    def potential_energy(self) -> float | None:
        """B(u_H, u_H) / 2 - F(u_H)."""
        return self.summary["potential_energy"]

    @property
    def error_bound(self) -> float | None:
        """An upper bound on the error in the energy norm, as far as `guarantee` says."""
        return self.summary["error_bound"]

    @property
    def relative_error_bound(self) -> float | None:
        """`error_bound` over `energy_norm`."""
        return self.summary["relative_error_bound"]

    @property
    def error_lower_bound(self) -> float | None:
        """A lower bound on the same error, where one was computed."""
        return self.summary.get("error_lower_bound")

    @property
    def guarantee(self) -> str:
        """Whether the bounds hold: "strict" and "quadrature" do, "sampled" and "none" may not."""
        return self.summary["guarantee"]

    @property
    def converged(self) -> bool | None:
        """Whether the tolerance was reached; None if none was set."""
        return self.summary.get("converged")

    @property
    def history(self) -> list[dict[str, Any]]:
        """One entry per iteration of an adaptive run."""
        return self.summary.get("history") or []

    @property
    def quantities(self) -> dict[str, dict[str, float]]:
        """The "value", "lower" and "upper" of each quantity, by name."""
        return self.summary.get("quantities") or {}

    @property
    def effective(self) -> dict[str, dict[str, float]]:
        """The "lower" and "upper" of each entry of the effective tensor, such as "xx"."""
        return self.summary.get("effective") or {}

    @property
    def warnings(self) -> list[str]:
        return self.summary.get("warnings") or []

    def evaluate(self, points: ArrayLike) -> np.ndarray:
        """The solution at (n, d) points: n values, NaN outside the domain and in voids. Collective.

        Each rank gets the values at the points that it gives, wherever they lie.
        """
        with one_thread():
            return evaluate(self._outcome, points)

    def to_array(self) -> np.ndarray:
        """The solution's mean over each voxel, shaped like the medium; NaN in voids. Collective."""
        with one_thread():
            return voxel_means(self._outcome)

    def function(self) -> dolfinx.fem.Function:
        """The solution, in discontinuous Lagrange elements on the fine cells. Collective.

        Elements share no vertices in its mesh, so integrate over cells, not over facets.
        """
        with one_thread():
            return self._functions.solution()

    def flux_function(self) -> dolfinx.fem.Function:
        """The equilibrated flux, on the mesh of `function`. Collective.

        It approximates A grad u: a Darcy or heat flux is its negative.
        """
        with one_thread():
            return self._functions.flux()

    @cached_property
    def _functions(self) -> FineFunctions:
        return FineFunctions(self._outcome)

    def plot(self) -> Figure:
        """The coefficient, solution, flux and local error, as in `overview.png`. Collective."""
        from msfem_dolfinx.output.figures import draw

        outcome = self._outcome
        with one_thread(), together(outcome.comm):
            raster = Raster(outcome)
            for field in raster.fields():
                raster.add_element(field)
        return draw("overview", raster.gather(), self.summary)

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the summary, fields and pictures, as the command does. Collective."""
        config = self.summary["config"]
        claim = claim_folder(
            folder,
            self._outcome.comm,
            command=self._command,
            config=config,
            files=result_files(self._command, config),
            inputs=self._inputs(),
            overwrite=overwrite,
        )
        with claim as claimed, one_thread():
            try:
                write_outcome(self._outcome, claimed, Progress())
            except OutputError as error:
                error.carry(self, str(self))
                raise

    def _inputs(self) -> Iterable[Path]:
        return input_files(self.summary["config"])

    def __str__(self) -> str:
        return format_summary(self.summary)

    def __repr__(self) -> str:
        return f"<Result: {headline(self.summary)}>"
