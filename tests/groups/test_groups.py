"""Groups of a user's cells as elements, against a plain DOLFINx solve and against single cells."""

import json
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from scipy.linalg import eigh
from simplex_reference import Reference, cube

import dolfinx
from dolfinx import fem

import msfem_dolfinx as msfem
from msfem_dolfinx.config import load_config
from msfem_dolfinx.core.progress import Progress
from msfem_dolfinx.estimate.evaluation import evaluate, stage_loads
from msfem_dolfinx.mesh.coarse import Resolution
from msfem_dolfinx.mesh.domain import create_domain
from msfem_dolfinx.mesh.grading import Features
from msfem_dolfinx.offline.cache.results import ResultCache
from msfem_dolfinx.offline.data.constants import mean_spread
from msfem_dolfinx.offline.stage import run_offline_stage
from msfem_dolfinx.online.solver import SolverOptions
from msfem_dolfinx.workflows.setup import create_problem

COUNTS = {2: [10, 10], 3: [4, 4, 4]}
ENDS = {"xmin": {"dirichlet": "1 + 2*y"}, "xmax": {"dirichlet": 0}, "ymax": {"neumann": "x"}}


def rough(x):
    """Constant on no cell, so it is sampled at the centres."""
    return np.exp(2 * np.sin(37 * x[0] + 11 * x[1] ** 2) * np.cos(23 * x[1] + 5 * x[-1]))


def on_cells(mesh, values=rough):
    found = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    found.interpolate(lambda x: values(x[: mesh.topology.dim]))
    return found


def grouped(dim=2, groups=5, degree=1, sample=None, **keys):
    mesh = (sample or cube(COUNTS[dim])).dolfinx_mesh()
    fine = {"cells": 1, "degree": degree, "assembly": "tensor"}
    config = {"coefficient": on_cells(mesh), "source": "1 + x", "boundary": ENDS}
    return config | {"coarse": {"groups": groups}, "fine": fine} | keys


def mesh_of(config):
    return create_domain(load_config(config), MPI.COMM_SELF).mesh


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (3, 1), (3, 2)])
@pytest.mark.parametrize("robin", [False, True])
def test_with_all_modes_groups_give_what_single_cells_do(dim, degree, robin):
    config = grouped(dim, 4, degree, cube([4, 2, 2][:dim]), basis={"modes": 999})
    config["boundary"] = (
        ENDS | {"ymin": {"robin": {"coefficient": 3, "ambient": "x"}}} if robin else ENDS
    )
    config["quantities"] = {"mean": {"mean": "ymax"}, "flux": {"flux": "xmax"}}
    ours, theirs = msfem.run(config), msfem.run(config, overrides={"coarse.groups": "none"})
    assert ours.summary["elements"] == 4 and ours.guarantee == "strict"
    assert ours.potential_energy == pytest.approx(theirs.potential_energy, rel=1e-9)
    first, second = (result.summary["bound_terms"] for result in (ours, theirs))
    assert first["constitutive"] == pytest.approx(second["constitutive"], rel=1e-6)
    assert first["data"] == pytest.approx(second["data"], rel=0.2)
    for name, interval in theirs.quantities.items():
        assert ours.quantities[name]["value"] == pytest.approx(interval["value"], rel=1e-6)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("assembly", "modes"), [("tensor", 0), ("dolfinx", 3)])
def test_the_bounds_hold_a_plain_solves_error(dim, assembly, modes):
    sample = cube(COUNTS[dim])
    config = grouped(dim, 6, sample=sample, basis={"modes": modes}, coefficient="1 + 9*x*y")
    config |= {
        "domain": {"mesh": sample.dolfinx_mesh()},
        "fine": config["fine"] | {"assembly": assembly},
    }
    held = [
        (lambda x: x[0] == 0, lambda x: 1 + 2 * x[1]),
        (lambda x: x[0] == 1, lambda x: 0 * x[0]),
    ]
    flux = [(lambda x: x[1] == 1, lambda x: x[0])]
    exact = Reference(sample, 1, lambda x: 1 + 9 * x[0] * x[1], lambda x: 1 + x[0], held, flux)
    error = exact.error(result := msfem.run(config))
    assert error / 3 < result.error_lower_bound <= error <= result.error_bound < 4 * error


