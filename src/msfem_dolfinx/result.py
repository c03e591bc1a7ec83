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

from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.core.parallel import together
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.core.runtime import one_thread
from msfem_dolfinx.online.explicit import LinearSystem
from msfem_dolfinx.output import voxel_arrays
from msfem_dolfinx.output.folder import OutputError, claim_folder
from msfem_dolfinx.output.function import FineFunctions, Space, indicators
from msfem_dolfinx.output.inputs import input_files
from msfem_dolfinx.output.point_values import evaluate
from msfem_dolfinx.output.raster import Raster
from msfem_dolfinx.output.report import format_summary, lead
from msfem_dolfinx.output.results import result_files, write_outcome
from msfem_dolfinx.output.tagged_mesh import TaggedMesh
from msfem_dolfinx.results.outcome import Basis, Outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """A certified answer. Its numbers are equal on all ranks; `print` it for an overview.

    No fine field is kept by a run. The methods that need one solve its local problems again.

    >>> result = msfem.run({"coefficient": 1, "source": 1, "coarse": {"cells": 2}})
    >>> round(result.energy_norm, 3), result.relative_error_bound < 0.01, result.guarantee
    (0.187, True, 'strict')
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

        Each rank gets the values at the points that it gives, wherever they lie. DOLFINx's (n, 3)
        points will do in any dimension.

        >>> result = msfem.run({"coefficient": 1, "source": 1, "coarse": {"cells": 2}})
        >>> result.evaluate([[0.5, 0.5], [2, 0]]).round(3)
        array([0.074,   nan])
        """
        with one_thread():
            return evaluate(self._outcome, points)

    def to_array(self) -> np.ndarray:
        """The solution's mean over each voxel, shaped like the medium; NaN in voids. Collective.

        >>> ends = {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 4}}
        >>> msfem.run({"coefficient": np.ones((2, 4)), "boundary": ends}).to_array()[0].round(6)
        array([0.5, 1.5, 2.5, 3.5])
        """
        with one_thread():
            return voxel_arrays.solution_means(self._outcome)

    def flux_array(self) -> np.ndarray:
        """The flux's mean over each voxel, with a last axis for x, y and z. Collective.

        >>> ends = {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 4}}
        >>> flux = msfem.run({"coefficient": np.full((2, 4), 3.0), "boundary": ends}).flux_array()
        >>> flux.shape, round(float(flux[..., 0].mean()), 6)
        ((2, 4, 2), 3.0)
        """
        with one_thread():
            return voxel_arrays.flux_means(self._outcome)

    def face_fluxes(self) -> list[np.ndarray]:
        """For x, y and z, the flux along that axis, integrated over each voxel face. Collective.

        The arrays are laid out as `to_array`, with one more entry along their own axis. What
        leaves a voxel and the integral of its source add up to zero. The faces of voids carry
        nothing. A slit that gives off flux has two values on a face, and is refused.

        >>> result = msfem.run({"coefficient": np.ones((2, 4)), "source": 3})
        >>> along_x, along_y = result.face_fluxes()
        >>> np.allclose(np.diff(along_x, axis=1) + np.diff(along_y, axis=0), -3)
        True
        """
        with one_thread():
            return voxel_arrays.face_fluxes(self._outcome)

    def function(self, space: Space = None, *, connected: bool = True) -> dolfinx.fem.Function:
        """The solution, in Lagrange elements on `fine_mesh`, or interpolated. Collective.

        On `fine_mesh` it is exact, and its space is continuous if it is. Where it jumps, each cell
        of your space takes the values from its own side.

        Args:
            space: A scalar space on any mesh within the domain, on any ranks, in the coordinates
                after `domain.scale`. Voids get NaN.
            connected: If false, elements keep their own fine grids and share no vertices. That
                can save memory after adaptivity, but then only integrals over cells are right.

        >>> result = msfem.run({"coefficient": 1, "source": 1, "coarse": {"cells": 2}})
        >>> round(dolfinx.fem.assemble_scalar(dolfinx.fem.form(result.function() * ufl.dx)), 3)
        0.035
        >>> mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> u = result.function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
        >>> round(float(u.x.array.max()), 3)
        0.074
        """
        with one_thread():
            return self._functions.solution(space, connected)

    def flux_function(self, space: Space = None, *, connected: bool = True) -> dolfinx.fem.Function:
        """The equilibrated flux, on the mesh of `function`, or interpolated. Collective.

        It approximates A grad u: a Darcy or heat flux is its negative. It is zero in voids, and in
        a Raviart-Thomas space on the fine grid it keeps its balance. So it does on a mesh whose
        cells the fine grid all cuts alike, such as `domain.mesh` without grading or adaptivity.

        >>> result = msfem.run({"coefficient": 1, "source": 3, "coarse": {"cells": 2}})
        >>> space = dolfinx.fem.functionspace(result.fine_mesh().mesh, ("RTCF", 1))
        >>> imbalance = (ufl.div(result.flux_function(space)) + 3) ** 2 * ufl.dx
        >>> round(dolfinx.fem.assemble_scalar(dolfinx.fem.form(imbalance)), 12)
        0.0
        """
        with one_thread():
            return self._functions.flux(space, connected)

    def fine_mesh(self) -> TaggedMesh:
        """The mesh of `function`, with tags and measures for its parts and regions. Collective.

        It is connected and has ghost cells, so `dx`, `ds` and `dS` are all right. The lips of a
        slit, periodic sides and the untagged walls of voids are boundary. Where the elements' grids
        differ it is their common refinement, and the call is refused if that cannot fit in memory.

        >>> result = msfem.run({"coefficient": 1, "source": 1, "coarse": {"cells": 2}})
        >>> outflow = -result.flux_function()[0] * result.fine_mesh().ds("xmax")
        >>> round(dolfinx.fem.assemble_scalar(dolfinx.fem.form(outflow)), 3)
        0.25
        """
        with one_thread():
            return self._functions.mesh

    def coarse_system(self) -> LinearSystem:
        """The primal problem's PETSc `matrix`, `rhs` and `solution`, as new objects. Collective.

        `function()` is `data_response()` plus the sum of `solution[i] * basis_function(i)`.
        Without Dirichlet or Robin parts, one vertex is no unknown. With voids the matrix may be
        singular, but is consistent. For `upscale` the system is that of the first direction. The
        voxel method has none, and refuses this call, `basis_function` and `data_response`.

        >>> result = msfem.run({"coefficient": 1, "source": 1, "coarse": {"cells": 2}})
        >>> matrix, rhs, solution = result.coarse_system()
        >>> dense = matrix.convert("dense").getDenseArray()
        >>> np.allclose(np.linalg.solve(dense, rhs.array), solution.array)
        True
        """
        with one_thread():
            return self._basis("coarse_system").system().assemble()

    def basis_function(self, i: int) -> dolfinx.fem.Function:
        """The multiscale function of unknown `i` of `coarse_system`. Collective.

        >>> result = msfem.run({"coefficient": 1, "source": 1, "coarse": {"cells": 2}})
        >>> phi = result.basis_function(0)
        >>> energy = dolfinx.fem.assemble_scalar(dolfinx.fem.form(ufl.grad(phi) ** 2 * ufl.dx))
        >>> bool(np.isclose(energy, result.coarse_system().matrix.getValue(0, 0)))
        True
        """
        basis = self._basis("basis_function")
        with one_thread():
            return self._functions.basis_function(basis, i)

    def data_response(self) -> dolfinx.fem.Function:
        """What the source and the boundary data add to the sum of the basis functions. Collective.

        >>> result = msfem.run({"coefficient": 1, "source": 1, "coarse": {"cells": 2}})
        >>> u = result.data_response()
        >>> for i, value in enumerate(result.coarse_system().solution.array):
        ...     u.x.array[:] += value * result.basis_function(i).x.array
        >>> np.allclose(u.x.array, result.function().x.array)
        True
        """
        basis = self._basis("data_response")
        with one_thread():
            return self._functions.data_response(basis)

    def indicators(self, space: Space = None) -> dolfinx.fem.Function:
        """Each element's share of the bound, to be summed in squares. Collective.

        On voxels it is of the bound before sharpening, and the voxel method's elements are blocks.

        Args:
            space: To interpolate into. Without it the function is DG0, on the elements or on the
                cells of each group, which all have its share. That mesh is not fit for `ds`.

        >>> result = msfem.run({"coefficient": 1, "source": 1, "coarse": {"cells": 2}})
        >>> (result.indicators().x.array / result.error_bound).round(2)
        array([0.5, 0.5, 0.5, 0.5])
        """
        with one_thread():
            return indicators(self._outcome, space)

    def _basis(self, call: str) -> Basis:
        if (basis := self._outcome.basis) is not None:
            return basis
        if self.summary.get("method") == "voxels":
            raise InputError(
                f"{call}: the method `voxels` has no multiscale basis; set `method: multiscale`"
            )
        raise InputError(f"{call}: no path crosses the sample, so nothing was solved")

    @cached_property
    def _functions(self) -> FineFunctions:
        return FineFunctions(self._outcome)

    def plot(self) -> Figure:
        """The coefficient, solution, flux and local error, as in `overview.png`. Collective.

        >>> msfem.run({"coefficient": 1, "coarse": {"cells": 2}}).plot().savefig("overview.png")
        """
        from msfem_dolfinx.output.figures import draw

        outcome = self._outcome
        with one_thread(), together(outcome.comm):
            raster = Raster(outcome)
            for field in raster.fields():
                raster.add_element(field)
        return draw("overview", raster.gather(), self.summary)

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the summary, fields and pictures, as the command does. Collective.

        >>> config = {"coefficient": 1, "coarse": {"cells": 2}, "output": {"pictures": False}}
        >>> msfem.run(config).write("square")
        >>> Path("square/solution.xdmf").exists()
        True
        """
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
        return f"<Result: {lead(self.summary)}>"
