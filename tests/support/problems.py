"""Seeded problems, written once as a config and once for the reference solver."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations_with_replacement

import numpy as np
import reference
from mpi4py import MPI

from msfem_dolfinx.adapt.driver import Job
from msfem_dolfinx.config import load_config
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.results.summary import MethodChoice, create_summary, evaluation_answer
from msfem_dolfinx.workflows.fine_fields import create_outcome
from msfem_dolfinx.workflows.setup import create_problem

AXES = "xyz"
SEEDS = [(dim, seed) for dim, n in {1: 24, 2: 14, 3: 4}.items() for seed in range(n)]


def evaluate(config, change=None, comm=MPI.COMM_SELF, **plan_fields):
    """Solve a config once. `change` may return another mesh for the plan's own."""
    if "rounding_budget" in plan_fields:  # only the native solver spends one
        plan_fields["solver"] = "native"
    config = load_config(config)
    problem = create_problem(config, comm)
    plan = problem.plan.changed(**plan_fields)
    if change is not None:
        plan = replace(plan, mesh=change(plan.mesh))
    job = Job(config, comm, Progress())
    return job.solve(plan, problem.loads, problem.estimate_goal, None).solution


def outcome(evaluation):
    answer = evaluation_answer(evaluation, evaluation.guarantees[0])
    medium, findings = evaluation.stage.plan.medium, evaluation.goal.findings
    summary = create_summary(MethodChoice("multiscale"), answer, medium, findings, {})
    return create_outcome(evaluation, summary)


def voxel_medium(values, nodes=None):
    """The config's keys for `values[i, j, ...]` in x, y, z order, as in `reference.voxels`."""
    nodes = reference.uniform(values.shape) if nodes is None else nodes
    return {
        "coefficient": {
            "array": values,
            "order": AXES[: len(nodes)],
            "spacing": [np.diff(x).tolist() for x in nodes],
        },
        "domain": {"box": [[float(x[end]) for x in nodes] for end in (0, -1)]},
    }


def log_normal(shape, deviation=1.5, seed=0):
    return np.exp(deviation * np.random.default_rng(seed).normal(size=shape))


@dataclass(frozen=True)
class Polynomial:
    """A sum of terms (factor, axes) in the coordinates over `length`."""

    terms: tuple
    length: float

    @classmethod
    def random(cls, rng, dim, degree, size, length, offset=0.0):
        products = [
            axes for n in range(degree + 1) for axes in combinations_with_replacement(range(dim), n)
        ]
        return cls(((offset, ()), *((size * rng.normal(), axes) for axes in products)), length)

    def __call__(self, x):
        return sum(c * np.prod(x[list(axes)] / self.length, axis=0) for c, axes in self.terms)

    def __str__(self):
        return " + ".join(
            f"({c!r})" + "".join(f"*({AXES[axis]}/{self.length!r})" for axis in axes)
            for c, axes in self.terms
        )


@dataclass(frozen=True, eq=False)
class RandomProblem:
    """Voxels and polynomial data, on which the reference's integrals and own bound are exact."""

    values: np.ndarray
    nodes: list
    source: Polynomial
    boundary: dict
    method: dict
    mean_box: list

    @property
    def config(self):
        boundary = {
            part: {kind: str(datum) for kind, datum in condition.items()}
            for part, condition in self.boundary.items()
        }
        quantities = {"mean": {"mean": self.mean_box}} | {part: {"flux": part} for part in boundary}
        data = {"source": str(self.source), "boundary": boundary, "quantities": quantities}
        return voxel_medium(self.values, self.nodes) | data | self.method

    @cached_property
    def exact(self):
        nodes = reference.split(self.nodes, {1: 16, 2: 8, 3: 2}[len(self.nodes)])
        coefficient = reference.voxels(self.values, self.nodes)
        return reference.solve(nodes, coefficient, self.source, self.boundary)


def random_problem(seed, dim, contrast=1e6):
    """The dimension is given; the medium, units, data, boundary kinds and method are drawn."""
    rng = np.random.default_rng([seed, dim])

    def pick(*options):
        return options[rng.integers(len(options))]

    length, conductivity, pressure, offset = pick(
        (1.0, 1.0, 1.0, 0.0), (1e3, 1e-15, 1e3, 1e7), (1e-6, 400.0, 1.0, 300.0)
    )
    counts = rng.integers(2, {1: 12, 2: 7, 3: 4}[dim], dim)
    widths = [pick(np.ones(n), rng.uniform(0.2, 1, n)) * pick(1, 1, 0.1) / n for n in counts]
    nodes = [length * (np.cumsum([0, *w]) + pick(0, 3)) for w in widths]
    values = conductivity * _random_tensors(rng, counts, pick(1, 1e2, contrast, contrast))

    def polynomial(degree, size, offset=0.0):
        return Polynomial.random(rng, dim, rng.integers(degree + 1), size, length, offset)

    given = polynomial(2, pressure, offset)
    parts = [axis + end for axis in AXES[:dim] for end in ("min", "max")]
    boundary = {
        part: {"neumann": polynomial(1, pick(0, 1) * conductivity * pressure / length)}
        for part in parts
    }
    boundary |= {
        str(part): {"dirichlet": given}
        for part in rng.choice(parts, pick(1, 1, 2, len(parts)), replace=False)
    }
    source = polynomial(1, pick(0, 1, 10) * conductivity * pressure / length**2)

    method = {
        "coarse": {"cells": [int(rng.integers(1, n + 1)) for n in counts]},
        "fine": {"refine": pick(1, 2), "degree": pick(1, 2)},
        "basis": pick({"modes": 0}, {"modes": 2}, {}, {"kind": "linear"}),
        "estimator": {"lower": pick("sharp", "cheap")},
    }
    if "kind" in method["basis"]:
        method["estimator"]["degree"] = 2
    halves = reference.split(nodes, 2)
    box = np.transpose([np.sort(rng.choice(x, 2, replace=False)) for x in halves])
    return RandomProblem(values, nodes, source, boundary, method, box.tolist())


@cache
def random_answers(seed, dim):
    """The problem, and a summary with its measured error for each way of reducing elements."""
    problem = random_problem(seed, dim)
    results = (outcome(evaluate(problem.config, rounding_budget=b)) for b in (0.0, np.inf))
    return problem, [(result.summary, problem.exact.error(result)) for result in results]


def _random_tensors(rng, counts, contrast):
    dim = len(counts)
    exponents = rng.uniform(-0.5, 0.5, counts)
    scalars = contrast ** (np.sign(exponents) / 2 if rng.integers(2) else exponents)
    rank = rng.integers(3) if dim > 1 else 0
    if rank == 0:
        return scalars
    diagonals = scalars[..., None] * 1e4 ** rng.uniform(-0.5, 0.5, (*counts, dim))
    if rank == 1:
        return diagonals
    turns = np.linalg.qr(rng.normal(size=(*counts, dim, dim)))[0]
    tensors = turns * diagonals[..., None, :] @ np.swapaxes(turns, -1, -2)
    return (tensors + np.swapaxes(tensors, -1, -2)) / 2


COMB = "(x*1e9 % 1 < 1e-9)"
"""Nearly always 0, with so many jumps that interval arithmetic can only say: from 0 to 1."""