@pytest.mark.parametrize(("dim", "cells"), [(2, 1), (2, 3), (3, 1), (3, 2)])
def test_curved_dirichlet_data_are_lifted_as_on_single_cells(dim, cells):
    config = grouped(dim, 3, sample=cube([2] * dim), boundary={"all": {"dirichlet": "sin(4*x*y)"}})
    lifted = [
        msfem.run(config, overrides={"coarse.groups": groups, "fine.cells": cells}).summary
        for groups in (3, "none")
    ]
    ours, theirs = (summary["bound_terms"]["nonconformity"] for summary in lifted)
    assert 0.1 < theirs * (1 - 1e-4) <= ours < 1.01 * theirs


def test_both_local_solvers_agree():
    config = grouped(3, basis={"modes": 4})
    native, plain = (
        msfem.run(config, overrides={"fine.assembly": a}) for a in ("tensor", "dolfinx")
    )
    assert plain.summary["local_solver"] == "dolfinx"
    assert native.error_bound == pytest.approx(plain.error_bound, rel=1e-7)


def test_by_default_a_large_mesh_is_grouped_and_loses_little():
    config = {"coefficient": on_cells(cube([40, 40]).dolfinx_mesh()), "fine": {"degree": 1}}
    ours, whole = msfem.run(config), msfem.run(config | {"coarse": {"groups": 1}})
    assert ours.summary["elements"] == 4
    assert 2 * (ours.potential_energy - whole.potential_energy) < (0.01 * whole.energy_norm) ** 2
    assert whole.error_bound < ours.error_bound < 1.05 * whole.error_bound


@pytest.mark.parametrize(
    "keys",
    [
        {"coefficient": "2 + sin(200*x)"},
        {"basis": {"kind": "linear"}},
        {"estimator": {"flux": "eet"}},
        {"coarse": {"groups": "none"}},
    ],
)
def test_cells_stay_elements_where_groups_do_not_suit(keys):
    config = {"domain": {"mesh": cube([24, 24]).dolfinx_mesh()}, "coefficient": 1}
    assert len(mesh_of(config)) < 20 and len(mesh_of(config | keys)) == 2 * 24**2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"basis": {"kind": "linear"}}, "coarse.groups: `basis.kind: linear` needs elements that"),
        ({"coarse": {"groups": 201}}, "coarse.groups: is 201, but the mesh has only 200 cells"),
        ({"coarse": {"groups": "few"}}, "coarse.groups: expected auto, none or a number"),
        (
            {"coefficient": 1, "domain": {"mesh": cube([9]).dolfinx_mesh()}, "boundary": {}},
            "needs triangles",
        ),
        ({"coefficient": on_cells(cube([3, 3]).dolfinx_mesh(), lambda x: x[0] - 0.5)}, "negative"),
    ],
)
def test_bad_input_names_its_key(keys, message):
    with pytest.raises(msfem.InputError, match=message):
        msfem.run(grouped() | keys)


def spoilt(name):
    sample = cube([4, 4], jitter=0)
    points, cells = sample.points.copy(), sample.cells.copy()
    middle = np.flatnonzero((points == 0.5).all(axis=1))[0]
    if name == "never joined":
        cells[points[cells].mean(axis=1)[:, 0] > 0.5] += len(points)
        used, cells = np.unique(cells, return_inverse=True)
        return replace(sample, points=np.vstack([points, points])[used], cells=cells.reshape(-1, 3))
    points[middle, 0] = 0.75 if name == "degenerate" else 0.8
    return replace(sample, points=points)


@pytest.mark.parametrize("fault", ["never joined", "degenerate", "inverted"])
def test_a_distributed_mesh_is_checked_like_a_file(fault):
    with pytest.raises(msfem.InputError, match=fault):
        msfem.run(grouped(sample=spoilt(fault)))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("metis", [True, False])
def test_groups_are_connected_and_tile_the_mesh(dim, metis, monkeypatch):
    monkeypatch.setattr(dolfinx, "has_parmetis", metis and dolfinx.has_parmetis)
    u_shape = cube([12, 6, 4][:dim], keep=lambda x: (np.abs(x[0] - 0.5) > 0.25) | (x[1] < 0.3))
    mesh = mesh_of(grouped(dim, 19, sample=u_shape))
    groups = list(map(mesh.element, range(len(mesh))))
    assert len(groups) == 19 and not any(g.fine_mesh().topology.pieces.any() for g in groups)
    numbers = np.concatenate([mesh.held.numbers[g.cells.parents] for g in groups])
    assert sorted(numbers) == list(range(len(u_shape.cells)))
    touching = {
        own for g in groups for e in g.holders.values() for own in e.elements if g.index == 0
    }
    assert {face.neighbour for face in groups[0].faces} <= touching


