"""The two local solvers agree, and both take their physics from the forms."""

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from problems import log_normal, voxel_medium

import dolfinx

import msfem_dolfinx as msfem
from msfem_dolfinx.config import example_path, load_config
from msfem_dolfinx.fem import compiled, forms, tensors
from msfem_dolfinx.fem.backends import dolfinx as backend
from msfem_dolfinx.workflows.setup import create_problem

CELLS = {"interval": 1, "quadrilateral": 2, "triangle": 2, "hexahedron": 3, "tetrahedron": 3}
SPACES = [(cell, q) for cell, dim in CELLS.items() for q in range(1, 3 if dim == 3 else 5)]
BASES = [
    {"kind": "linear"},
    {"kind": "oscillatory"},
    {"kind": "oversampled", "oversampling": 0.2},
    {"kind": "oversampled", "oversampling": 0.2, "test": "petrov-galerkin"},
    {"kind": "composed", "order": 2, "oversampling": 0.2},
    {"kind": "taylor", "order": 2},
]


def config(cell, degree, **keys):
    """Full tensors, loads of each kind, and Dirichlet sides that a stream function cannot take."""
    dim = CELLS[cell]
    tensor = [[f"2 + x^2 + {i}" if i == j else "x/3" for j in range(dim)] for i in range(dim)]
    found = {
        "coefficient": tensor if dim > 1 else "2 + x^2",
        "source": "1 + x",
        "boundary": {"xmin": {"dirichlet": "y^2" if dim > 1 else 1}, "xmax": {"neumann": 2}},
        "fine": {"cells": 2, "degree": degree},
        "estimator": {"modes": 1, "degree": degree, "refine": 1},
    }
    if cell == "triangle":
        found["domain"] = {"mesh": dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 2, 1)}
    elif cell == "tetrahedron":
        found["domain"] = {"mesh": dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1)}
    else:
        found |= {"domain": {"box": [[0] * dim, [1] * dim]}, "coarse": {"cells": [2, 1, 1][:dim]}}
    if dim > 1:
        found["boundary"] = {"all": {"neumann": 1}} | dict.fromkeys(
            ("ymin", "ymax"), found["boundary"]["xmin"]
        )
    return found | keys


def figures(config, assembly):
    result = msfem.run(config, overrides=[f"fine.assembly={assembly}"])
    assert result.summary["local_solver"] == ("native" if assembly == "tensor" else assembly)
    keys = ("energy_norm", "potential_energy", "error_bound", "error_lower_bound")
    return np.array([result.summary[key] for key in keys])


def assert_agreement(config, rel=1e-10):
    """Squares agree, since a small error is the root of a difference of energies."""
    plain, native = (figures(config, assembly) ** 2 for assembly in ("dolfinx", "tensor"))
    assert plain == pytest.approx(native, rel=rel, abs=1e-13 * native[0])


@pytest.mark.slow
@pytest.mark.parametrize(("cell", "degree"), SPACES)
def test_the_solvers_agree_on_every_cell_and_degree(cell, degree):
    assert_agreement(config(cell, degree, basis={"modes": 1}))


@pytest.mark.slow
@pytest.mark.parametrize("basis", BASES, ids=lambda basis: "-".join(map(str, basis.values())))
@pytest.mark.parametrize("cell", CELLS)
def test_the_solvers_agree_on_every_basis(cell, basis):
    assert_agreement(config(cell, 1 if CELLS[cell] == 3 else 2, basis=basis))


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize("shape", [(6, 6), (4, 4, 4)], ids=str)
def test_the_solvers_agree_in_any_units_and_around_voids(shape, scale):
    values = scale * log_normal(shape) * (np.random.default_rng(1).random(shape) < 0.8)
    nodes = [1e-6 * np.arange(n + 1.0) ** 1.2 for n in shape]
    method = {"coarse": {"cells": 2}, "fine": {"degree": 1}, "basis": {"modes": 1}}
    boundary = {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 1}}
    assert_agreement(voxel_medium(values, nodes) | method | {"boundary": boundary}, rel=1e-8)


