"""The element equilibration technique, the hypercircle identity and the degree-4 local solves."""

import numpy as np
import pytest
import reference
import variants
from fine_fields import fine_solution
from problems import evaluate, outcome

import msfem_dolfinx as msfem
from msfem_dolfinx.estimate import eet
from msfem_dolfinx.fem.raviart_thomas import flux_layout
from msfem_dolfinx.fem.sampling import rule
from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.offline.cell_fluxes import CellFluxes
from msfem_dolfinx.offline.classical.bases import composed_basis
from msfem_dolfinx.offline.reduce.gram import energy_products

CASES = {
    f"{basis}-{dim}D": variants.config(dim, basis, "eet")
    for dim, bases in {1: ["oversampled"], 2: variants.BASES, 3: ["linear", "oversampled"]}.items()
    for basis in bases
} | {
    "slit": variants.config(2, "oversampled", "eet", variants.SLIT),
    "enriched": variants.config(2, {"kind": "enriched", "modes": 2}, "eet"),
    # Oversampled traces are dependent in these two, and wholly so in the first.
    "uniform": variants.config(2, "oversampled", "eet", coefficient=np.ones((12, 12))),
    "laminate": variants.config(
        2, "oversampled", "eet", coefficient=np.tile(variants.field(1)[:12], (12, 1))
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_tractions_balance_each_element_with_no_repair(case):
    evaluation = evaluate(CASES[case])
    stage, solution = evaluation.stage, evaluation.solution
    equilibrate = eet.ElementEquilibration(stage)
    tractions = equilibrate(solution.coefficients, solution.weights, solution.potential)[:, :, 0]
    outflows = (stage.records.reduced.net[:, 0] * tractions).sum(axis=1)

    closed = [
        at for at, e in enumerate(stage.elements) if not stage.plan.boundary.sides(e, "dirichlet")
    ]
    assert closed
    for at in closed:
        element = stage.elements[at]
        widths = np.diag(element.frame.axes)
        supply = widths.prod() + 0.5 * widths[1:].prod() * ("xmax" in element.side_parts)
        assert outflows[at] == pytest.approx(-supply, rel=1e-10)
    dofs = stage.records.flux.dofs
    assert np.abs(np.bincount(dofs[dofs >= 0], tractions[dofs >= 0])).max() < 1e-13


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "basis"), [(2, "linear"), (2, "oscillatory"), (2, "petrov-galerkin"), (3, "linear")]
)
def test_the_prolongation_condition_holds(dim, basis):
    def works(flux):
        evaluation = evaluate(variants.config(dim, basis, flux))
        reduced, solution = evaluation.stage.records.reduced, evaluation.solution
        gap = (solution.flux - solution.potential).vector
        found = np.einsum("erv,erk->ev", (reduced.test or reduced.basis).modes, gap)
        return np.abs(found[reduced.closed[:, 0] > 0]).max()

    assert works("eet") < 1e-8
    assert works("optimal") > 1e-3


def test_a_vertex_system_gives_the_papers_closed_form():
    rng, count = np.random.default_rng(0), 5
    lengths, demands = rng.uniform(0.5, 2, count), rng.normal(size=count)
    demands -= demands.mean()
    ahead, behind = rng.normal(size=(2, count, 1))  # each element's own work, directed outward
    corners = [
        eet.Corner(
            demands[j, None],
            [(j, lengths[j], ahead[j]), ((j - 1) % count, lengths[j - 1], behind[j])],
        )
        for j in range(count)
    ]
    averaged = (ahead - np.roll(behind, -1))[:, 0] / 2
    particular = np.cumsum(demands) - demands[0]
    expected = particular + np.average(averaged - particular, weights=lengths**-2.0)
    found = np.array(eet.share_out(corners))[:, :, 0]
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-13)
    np.testing.assert_allclose(found[:, 1], -np.roll(expected, 1), atol=1e-13)


def solve_edge(first, second, cutoff):
    """The traction between two triangles, from (points, 3) traces of their test functions."""
    flux, works = np.exp(np.linspace(0, 1, len(first)))[:, None], np.array([[0.3], [1.1], [0]])
    sides = [
        eet.Side(sign * scale * flux, traces, traces.T / len(traces), sign * works)
        for sign, scale, traces in ((1, 1.5, first), (-1, 0.5, second))
    ]
    traction, opposite = eet.face_traction(sides, cutoff)
    np.testing.assert_array_equal(opposite, -traction)
    assert traction.mean() == pytest.approx(works.sum(), rel=1e-14)
    return traction, flux, works


def edge_traces(wiggle, third):
    """Three functions that sum to 1; the last belongs to the vertex off the edge."""
    x = (np.arange(40) + 0.5) / 40
    return np.column_stack([1 - x - wiggle(x) - third(x), x + wiggle(x), third(x)])


def test_continuous_traces_give_the_two_by_two_system():
    traces = edge_traces(np.zeros_like, np.zeros_like)
    traction, flux, works = solve_edge(traces, traces, eet.CONTINUOUS_CUTOFF)
    ends = traces[:, :2]
    alphas = np.linalg.solve(ends.T @ ends / 40, works[:2] - ends.T @ flux / 40)
    np.testing.assert_allclose(traction, flux + ends @ alphas, atol=1e-12)