def test_bodies_that_touch_at_a_vertex_exchange_nothing():
    bow_tie = cube([4, 4], keep=lambda x: (x[0] < 0.5) == (x[1] < 0.5))
    config = grouped(2, 4, 2, bow_tie, source=0, quantities={"flux": {"flux": "xmin"}})
    config["boundary"] = {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}}
    flux = msfem.run(config).quantities["flux"]
    assert flux["lower"] <= 0 <= flux["upper"]


def test_a_file_and_its_dolfinx_mesh_give_one_result(tmp_path):
    sample = cube([8, 8])
    sample = sample.marked(sample.cells, a=lambda x: x[0] < 0.5, b=lambda x: x[0] > 0.5)
    mesh = sample.dolfinx_mesh()
    cells = np.arange(len(sample.cells), dtype=np.int32)
    tags = 1 + (dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, 0] > 0.5).astype(np.int32)
    domain = {"cell_tags": dolfinx.mesh.meshtags(mesh, 2, cells, tags), "names": {"a": 1, "b": 2}}
    config = grouped(coefficient={"regions": {"a": "1 + y", "b": "5 + sin(x)"}})
    config |= {"source": {"regions": {"a": "exp(x)", "b": 0}}, "quantities": {"m": {"mean": "b"}}}
    ours = msfem.run(config | {"domain": domain | {"mesh": mesh}})
    config["domain"] = {"mesh": sample.shuffled(0).write(tmp_path / "a.msh")}
    assert msfem.run(config).quantities["m"] == pytest.approx(ours.quantities["m"], rel=1e-9)
    single = msfem.run(config, overrides={"coarse.groups": "none", "fine.degree": 2})
    assert ours.quantities["m"]["lower"] < single.quantities["m"]["value"]
    assert single.quantities["m"]["value"] < ours.quantities["m"]["upper"]


def with_random_spaces(config, seed):
    """The offline stage and its evaluation, with another fine space in each group."""
    problem, random = (
        create_problem(load_config(config), MPI.COMM_SELF),
        np.random.default_rng(seed),
    )
    mesh, dim = problem.plan.mesh, problem.plan.medium.dim
    spaces = {
        (at,): Resolution(*random.integers([0, 1], [2, 6 - dim]).tolist())
        for at in range(len(mesh))
    }
    plan = problem.plan.changed(mesh=mesh.with_resolutions(spaces))
    loads = stage_loads(plan, problem.loads)
    stage = run_offline_stage(MPI.COMM_SELF, plan, lambda _: loads, Progress(), ResultCache())
    return evaluate(stage, SolverOptions(dim), problem.estimate_goal, problem.loads)


@pytest.mark.parametrize(("dim", "seed"), [(2, 0), (2, 1), (3, 0)])
def test_unequal_fine_spaces_leave_u_and_the_flux_continuous(dim, seed):
    config = grouped(dim, 5, sample=cube([4, 3, 2][:dim]), basis={"modes": 2})
    found = with_random_spaces(config | {"boundary": {"all": {"dirichlet": "1 + 2*y - x"}}}, seed)
    assert found.guarantees[0].level == "strict"
    solution, values, nets = found.solution, {}, {}
    for at, group in enumerate(found.stage.elements):
        problem, base = found.stage.problem(group), group.grid.base
        parts = solution.coefficients, solution.tractions, solution.weights
        u, flux = problem.solve_case(*(part[at, :, 0] for part in parts))
        mesh, moments = group.fine_mesh(), problem.space.shapes.facet_dofs
        for face in group.faces:
            facets = group.grid.side_facets(face.side)
            pair = frozenset([group.index, face.neighbour])
            by_facet = flux[moments * facets].reshape(face.entity.grid.numbers[-1], -1).sum(axis=1)
            nets.setdefault(pair, []).append(by_facet)
        for facet in base.topology.boundary:
            point = np.array([0.17, 0.52, 0.31][:dim])
            point = point / point.sum() @ base.points[base.topology.facet_nodes(1, facet[None])[0]]
            local = np.linalg.solve(mesh.jacobians, (point - mesh.cells.origins)[..., None])[..., 0]
            cell = np.minimum(local.min(axis=1), 1 - local.sum(axis=1)).argmax()
            shapes = group.cell.shape_values(group.degree, local[[cell]])[0]
            values.setdefault(point.tobytes(), []).append(shapes @ u[problem.space.dofmap[cell]])
    assert max(np.ptp(own) for own in values.values() if len(own) == 2) < 1e-11
    assert max(np.abs(first + second).max() for first, second in nets.values()) < 1e-11