@pytest.mark.parametrize("assembly", ["dolfinx", "tensor"])
@pytest.mark.parametrize(("dim", "along"), [(1, False), (2, False), (2, True), (3, False)])
def test_layers_of_extreme_contrast_are_solved_to_rounding(assembly, dim, along):
    """The fine spaces hold the exact pair, whose energy is a harmonic or an arithmetic mean."""
    layers = np.array([1, 7e11, 3e11, 2, 9e11, 3, 5e11, 1])
    if along:
        layers = 1 / layers
    shape = (8, 2, 2)[:dim]
    values = layers.reshape(-1, *[1] * (dim - 1)) * np.ones(shape)
    low, high = ("ymin", "ymax") if along else ("xmin", "xmax")
    config = voxel_medium(values) | {"coarse": {"cells": 1}, "estimator": {"sharpen": 0}}
    config |= {"boundary": {low: {"dirichlet": 0}, high: {"dirichlet": 1}}}
    result = msfem.run(config | {"fine": {"degree": 2, "assembly": assembly}})
    exact = layers.mean() if along else 1 / (1 / layers).mean()
    assert result.energy_norm**2 == pytest.approx(exact, rel=1e-11)
    assert result.guarantee == "strict" and result.relative_error_bound < 3e-6


@pytest.mark.parametrize("assembly", ["dolfinx", "tensor"])
def test_an_inclusion_of_extreme_contrast_insulates_like_a_void(assembly, monkeypatch):
    """Its stream function floats, as a good conductor's potential does."""
    monkeypatch.setattr("msfem_dolfinx.online.model.leak_within", lambda *_: 0)  # a void has none

    def bound(inside):
        values = log_normal((6, 6))
        values[2:4, 1:4] *= inside
        config = voxel_medium(values) | {"coarse": {"cells": 1}, "fine": {"degree": 2}}
        config["boundary"] = {"all": {"dirichlet": "x + y"}}
        return figures(config | {"estimator": {"sharpen": 0}}, assembly)[2]

    assert bound(1e-12) == pytest.approx(bound(0), rel=1e-8)


@pytest.mark.slow
def test_only_equal_elements_share_a_factorisation(monkeypatch):
    made, create = [], backend.LagrangeSystem
    monkeypatch.setattr(backend, "LagrangeSystem", lambda *given: made.append(1) or create(*given))
    tile, counts = log_normal((3, 3)), []
    method = {"coarse": {"cells": 3}, "fine": {"degree": 1}, "estimator": {"sharpen": 0}}
    for change in (0, 1e-6):
        values = np.tile(tile, (3, 3)) * (1 + change * log_normal((9, 9)))
        assert_agreement(voxel_medium(values) | method)
        counts.append(len(made) - sum(counts))
    assert counts[0] < counts[1] / 2


@pytest.fixture
def restate(monkeypatch):
    """Replace functions of `forms`, and forget what was compiled from them."""

    def forget():
        for function in (compiled.compiled_form, tensors.constitutive_tensors, backend._subproblem):
            function.cache_clear()

    def change(**functions):
        for name, function in functions.items():
            monkeypatch.setattr(forms, name, function)
        forget()

    yield change
    forget()


@pytest.mark.slow
@pytest.mark.parametrize("assembly", ["dolfinx", "tensor"])
def test_both_solvers_follow_the_forms(assembly, restate):
    """A law with 3 A along y must give what that coefficient gives."""
    method = {"coarse": {"cells": 2}, "fine": {"cells": 3, "degree": 1}, "basis": {"modes": 1}}
    method["estimator"] = {"lower": "cheap"}
    stated = {"coefficient": "1 + x", "source": 1} | method
    before = figures(stated, assembly)
    wanted = figures({"coefficient": ["1 + x", "3 + 3*x"], "source": 1} | method, assembly)

    def law(factor):
        root = ufl.as_matrix([[1, 0], [0, factor**0.5]])
        return lambda A, u, v: ufl.inner(A * (root * u), root * v) * ufl.dx

    restate(
        energy=lambda A, u, v: law(3)(A, ufl.grad(u), ufl.grad(v)),
        complementary_energy=law(1 / 3),
    )
    assert figures(stated, assembly) == pytest.approx(wanted, rel=1e-9)
    assert abs(wanted[0] / before[0] - 1) > 0.1


@pytest.mark.parametrize("example", ["demo", "oned", "periodic", "fibre", "crack"])
def test_the_examples_start_with_dolfinx(example):
    plan = create_problem(load_config(example_path(example)), MPI.COMM_SELF).plan
    assert plan.numerics.solver == "dolfinx"


def test_large_problems_get_the_native_solver():
    plan = create_problem(load_config({"coefficient": np.ones((40, 40, 40))}), MPI.COMM_SELF).plan
    assert plan.numerics.solver == "native"
