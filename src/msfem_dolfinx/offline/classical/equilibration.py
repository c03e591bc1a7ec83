"""The offline part of the paper's element equilibration technique.

Its tractions combine normal fluxes of the solution's fields with traces of the test functions.
The traction modes of a face are a basis of those, from both sides, so the fluxes that the
element solves for them are the paper's theta and mu; those of the loads are its rho.
"""

from __future__ import annotations

import numpy as np

from msfem_dolfinx.fem.raviart_thomas import flux_layout
from msfem_dolfinx.mesh.transfer import traction_transfer
from msfem_dolfinx.offline.cache.results import UNNAMED
from msfem_dolfinx.offline.cell_problem import CellProblem
from msfem_dolfinx.offline.modes.proposals import Required
from msfem_dolfinx.offline.modes.window import Samples
from msfem_dolfinx.offline.reduce.gram import energy_products
from msfem_dolfinx.offline.reduce.records import FaceMoments


def side_candidates(problem: CellProblem) -> Required[int]:
    """On each side, the moments of all that a traction may combine, scaled to like sizes."""
    candidates, least = {}, _flux_sizes(problem)
    for side in range(problem.element.cell.side_count):
        fluxes, traces, areas = _on_side(problem, side)
        columns = np.hstack([fluxes, traces * areas[:, None]])
        weights = 1 / areas
        sizes = np.sqrt(weights @ columns**2)
        # A field with no flux through this side leaves rounding errors, which are no direction.
        sizes[: fluxes.shape[1]] = np.maximum(sizes[: fluxes.shape[1]], least)
        sizes[fluxes.shape[1] :] = np.sqrt(areas.sum())
        candidates[side] = Samples(
            columns / np.maximum(sizes, 1e-280) * np.sqrt(weights.sum()), weights
        )
    return Required(UNNAMED, candidates)


def face_moments(problem: CellProblem) -> FaceMoments:
    element, count = problem.element, len(problem.solution.constant)
    sides = [_on_side(problem, side) for side in range(element.cell.side_count)]
    own, traces, pairing = [], [], []
    for face, modes in zip(problem.faces, problem.tractions, strict=True):
        fluxes, tests, areas = sides[face.side]
        prolonged = traction_transfer(element, face)[0] @ modes.values
        root = np.sqrt(areas)[:, None]
        fit = np.linalg.pinv(prolonged / root)
        own.append(fit @ (fluxes / root))
        traces.append(fit @ (tests * root))
        pairing.append(tests.T @ prolonged)
    vertices = sides[0][1].shape[1]
    flux = np.vstack([np.zeros((0, sides[0][0].shape[1])), *own])
    by_side = np.array([tests.T @ fluxes for fluxes, tests, _ in sides])
    return FaceMoments(
        flux[:, :count],
        flux[:, count:],
        np.vstack([np.zeros((0, vertices)), *traces]),
        np.hstack([np.zeros((vertices, 0)), *pairing]),
        by_side[:, :, :count],
        by_side[:, :, count:],
    )


def _on_side(problem: CellProblem, side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Moments of the solution's normal fluxes, coefficients of the test functions, and areas."""
    space, tables = problem.space, problem.space.shapes
    facets = problem.element.grid.side_facets(side)
    cells, local = space.topology.facet_cells(facets)
    # A grad u is no Raviart-Thomas field; take the nearest one in each cell.
    potentials = problem.solution.columns[space.dofmap[cells]]
    nearest = np.linalg.solve(space.flux_mass[cells], tables.pairing @ potentials)
    dofs = flux_layout(space.topology, space.degree).facet_dofs(local)
    fluxes = nearest[np.arange(len(cells))[:, None], dofs]
    vertex_functions = problem.test.modes[:, problem.test.constant > 0]
    tests = (
        tables.facet_pairing @ vertex_functions[space.topology.facet_nodes(space.degree, facets)]
    )
    areas = np.repeat(space.mesh.facets(facets).measures, tables.facet_dofs)
    return fluxes.reshape(dofs.size, -1), tests.reshape(dofs.size, -1), areas


def _flux_sizes(problem: CellProblem) -> np.ndarray:
    """The norm on a side that each field's flux would have if it were spread evenly."""
    energies = np.diag(energy_products(problem.space, problem.solution.columns).gram)
    return np.sqrt(np.abs(energies) * problem.space.coefficient.means.min() / problem.element.size)
