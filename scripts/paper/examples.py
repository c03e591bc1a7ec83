"""The paper's four examples and a log-normal field, each with a plain fine solution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import reference
from mpi4py import MPI
from scipy.ndimage import gaussian_filter

from msfem_dolfinx.config import Config, load_config
from msfem_dolfinx.config.examples import example_path
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.results.outcome import ElementField, Outcome
from msfem_dolfinx.workflows.run import run

WORLD = MPI.COMM_WORLD
PAPER_EXAMPLES = ("oned", "periodic", "fibre", "crack")

type Interval = tuple[float, float]


def configure(example: str, overrides: Sequence[str] = ()) -> Config:
    if example in PAPER_EXAMPLES:
        return load_config(example_path(example), overrides)
    lognormal = {
        "domain": {"box": [[0, 0], [1, 1]]},
        "coefficient": _lognormal().T,
        "source": 1,
        "boundary": {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}},
        "coarse": {"cells": 4},
        "fine": {"refine": 1, "degree": 1},
        "basis": {"kind": "linear"},
    }
    return load_config(lognormal, overrides)


def solve(example: str, *overrides: str) -> Outcome:
    """Collective."""
    return run(configure(example, overrides), WORLD, Progress())


def gather_bounds(outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
    """All elements' corners, and their shares of the bound. Collective."""
    parts = WORLD.allgather((outcome.maps.corners, outcome.maps.values["error"]))
    corners, bounds = map(np.concatenate, zip(*parts, strict=True))
    return corners, bounds


def gather_fields(outcome: Outcome) -> list[ElementField]:
    """All elements' fine fields on rank 0, and none elsewhere. Collective."""
    return [field for part in WORLD.gather(list(outcome.fields())) or [] for field in part]


@dataclass(frozen=True)
class FineSolution:
    """A solution of degree 4, with an interval for its own error in the energy norm."""

    fine: reference.Reference
    accuracy: Interval

    def true_error(self, fields: list[ElementField], summary: dict[str, Any]) -> Interval:
        """An interval for the broken error of a solution on cells that hold the reference's.

        The reference's error is orthogonal to its own space. It therefore adds in squares, but
        for its product with the solution's distance from that space.
        """
        measured, (least, most) = self.fine.error(fields), self.accuracy
        cross = 2 * most * summary["bound_terms"]["nonconformity"]
        return (
            float(np.sqrt(max(measured**2 + least**2 - cross, 0))),
            float(np.sqrt(measured**2 + most**2 + cross)),
        )


@cache
def fine_solution(example: str) -> FineSolution:
    """Serial. The formulas are written out again, so that nothing is shared with the configs."""
    if example == "lognormal":
        boundary = {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}}
        fine = _solve(reference.uniform([32, 32]), reference.voxels(_lognormal()), 1, boundary)
        return FineSolution(fine, (0.0, fine.accuracy))
    fine = {"oned": _oned, "periodic": _periodic, "fibre": _fibre, "crack": _crack}[example]()
    summary = {"potential_energy": fine.potential_energy}
    return FineSolution(fine, reference.example_error(example, summary))


def _solve(*problem: Any, **cuts: Any) -> reference.Reference:
    return reference.solve(*problem, degree=4, points=8, **cuts)


def _lognormal() -> np.ndarray:
    noise = gaussian_filter(np.random.default_rng(0).normal(size=(32, 32)), 1.5, mode="wrap")
    return np.exp(2 * noise / noise.std())


def oned_coefficient(x: np.ndarray) -> np.ndarray:
    return 5 + 50 * np.sin(np.pi * x[0] ** 2 / 0.025) ** 2


def _oned() -> reference.Reference:
    return _solve(reference.uniform([3200]), oned_coefficient, lambda x: x[0] ** 2)


def _periodic() -> reference.Reference:
    def coefficient(x: np.ndarray) -> np.ndarray:
        return 1 / (2 + 1.8 * np.cos(2 * np.pi * (x - 0.5) / 0.04)).prod(axis=0)

    return _solve(reference.uniform([150, 150]), coefficient, -1)


def _fibre() -> reference.Reference:
    def coefficient(x: np.ndarray) -> np.ndarray:
        return 2 + 1.8 * np.cos(2 * np.pi * np.tanh(20 * (np.hypot(*(x - 0.5)) - 0.3)) / 0.2)

    boundary = {"all": {"dirichlet": lambda x: ((x - 0.5) ** 2).sum(axis=0)}}
    return _solve(reference.uniform([200, 200]), coefficient, -1, boundary)


def _crack() -> reference.Reference:
    def coefficient(x: np.ndarray) -> np.ndarray:
        first, second = 2 * np.pi * (x - 0.5) / 0.04
        return 64 / (9 * np.sqrt(17)) * (np.sin(first) + 9 / 8) * (np.cos(second) + 9 / 8)

    def homogenized(x: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(np.hypot(*(x - 0.5)) - (x[0] - 0.5), 0) / 2)

    toward_tip = 0.5 + np.outer([-1, 1], 0.25 ** np.arange(1, 5) / 160)
    nodes = np.sort(np.append(np.linspace(0, 1, 161), toward_tip))
    boundary, slits = {"all": {"dirichlet": homogenized}}, {"crack": [[0.5, 0.5], [1, 0.5]]}
    return _solve([nodes, nodes], coefficient, 0, boundary, slits=slits)
