"""From an element's fine fields to its `Reduced` matrices."""

from __future__ import annotations

import numpy as np

from msfem_dolfinx.mesh.transfer import interpolation
from msfem_dolfinx.offline.bases import LocalBasis
from msfem_dolfinx.offline.coefficient import sample_coefficient
from msfem_dolfinx.offline.data_bounds import bound_data
from msfem_dolfinx.offline.data_terms import DataTerms
from msfem_dolfinx.offline.equilibration import face_moments
from msfem_dolfinx.offline.gram import factorise, joint_gram
from msfem_dolfinx.offline.local import Fields, LocalProblem
from msfem_dolfinx.offline.potential import PotentialProblem
from msfem_dolfinx.offline.records import Family, Quadratic, Reduced
from msfem_dolfinx.offline.space import LocalSpace


def reduce_element(problem: LocalProblem, composed: LocalBasis | None = None) -> Reduced:
    plan = problem.plan
    potentials = {"enriched": problem.enriched}
    if plan.basis is not None:
        potentials |= {"basis": problem.basis, "traces": problem.traces}
        if plan.basis.petrov_galerkin:
            potentials["test"] = problem.test
    if composed is not None:
        shapes = composed.shapes()
        unloaded = np.zeros_like(problem.enriched.loads)
        potentials["composed"] = Fields(shapes, unloaded, np.ones(shapes.shape[1]))

    columns = np.hstack([_without_constant(fields) for fields in potentials.values()])
    factor, noise = factorise(*joint_gram(problem.space, columns, problem.flux.columns))
    data, flux_work = bound_data(problem)
    families, at = {}, 0
    for name, fields in (potentials | {"flux": problem.flux}).items():
        count = len(fields.constant)
        own = slice(at, at := at + count + len(problem.loads))
        work = flux_work if name == "flux" else problem.data.work.T @ fields.columns
        form = _split(factor[:, own], fields)
        families[name] = Family(
            form.modes,
            form.loads,
            *np.hsplit(work, [count]),
            *np.split(noise[own], [count]),
            fields.constant,
        )
    net, supply = np.split(problem.outflow, [len(problem.flux.constant)])
    return Reduced(
        net=net,
        supply=supply,
        closed=np.array(float(problem.closed)),
        data=data,
        probe=_probe(problem) if plan.probe else None,
        gap=_gap(problem) if plan.split else None,
        moments=face_moments(problem) if plan.eet else None,
        **families,
    )


def _without_constant(fields: Fields) -> np.ndarray:
    """Drop the first vertex function. `_split` restores it as 1 minus the others."""
    columns = fields.columns
    columns[:, np.flatnonzero(fields.constant)[:1]] = 0
    return columns


def _split(factor: np.ndarray, fields: Fields) -> Quadratic:
    """A constant potential then has exactly no energy, however large it is."""
    modes, loads = np.hsplit(factor.copy(), [len(fields.constant)])
    modes[:, np.flatnonzero(fields.constant)[:1]] = -(modes @ fields.constant)[:, None]
    return Quadratic(modes, loads)


def _probe(problem: LocalProblem) -> Quadratic:
    plan, element, fields = problem.plan, problem.element, problem.enriched
    mesh, degree = problem.space.mesh, element.degree + 1
    space = LocalSpace(mesh, sample_coefficient(plan.medium, mesh.cells, degree))
    data = DataTerms(space, element, plan.sides(element, "neumann"), problem.loads)
    raised = interpolation(element.grid, element.degree, element.grid, degree) @ _without_constant(
        fields
    )
    work = np.hstack([np.zeros((space.node_count, len(fields.constant))), data.work])
    better = PotentialProblem(space, problem.facets(plan.held_sides(element))).solve(raised, work)
    return _split(_root(space.energy_gram(better - raised)), fields)


def _gap(problem: LocalProblem) -> Quadratic:
    fields, fluxes = problem.enriched, problem.free_fluxes()
    fluxes[:, np.flatnonzero(fields.constant)[:1]] = 0
    gram = joint_gram(problem.space, _without_constant(fields), fluxes)[0]
    difference = np.vstack([np.eye(fluxes.shape[1]), -np.eye(fluxes.shape[1])])
    return _split(_root(difference.T @ gram @ difference), fields)


def _root(gram: np.ndarray) -> np.ndarray:
    """R with R^T R = gram, leaving out what rounding made negative."""
    scales = np.sqrt(np.maximum(np.abs(np.diag(gram)), 1e-280))
    values, vectors = np.linalg.eigh(gram / np.outer(scales, scales))
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * scales
