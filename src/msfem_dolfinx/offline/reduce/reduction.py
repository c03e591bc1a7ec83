"""From an element's fine fields to its `Reduced` matrices."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from msfem_dolfinx.fem.backends.native.hybrid import Hybrid
from msfem_dolfinx.fem.potential import PotentialProblem
from msfem_dolfinx.fem.space import LocalSpace, cell_products
from msfem_dolfinx.fem.tensors import cell_matrices
from msfem_dolfinx.offline.cell_fluxes import CellFluxes
from msfem_dolfinx.offline.cell_problem import CellProblem, Fields
from msfem_dolfinx.offline.classical.bases import LocalBasis
from msfem_dolfinx.offline.classical.equilibration import face_moments
from msfem_dolfinx.offline.data.bounds import bound_data
from msfem_dolfinx.offline.reduce import green
from msfem_dolfinx.offline.reduce.gram import (
    Products,
    energy_products,
    factorise,
    joint_products,
    layer_excess,
)
from msfem_dolfinx.offline.reduce.records import Family, Quadratic, Reduced
from msfem_dolfinx.offline.reduce.void import void_element, void_form


def reduce_element(
    problem: CellProblem,
    composed: LocalBasis | None,
    trials: LocalBasis | None,
    split: bool,
    eet: bool,
    rounding_budget: float,
) -> Reduced:
    """The last three are those of the plan's `Estimator` and `Numerics`."""
    if not problem.medium.conducting.count:
        return void_element(problem, split)
    potentials, fluxes = _potentials(problem, composed, trials), CellFluxes(problem)
    fast = problem.solver == "native" and green.is_accurate(problem.space, rounding_budget)
    products, gap_products = (_by_green if fast else _by_cells)(fluxes, list(potentials.values()))
    spans, dropped, start = {}, [], 0
    for name, fields in potentials.items():
        dropped += [start + at for at in _pivot(fields.constant)]
        spans[name] = slice(start, start := start + fields.columns.shape[1])
    factor, noise = factorise(products.without(dropped))

    def family(span: slice, constant: np.ndarray, work: np.ndarray) -> Family:
        form = _split(factor[:, span], noise[span], constant)
        works = np.hsplit(work, [len(constant)])
        return Family(
            form.modes, form.loads, works[0], works[1], form.noise, form.load_noise, constant
        )

    data, flux_work = bound_data(problem, fluxes)
    if (layer := problem.space.robin) is not None and layer.excess:
        columns = np.hstack([fields.columns for fields in potentials.values()])
        drops = layer.drops(layer.degree, columns, problem.ambient(*potentials.values()))
        excess = layer_excess(layer, drops, factor[:, :start], noise[:start] > 0)
        data = replace(data, excess=np.array(max(float(data.excess), excess)))
    net, supply = np.hsplit(fluxes.outflow, [fluxes.count])
    families: dict[str, Any] = {
        name: family(spans[name], fields.constant, _work(problem.data.work, fields.columns))
        for name, fields in potentials.items()
    }
    return Reduced(
        flux=family(slice(start, None), np.zeros_like(net[0]), flux_work),
        net=net,
        supply=supply,
        closed=fluxes.closed.astype(float),
        porous=np.array(float(bool(problem.openings) or not problem.medium.conducting.is_full)),
        data=data,
        margin=_margin(problem.space, problem.solution),
        gap=_gap(gap_products(), problem.enriched.constant) if split else None,
        moments=face_moments(problem) if eet else None,
        **families,
    )


def _potentials(
    problem: CellProblem, composed: LocalBasis | None, trials: LocalBasis | None
) -> dict[str, Fields]:
    """By their names in `Reduced`."""
    potentials = {"enriched": problem.enriched}
    if problem.classical is not None:
        potentials |= {"basis": problem.basis, "traces": problem.traces}
        if problem.classical.petrov_galerkin:
            potentials["test"] = problem.test
    for name, given, share_of_one in (("composed", composed, 1.0), ("trials", trials, 0.0)):
        if given is not None:
            shapes = given.shapes()
            columns = np.hstack([shapes, np.zeros_like(problem.enriched.loads)])
            potentials[name] = Fields(columns, np.full(shapes.shape[1], share_of_one))
    return potentials


type _Ways = tuple[Products, Callable[[], Products]]
"""The joint products, and a way to those of the enriched fields with unconstrained fluxes."""


def _by_cells(fluxes: CellFluxes, potentials: list[Fields]) -> _Ways:
    problem = fluxes.problem
    space, columns = problem.space, np.hstack([fields.columns for fields in potentials])
    enriched, neumann = problem.enriched, problem.data.tractions

    def with_unconstrained_fluxes() -> Products:
        nearest = fluxes.unconstrained()
        return joint_products(space, enriched.columns, nearest, problem.ambient(enriched), neumann)

    ambient = problem.ambient(*potentials)
    products = joint_products(space, columns, fluxes.columns, ambient, neumann)
    return products, with_unconstrained_fluxes