def test_distinct_traces_meet_all_six_conditions():
    first = edge_traces(lambda x: np.sin(20 * x) / 3, lambda x: np.cos(31 * x) / 3)
    second = edge_traces(lambda x: np.sin(45 * x) / 3, lambda x: np.cos(57 * x) / 3)
    traction, _, works = solve_edge(first, second, eet.BROKEN_CUTOFF)
    for traces in (first, second):
        np.testing.assert_allclose(traces.T @ traction / 40, works, atol=1e-12)


@pytest.mark.parametrize("departure", [0, 1e-9, 1e-5, 1e-2])
def test_dependent_traces_give_a_balanced_traction_of_moderate_size(departure):
    """With no departure, the six conditions contradict each other."""
    first = edge_traces(lambda x: departure * np.sin(20 * x), lambda x: x / 10)
    second = edge_traces(np.zeros_like, lambda x: departure * np.cos(31 * x))
    traction, flux, _ = solve_edge(first, second, eet.BROKEN_CUTOFF)
    assert np.abs(traction).max() < 2 * flux.max()


@pytest.mark.parametrize(("dim", "flux"), [(2, "optimal"), (2, "eet"), (3, "eet")])
def test_the_hypercircle_identity(dim, flux):
    """Across a laminate with f = 1, q = (c - x, 0), and u lies in the reference's space."""
    count = variants.VOXELS[dim]
    layers, centres = variants.field(1)[:count], (np.arange(count) + 0.5) / count
    medium = np.broadcast_to(layers, (count,) * dim)
    sides = {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 0}}
    config = variants.config(dim, "linear", flux, coefficient=medium, boundary=sides)
    evaluation = evaluate(config | {"estimator": {"flux": flux, "modes": 0}})

    flux_square = 0
    for position in range(len(evaluation.stage.elements)):
        problem, _, moments = fine_solution(evaluation, position)
        space, cells = problem.space, problem.space.mesh.cells
        points, weights = rule(cells.cell, space.degree)
        by_cell = flux_layout(space.topology, space.degree).by_cell(moments[:, None])[:, :, 0]
        gap = np.einsum("qam,cm->cqa", space.shapes.fluxes, by_cell) * count ** (dim - 1)
        x = cells.map(points)[:, :, 0]
        gap[:, :, 0] -= np.average(centres, weights=1 / layers) - x
        density = (gap**2).sum(axis=2) / layers[(x * count).astype(int)]
        flux_square += (density @ weights).sum() / count**dim

    exact = reference.solve(reference.uniform([count] * dim), reference.voxels(medium.T), 1, sides)
    error, bound = exact.error(outcome(evaluation)), evaluation.bound.error[0]
    assert flux == "optimal" or flux_square > 1e-2 * bound**2
    assert error**2 + flux_square == pytest.approx(bound**2, rel=1e-9)


@pytest.mark.parametrize("basis", ["linear", "oversampled"])
def test_composed_local_solves_are_the_papers_neumann_problems(basis):
    estimator = {"flux": "eet", "local": "composed", "refine": 2}
    evaluation = evaluate(variants.config(2, basis, estimator=estimator))
    assert evaluation.guarantees[0].level == "none"
    stage, solution = evaluation.stage, evaluation.solution
    at = next(at for at, e in enumerate(stage.elements) if not any(e.side_parts))
    problem, potential, _ = fine_solution(evaluation, at)
    element, space = problem.element, problem.space

    shapes = composed_basis(
        stage.plan, element, stage.plan.basis.default, 4, ResultCache()
    ).shapes()
    modes = CellFluxes(problem).tractions[:, :, :-1]
    tractions = modes @ solution.tractions[at, : modes.shape[2], 0]
    on_boundary = shapes[space.topology.facet_nodes(space.degree, space.topology.boundary)]
    load = np.einsum("fm,fmi->i", tractions, space.shapes.facet_pairing @ on_boundary)
    load += problem.data.work[:, 0] @ shapes
    local = shapes[:, 1:] @ np.linalg.solve(energy_products(space, shapes[:, 1:]).gram, load[1:])
    estimate = np.sqrt(energy_products(space, (local - potential)[:, None]).gram.item())
    assert evaluation.bound.constitutive[at, 0] == pytest.approx(estimate, rel=1e-6)


def test_composed_local_solves_are_accurate_on_a_smooth_medium_but_never_guaranteed():
    config = {"coefficient": "2 + x*y", "source": 1, "coarse": {"cells": 3}, "fine": {"cells": 4}}
    config |= {"basis": {"kind": "linear"}}
    exact, composed = (
        msfem.run(config | {"estimator": {"flux": "eet", "local": local}})
        for local in ("exact", "composed")
    )
    assert composed.error_bound == pytest.approx(exact.error_bound, rel=0.01)
    assert (exact.guarantee, composed.guarantee) == ("quadrature", "none")
    assert "estimator.local" in composed.warnings[0]