def test_unequal_spaces_on_curved_dirichlet_data_void_the_guarantee_in_3d():
    config = grouped(3, 5, sample=cube([4, 3, 2]), boundary={"all": {"dirichlet": "x*y + z*z"}})
    assert "unequal fine spaces" in " ".join(with_random_spaces(config, 0).guarantees[0].reasons)


def test_adaptivity_adds_modes_raises_the_degree_and_subdivides():
    config = grouped(2, 4, 3, cube([4, 4]), basis={"modes": 1}, adapt={"tolerance": 0.1})
    result = msfem.run(config)
    actions = " ".join(step["action"] for step in result.history)
    assert result.converged and result.summary["elements"] == 4 and "more modes" in actions
    assert result.summary["fine_cells"] > 32 and result.function().ufl_element().degree == 4


@pytest.mark.parametrize("dim", [2, 3])
def test_grading_keeps_the_groups_and_their_faces(dim):
    mesh = mesh_of(grouped(dim, 6, sample=cube([24, 24] if dim == 2 else [8, 8, 8])))
    point = mesh.element(0).side_centre(mesh.element(0).faces[0].side)
    graded = mesh.graded(Features.of([point, point], 1e-4))
    groups = list(map(graded.element, range(6)))
    assert min(g.cells.diameters.min() for g in groups) < 2e-4
    for group in groups:
        fine = group.fine_mesh()
        assert fine.cells.measures.sum() == pytest.approx(mesh.element(group.index).size ** dim)
        # A hanging node would leave a facet that is on no side.
        sides = map(group.grid.side_facets, range(len(group.side_parts)))
        assert sorted(np.concatenate(list(sides))) == list(fine.topology.boundary)
        for face in group.faces:
            other = groups[face.neighbour]
            (twin,) = (own for own in other.faces if own.neighbour == group.index)
            ours, theirs = (
                g.fine_mesh().facets(g.grid.side_facets(f.side)).centres
                for g, f in ((group, face), (other, twin))
            )
            assert np.array_equal(ours, theirs)


def test_bisection_ends_where_the_gathered_cells_do():
    """Each cell's longest edge leads to a larger cell, so unchecked it would run to the far end."""
    strip = cube([40, 1], jitter=0)
    along, side = np.round(40 * strip.points[:, 0]), strip.points[:, 1]
    radii, angles = 1.05 ** (along - side / 2), 0.3 * side
    strip = replace(
        strip, points=radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    )
    mesh, point = mesh_of(grouped(2, 1, sample=strip, boundary={})), [1.05, 0.15]
    group = mesh.graded(Features.of([point, point], 0.05)).element(0)
    assert len(group.cells) > 80
    sides = map(group.grid.side_facets, range(len(group.side_parts)))
    assert sum(map(len, sides)) == len(group.fine_mesh().topology.boundary)


def test_a_point_and_a_well_are_enclosed_sharply():
    config = {"domain": {"mesh": cube([24, 24]).dolfinx_mesh()}, "coefficient": 1}
    config |= {"fine": {"degree": 2}, "quantities": {"p": {"point": [0.31, 0.41]}}}
    sines = msfem.run(config | {"source": "2*pi^2*sin(pi*x)*sin(pi*y)"})
    found, exact = sines.quantities["p"], np.sin(0.31 * np.pi) * np.sin(0.41 * np.pi)
    assert sines.summary["elements"] == 4
    assert found["lower"] < exact < found["upper"] < found["lower"] + 1e-3
    well = {"at": [0.6, 0.7], "radius": 1e-3, "rate": 1}
    found, m = (
        msfem.run(config | {"source": 0, "wells": {"w": well}}).quantities["p"],
        np.arange(1, 99),
    )
    waves = np.sin(m * np.pi * 0.31) * np.sin(m * np.pi * 0.6) / (m * np.pi * np.sinh(m * np.pi))
    green = 2 * waves @ (np.sinh(m * np.pi * 0.41) * np.sinh(m * np.pi * 0.3))
    assert found["lower"] < green < found["upper"] < 1.03 * found["lower"]


