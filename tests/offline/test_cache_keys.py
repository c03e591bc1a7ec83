"""A cached result is reused only for the very problem that gave it."""

from dataclasses import dataclass, fields, is_dataclass, replace

import numpy as np
import pytest
from problems import evaluate, voxel_medium

import msfem_dolfinx as msfem
from msfem_dolfinx.config import make_field
from msfem_dolfinx.offline.cache.keys import derive_key
from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.offline.cell_problem import CellProblem
from msfem_dolfinx.offline.classical.bases import ClassicalBasis
from msfem_dolfinx.offline.plan import BasisChoice
from msfem_dolfinx.problem.boundary_kinds import BoundaryKinds
from msfem_dolfinx.problem.loads import Load

# Elements repeat in all but one input: a voxel, a void, a kind of boundary, a datum or a neighbour.
TILES = np.tile([[1.0, 3.0], [2.0, 5.0]], (6, 4))
FLAWED, POROUS = TILES.copy(), TILES.copy()
FLAWED[5, 3], POROUS[6, 3] = 7, 0
METHOD = {"coarse": {"cells": [6, 4]}, "fine": {"degree": 1, "assembly": "tensor"}}
SIDES = {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 2}, "ymax": {"neumann": "x"}}
MEAN = {"mean": {"mean": [[0.1, 0.1], [0.8, 0.9]]}}
CONFIGS = {
    "voxels": voxel_medium(FLAWED) | {"boundary": SIDES, "quantities": MEAN, "basis": {"modes": 0}},
    "voids": voxel_medium(POROUS) | {"boundary": SIDES, "basis": {"modes": 0}},
    "source": voxel_medium(TILES) | {"source": "x*y"},
    "heated": voxel_medium(TILES) | {"source": FLAWED},
    "robin": voxel_medium(TILES)
    | {
        "boundary": {
            "ymin": {"robin": {"coefficient": "1 + x", "ambient": 2}},
            "ymax": {"robin": {"coefficient": 1, "ambient": "x*x"}},
        }
    },
    "widths": voxel_medium(TILES, [np.arange(13.0), np.array([0, 1, 2, 3, 4, 5.5, 6, 7, 8])]),
    "oversampled": voxel_medium(FLAWED)
    | {"basis": {"kind": "oversampled"}, "estimator": {"flux": "eet"}},
    "oscillatory": voxel_medium(FLAWED) | {"boundary": SIDES, "basis": {"kind": "oscillatory"}},
    "adaptive": voxel_medium(FLAWED) | {"adapt": {"tolerance": 1e-3, "max_iterations": 3}},
    "paper": voxel_medium(FLAWED)
    | {"adapt": {"tolerance": 1e-3, "max_iterations": 3, "strategy": "paper"}},
}


def invariants(value):
    """The result's arrays, as Gram matrices where a sign or a rotation of rows is arbitrary."""
    if is_dataclass(value):
        return [a for field in fields(value) for a in invariants(getattr(value, field.name))]
    if isinstance(value, dict):
        return [a for item in value.values() for a in invariants(item)]
    if isinstance(value, np.ndarray):
        return [np.abs(value.T @ value if value.ndim == 2 else value)]
    return []


@pytest.mark.slow
@pytest.mark.parametrize("name", CONFIGS)
def test_every_reused_result_is_what_solving_again_gives(name, monkeypatch):
    get, reused = ResultCache.get, set()

    def checked(cache, element, solve, *inputs, **options):
        known = len(cache.entries)
        found = get(cache, element, solve, *inputs, **options)
        if len(cache.entries) == known:
            reused.add(solve.__name__)
            for kept, fresh in zip(
                invariants(found.result), invariants(solve(*inputs)), strict=True
            ):
                assert kept == pytest.approx(fresh, abs=1e-8 * fresh.max(initial=1e-3)), solve
        return found

    monkeypatch.setattr(ResultCache, "get", checked)
    msfem.run(CONFIGS[name] | METHOD)
    assert reused


def other(formula):
    return make_field(formula, ("x", "y"), "test")


def test_every_field_of_a_cell_problem_is_in_its_key():
    """A new field fails here until it is given another value below."""
    stage = evaluate(CONFIGS["oscillatory"] | METHOD).stage
    elements = {element.root: element for element in stage.elements}
    problem, beside = (stage.problem(elements[root]) for root in ((0, 3), (2, 1)))
    load, basis = problem.loads[0], problem.classical
    changes = {
        CellProblem: {
            "medium": beside.medium,
            "element": replace(problem.element, degree=4),
            "boundary": BoundaryKinds(frozenset({"xmin", "ymax"})),
            "loads": [load, load],
            "solver": "dolfinx",
            "openings": [(0, np.array([True, False]))],
            "classical": None,
            "skeleton": replace(problem.skeleton, key=b"another"),
            "trace_modes": problem.trace_modes[1:],
            "faces": problem.faces[::-1],
            "tractions": problem.tractions[1:],
        },
        Load: {
            "source": other(5),
            "dirichlet": {"xmin": other("y")},
            "neumann": {"ymax": other(3)},
            "gradient": np.ones(2),
            "ambient": {"ymax": other(3)},
        },
        ClassicalBasis: {
            "order": 2,
            "conforming": False,
            "petrov_galerkin": True,
            "choice": BasisChoice(2, 1),
            "functions": beside.classical.functions,
            "skeleton": replace(basis.skeleton, key=b"another"),
        },
    }
    posed = {
        CellProblem: lambda **new: replace(problem, **new),
        Load: lambda **new: replace(problem, loads=[replace(load, **new)]),
        ClassicalBasis: lambda **new: replace(problem, classical=replace(basis, **new)),
    }

    def key(problem):
        return derive_key("reduce_element", problem.element, [problem])

    assert key(stage.problem(problem.element)) == key(problem)
    for kind, values in changes.items():
        for field in fields(kind):
            assert key(posed[kind](**{field.name: values[field.name]})) != key(problem), field.name


def test_an_input_that_cannot_be_described_is_refused():
    @dataclass
    class Physics:
        law: object

    with pytest.raises(TypeError, match="function cannot be an input"):
        derive_key("solve", None, [Physics(lambda: 1)])