def _by_green(fluxes: CellFluxes, potentials: list[Fields]) -> _Ways:
    problem = fluxes.problem
    space, data, enriched = problem.space, problem.data, problem.enriched
    columns = enriched.columns
    known = harmonic = green.potential_products(problem.potential_problem, columns, data.work)
    if len(potentials) > 1:
        columns = np.hstack([fields.columns for fields in potentials])
        known = energy_products(space, columns)
    divergence = -data.source_moments

    def with_unconstrained_fluxes() -> Products:
        hybrid = Hybrid(space, problem.held_facets)
        tractions = np.pad(data.tractions, ((0, 0), (0, 0), (len(enriched.constant), 0)))
        return green.joint_products(
            hybrid, enriched.columns, harmonic, tractions, divergence, enriched.columns
        )

    hybrid = Hybrid(space, problem.dirichlet_facets)
    tractions, given = fluxes.tractions, problem.dirichlet[1]
    return green.joint_products(
        hybrid, columns, known, tractions, divergence, given
    ), with_unconstrained_fluxes


def _work(loads: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Most elements of a sample that is driven from its sides bear no load."""
    return loads.T @ columns if loads.any() else np.zeros((loads.shape[1], columns.shape[1]))


def _pivot(constant: np.ndarray) -> list[int]:
    """The first vertex function, if any. It is left out, and restored as 1 minus the others."""
    return np.flatnonzero(constant)[:1].tolist()


def _split(
    factor: np.ndarray, noise: np.ndarray, constant: np.ndarray, excess: float = 0.0
) -> Quadratic:
    """A constant potential then has exactly no energy, however large it is."""
    count = len(constant)
    modes, loads = np.hsplit(factor.copy(), [count])
    modes[:, _pivot(constant)] = 0
    modes[:, _pivot(constant)] = -(modes @ constant)[:, None]
    return Quadratic(modes, loads, noise[:count], noise[count:], np.array(excess))


def bubble_energy(problem: CellProblem) -> Quadratic:
    """`Reduced.bubbles`, which can be added without reducing the element again.

    For each field u, b has one degree more, vanishes on the held sides, and solves
    B(b, w) = F(w) - B(u, w). The form is 2 (F(b) - B(u, b)) - B(b, b). That is the energy of b if
    the solve is exact and less if it is not, so the solve's rounding cannot count as error.
    """
    if not problem.medium.conducting.count:
        return void_form(problem)
    element, fields = problem.element, problem.enriched
    cell, degree = element.cell, element.degree + 1
    space = problem.space_of(degree)
    raising = cell.shape_values(element.degree, cell.nodes(degree))[1:, 1:]
    slopes = raising @ problem.space.differences(fields.columns)
    stiffness = space.stiffness[:, 1:, 1:]
    pulls = stiffness @ slopes
    work = np.pad(problem.data.work_on(space), ((0, 0), (len(fields.constant), 0)))
    sizes = np.einsum("cii,cik,cik->k", stiffness, slopes, slopes)
    if (layer := space.robin) is not None:  # what flows in through the layer acts as a load
        drops = layer.drops(element.degree, fields.columns, problem.ambient(fields))
        work += layer.loads(degree, drops)
        sizes += np.einsum("cii,cik,cik->k", layer.conductance, drops, drops)
    residuals = work - space.sum_reactions(pulls)
    solver = PotentialProblem(space, problem.held_facets)
    bubbles = solver.solve(np.zeros_like(residuals), residuals)
    energy = energy_products(space, bubbles)
    gain = bubbles.T @ work - cell_products(space.differences(bubbles), pulls)
    factor, noise = _root(gain + gain.T - energy.gram, energy.sizes + sizes)
    return _split(factor, noise, fields.constant, space.coefficient.excess)


def _margin(space: LocalSpace, fields: Fields) -> Quadratic:
    coefficient, noise = space.coefficient, np.zeros(fields.columns.shape[1])
    factor, loose = noise[None], np.flatnonzero(coefficient.loose)
    if coefficient.margins is not None and len(loose):
        margins = coefficient.margins[loose, :, 0]
        matrices = cell_matrices("energy", space.shapes, space.mesh.cells[loose], margins)
        slopes = space.differences(fields.columns)[loose]
        gram = cell_products(slopes, matrices[:, 1:, 1:] @ slopes)
        factor, noise = _root(gram, np.abs(np.diag(gram)))
    return _split(factor, noise, fields.constant)


def _gap(products: Products, constant: np.ndarray) -> Quadratic:
    identity = np.eye(len(products.sizes) // 2)
    difference = np.vstack([identity, -identity])
    terms = np.abs(np.diag(products.gram)) @ np.abs(difference)
    return _split(*_root(difference.T @ products.gram @ difference, terms), constant)


def _root(gram: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R and d with gram <= R^T R <= gram + diag(d), where rounding has made `gram` indefinite.

    `sizes` are those of the terms in the diagonal, which itself may have cancelled to nothing.
    Each column is scaled by its own size alone, since columns differ in their units.
    """
    scales = np.sqrt(sizes)
    inverses = np.divide(1, scales, out=np.zeros_like(scales), where=scales > 0)
    values, vectors = np.linalg.eigh(inverses[:, None] * gram * inverses)
    factor = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * scales
    return factor, max(-values[0], 0) * sizes