@pytest.mark.parametrize("dim", [2, 3])
def test_the_spread_of_a_group_is_above_its_poincare_constant(dim):
    snake = cube([12, 6, 2][:dim], keep=lambda x: (np.abs(x[0] - 0.5) > 0.34) | (x[1] < 0.17))
    problem = create_problem(load_config(grouped(dim, 1, sample=snake)), MPI.COMM_SELF)
    mesh = (group := problem.plan.mesh.element(0)).fine_mesh()
    slopes = np.linalg.inv(mesh.jacobians).mT @ np.c_[-np.ones(dim), np.eye(dim)]
    measures, cells = mesh.cells.measures[:, None, None], mesh.topology.cells
    matrices = np.zeros((2, len(mesh.points), len(mesh.points)))
    local = slopes.mT @ slopes, (1 + np.eye(dim + 1)) / (dim + 1) / (dim + 2)
    for matrix, own in zip(matrices, local, strict=True):
        np.add.at(matrix, (cells[:, :, None], cells[:, None]), measures * own)
    assert 1 < mean_spread(group) * measures.sum() * eigh(*matrices)[0][1] < 1e5


DISTRIBUTED = """
import json, sys
import numpy as np
from mpi4py import MPI
import dolfinx
import msfem_dolfinx as msfem
from msfem_dolfinx.config import load_config
from msfem_dolfinx.mesh.domain import create_domain
from test_groups import ENDS, on_cells

comm, found = MPI.COMM_WORLD, []
square = dolfinx.mesh.create_unit_square(comm, 30, 30)
for mesh in square, dolfinx.mesh.create_unit_cube(comm, 6, 5, 4):
    dim = mesh.topology.dim
    inner = dolfinx.mesh.locate_entities(mesh, dim - 1, lambda x: np.isclose(x[0], 0.5))
    tags = dolfinx.mesh.meshtags(mesh, dim - 1, inner, 3)
    quantities = {"m": {"mean": 3}} | ({"p": {"point": [0.3, 0.4]}} if dim == 2 else {})
    config = {"coefficient": on_cells(mesh), "domain": {"facet_tags": tags}, "boundary": ENDS}
    config |= {"quantities": quantities, "fine": {"cells": 1, "degree": 1, "assembly": "tensor"}}
    for groups in 2, 18 // dim:
        adapt = {"tolerance": 0.01, "max_iterations": 2} if groups == 9 else None
        summary = msfem.run(config | {"coarse": {"groups": groups}, "adapt": adapt}).summary
        found += [summary["error_bound"], *(q["upper"] for q in summary["quantities"].values())]
config = {"coefficient": on_cells(square), "coarse": {"groups": 48}}
held = len(create_domain(load_config(config), comm).mesh.held.numbers) / 1800
checked, held = msfem.check(config), comm.allreduce(held, op=MPI.MAX)
if comm.rank == 0:
    print(json.dumps([found, held, checked]))
"""


def test_any_number_of_ranks_gives_one_result_and_none_holds_the_mesh(mpirun):
    found = []
    for ranks in (1, 3):
        process = mpirun(ranks, "-c", DISTRIBUTED)
        assert process.returncode == 0, process.stderr
        found.append(json.loads(process.stdout))
    assert found[1][0] == pytest.approx(found[0][0], rel=1e-7)
    assert found[1][1] < 0.6 and "coarse mesh: 48 elements (groups of cells)" in found[1][2]


@pytest.mark.parametrize("dim", [2, 3])
def test_a_jump_in_the_gap_that_rounding_leaves_between_groups(dim):
    """-0.9 + (0.085 + 0.9) falls short of 0.085, where the two groups meet."""
    sample = cube([2, 1, 1][:dim], jitter=0)
    sample.points[:, 0] = np.array([-0.9, 0.085, 1])[(2 * sample.points[:, 0]).astype(int)]
    hot = {"dirichlet": "where(x < 0.085, 1, 0)"}
    config = grouped(dim, 2, 1, sample, boundary={"ymin": hot})
    assert msfem.run(config).summary["error_bound"] is None
