"""Problems on curved meshes, against closed forms and plain DOLFINx on the same cells."""

from functools import cache

import meshio
import numpy as np
import pytest
import ufl
from curved_reference import sector, warped
from mpi4py import MPI
from scipy.sparse.linalg import spsolve
from simplex_reference import cube

from dolfinx import fem
from dolfinx.io import XDMFFile

import msfem_dolfinx as msfem
from msfem_dolfinx.config import load_config
from msfem_dolfinx.estimate import evaluation
from msfem_dolfinx.estimate.floating import Drain
from msfem_dolfinx.mesh.domain import create_domain
from msfem_dolfinx.offline.cache.keys import derive_key
from msfem_dolfinx.output.raster import Raster
from msfem_dolfinx.problem import quantities
from msfem_dolfinx.problem.bent import bent
from msfem_dolfinx.problem.loads import BoxSource

ENDS = {"inner": {"dirichlet": 1}, "outer": {"dirichlet": 0}}
GROUPS = pytest.mark.parametrize("groups", ["none", 3])


def arch(counts=(4, 4), height=0.3):
    """0 < y < 1 + 4 height x (1 - x), which cells of order 2 fill exactly."""

    def warp(x):
        return [x[0], x[1] * (1 + 4 * height * x[0] * (1 - x[0]))]

    mesh = cube(counts, jitter=0.1).with_parts(top=lambda x: x[1] == 1, floor=lambda x: x[1] == 0)
    return warped(mesh, warp, 2, lambda x: x[1] > 1 - 1e-9)


def solve(tmp_path, sample, groups="none", **keys):
    domain = {"mesh": sample.write(tmp_path / "a.msh")}
    given = {"coefficient": 1, "source": 0, "boundary": ENDS, "fine": {"cells": 2, "degree": 3}}
    return msfem.run(given | {"domain": domain, "coarse": {"groups": groups}} | keys)


def assert_holds(summary, expected, width, slack=1e-12):
    """`slack` is for a mesh that only approximates the shape of the closed form."""
    assert summary["guarantee"] == "quadrature", summary["warnings"]
    for name, value in expected.items():
        found = summary["quantities"][name]
        assert found["lower"] - slack <= value <= found["upper"] + slack, name
        assert found["upper"] - found["lower"] < width, name


def number(form):
    return form.ufl_domain().ufl_cargo().comm.allreduce(fem.assemble_scalar(fem.form(form)))


@GROUPS
def test_a_ring_of_two_layers_that_is_cooled_outside(tmp_path, groups):
    """Resistances in series, per unit of angle."""
    flow = 1 / (np.log(1.5) / 4 + np.log(2 / 1.5) + 1 / (2 * 3))
    wall, at = flow / 6, 1 - flow / 4 * np.log(1.01)
    core = 1 - flow / 4 * (1.5**2 * np.log(1.5) / 1.25 - 0.5)
    asked = {"heat": {"flux": "inner"}, "wall": {"mean": "outer"}, "core": {"mean": "core"}}
    asked["at"] = {"point": [1.01 * np.cos(0.2), 1.01 * np.sin(0.2)]}
    boundary = {"inner": {"dirichlet": 1}, "outer": {"robin": {"coefficient": 3, "ambient": 0}}}
    keys = {"coefficient": {"regions": {"core": 4, "coat": 1}}, "boundary": boundary}
    summary = solve(tmp_path, sector(4), groups, quantities=asked, **keys).summary
    expected = {"heat": flow * np.pi / 2, "wall": wall, "core": core, "at": at}
    assert_holds(summary, expected, 2e-3, 1e-6)


@GROUPS
def test_a_pipe_in_3d_with_a_source_and_an_inflow(tmp_path, groups):
    u = "4 - x^2 - y^2 + z"
    boundary = {"inner": {"dirichlet": u}, "outer": {"neumann": -4}, "zmin": {"dirichlet": u}}
    keys = {"source": 4, "boundary": boundary | {"zmax": {"neumann": 1}}}
    keys["quantities"] = {"wall": {"mean": "outer"}, "out": {"flux": "outer"}}
    summary = solve(tmp_path, sector(3, (2, 3, 1), 0.6), groups, fine={"cells": 1}, **keys).summary
    assert_holds(summary, {"wall": 0.5, "out": -4.8}, 0.1, 1e-4)


@cache
def plain_solution():
    """Of degree 8 on the arch's own cells, with its energy."""
    mesh = arch().dolfinx_mesh()
    space, x = fem.functionspace(mesh, ("P", 8)), ufl.SpatialCoordinate(mesh)
    u, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(degree=20)
    form = (2 + ufl.sin(5 * x[0] * x[1])) * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx
    floor = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[1], 0))
    load = fem.assemble_vector(fem.form(ufl.exp(x[1]) * v * dx + x[0] * v * ufl.ds(degree=20)))
    matrix = fem.assemble_matrix(fem.form(form), [fem.dirichletbc(0.0, floor, space)]).to_scipy()
    load.array[floor], found = 0, fem.Function(space)
    found.x.array[:] = spsolve(matrix, load.array)
    return found, load.array @ found.x.array


PLAIN = {
    "coefficient": "2 + sin(5*x*y)",
    "source": "exp(y)",
    "boundary": {"floor": {"dirichlet": 0}, "all": {"neumann": "x"}},
}


@pytest.mark.parametrize(
    "keys",
    [
        {"fine": {"cells": 2, "degree": 1}},
        {"fine": {"cells": 1, "degree": 2}, "groups": 3},
        {"fine": {"cells": 2, "degree": 1}, "basis": {"kind": "linear"}},
        {"fine": {"cells": 1, "degree": 1}, "adapt": {"tolerance": 0.01}},
    ],
)
def test_the_bounds_hold_the_error_against_plain_dolfinx(tmp_path, keys):
    result = solve(tmp_path, arch(), **PLAIN, **keys)
    u, summary = result.function(), result.summary
    x, dx = ufl.SpatialCoordinate(u.function_space.mesh), ufl.dx(degree=12)
    energy = number((2 + ufl.sin(5 * x[0] * x[1])) * ufl.dot(ufl.grad(u), ufl.grad(u)) * dx)
    work = number(ufl.exp(x[1]) * u * dx + x[0] * u * ufl.ds(degree=12))
    error = np.sqrt(plain_solution()[1] - 2 * work + energy)
    assert summary["energy_norm"] == pytest.approx(energy**0.5, rel=1e-6)
    assert summary["error_lower_bound"] <= error <= summary["error_bound"] <= 2.5 * error


@GROUPS
def test_results_lie_in_the_curved_domain(tmp_path, groups):
    """u = x + 2 y is a polynomial on the straight cells too, so it is found exactly."""
    keys = {"coefficient": 3, "boundary": {"all": {"dirichlet": "x + 2*y"}}}
    result = solve(tmp_path, arch((2, 2)), groups, **keys)
    points = np.array([[0.25, 1.22], [0.25, 1.225], [0.5, 1.3], [0.25, 1.23]])
    assert result.evaluate(points)[:3] == pytest.approx(points[:3] @ [1, 2], abs=1e-9)
    assert np.isnan(result.evaluate(points)[3])
    fine, flux = result.fine_mesh(), result.flux_function()
    assert number(1 * fine.dx()) == pytest.approx(1.2, rel=1e-13)
    assert flux.x.array.reshape(-1, 2) - [3, 6] == pytest.approx(0, abs=1e-7)
    own = arch((2, 2)).dolfinx_mesh(MPI.COMM_WORLD)
    u, x = result.function(fem.functionspace(own, ("P", 2))), ufl.SpatialCoordinate(own)
    flux = result.flux_function(fem.functionspace(own, ("RT", 3))) - ufl.as_vector([3, 6])
    assert number(((u - x[0] - 2 * x[1]) ** 2 + flux**2) * ufl.dx(degree=6)) < 1e-14


def test_files_and_pictures_show_the_curved_domain(tmp_path):
    keys = {"coefficient": 3, "boundary": {"all": {"dirichlet": "x + 2*y"}}}
    result = solve(tmp_path, arch((2, 2), -0.1), output={"pictures": False}, **keys)
    result.write(tmp_path / "out")
    fields = meshio.read(tmp_path / "out" / "solution.vtu")
    assert fields.point_data["solution"] == pytest.approx(fields.points @ [1, 2, 0], abs=1e-9)
    assert np.concatenate(fields.cell_data["flux_cell_mean"]) - [3, 6, 0] == pytest.approx(
        0, abs=1e-7
    )
    assert np.concatenate(fields.cell_data["coefficient_cell_mean"]) == pytest.approx(3)
    raster = Raster(result._outcome)
    for field in raster.fields():
        raster.add_element(field)
    image = raster.gather()
    shown = image.layers["solution"]
    x, y = (np.indices(shown.shape) + 0.5) * (image.box[1] / shown.shape)[:, None, None]
    assert (np.isfinite(shown) == (y < 1 - 0.4 * x * (1 - x))).mean() > 0.9999
    assert np.nanmax(np.abs(shown - x - 2 * y)) < 1e-6


def test_boxes_points_and_extremes_in_a_bulge(tmp_path):
    """The straight cells end at y = 1.15 for x = 0.25, and the curved ones at 1.225."""
    box = [[0.2, 1.185], [0.3, 1.19]]
    asked = {"box": {"mean": box}, "at": {"point": [0.25, 1.2]}, "top": {"mean": "top"}}
    asked |= {"most": {"max": "all"}, "within": {"max": box}, "wall": {"point": [0.25, 1.225]}}
    keys = {"boundary": {"all": {"dirichlet": "y - x/2"}}, "quantities": asked}
    summary = solve(tmp_path, arch((2, 2)), 3, **keys).summary
    x, weights = np.polynomial.legendre.leggauss(40)
    weights = weights * np.hypot(1, 1.2 * x)
    top = weights @ (1.3 - 0.3 * x**2 - (1 + x) / 4) / weights.sum()
    assert_holds(summary, {"box": 1.0625, "at": 1.075, "top": top, "wall": 1.1}, 1e-3)
    most, within = (summary["quantities"][name] for name in ("most", "within"))
    assert 1.102 < most["lower"] <= 1 + 0.7**2 / 4.8 <= most["upper"]
    assert 1.0899 < within["lower"] <= 1.09 + 1e-12


def test_points_outside_and_on_a_curved_wall(tmp_path):
    hollow = arch((2, 2), -0.1)
    keys = {"boundary": {"floor": {"dirichlet": 0}}, "source": 1}
    with pytest.raises(msfem.InputError, match=r"\(0.25, 0.94\) lies outside the domain"):
        solve(tmp_path, hollow, quantities={"at": {"point": [0.25, 0.94]}}, **keys)
    with pytest.raises(msfem.InputError, match=r"wells.w: crosses the boundary, with 50\.?\d*%"):
        wells = {"w": {"at": [0.25, 0.925], "radius": 0.002, "rate": 1}}
        solve(tmp_path, hollow, wells=wells, **keys)
    asked = {"at": {"point": [0.25, 0.925]}, "most": {"max": "all"}}
    result = solve(tmp_path, hollow, quantities=asked, **keys)
    at, most = result.summary["quantities"].values()
    assert at["lower"] is None and at["value"] == pytest.approx(result.evaluate([0.25, 0.925]))
    assert any("at a curved cell; move it just inside" in w for w in result.summary["warnings"])
    assert at["value"] < most["lower"]


def test_a_well_in_a_bulge_gives_all_of_its_rate(tmp_path):
    wells = {"w": {"at": [0.25, 1.2], "radius": 0.01, "rate": 2}}
    keys = {"boundary": {"floor": {"dirichlet": 0}}, "wells": wells, "fine": {}}
    summary = solve(tmp_path, arch((2, 2)), quantities={"out": {"flux": "floor"}}, **keys).summary
    assert_holds(summary, {"out": -2}, 1e-6)
    assert summary["relative_error_bound"] < 0.05


@GROUPS
def test_a_pure_neumann_problem_has_the_mean_zero_on_the_curved_domain(tmp_path, groups):
    """u = y - its mean, which is (1 + 0.4 + 0.048) / 2 over the area 1.2."""
    top = "1/hypot(1, 1.2*(1 - 2*x))"
    boundary = {"top": {"neumann": top}, "floor": {"neumann": -1}}
    asked = {"floor": {"mean": "floor"}, "all": {"mean": [[0, 0], [1, 2]]}}
    summary = solve(tmp_path, arch((2, 2)), groups, boundary=boundary, quantities=asked).summary
    assert_holds(summary, {"floor": -1.448 / 2.4, "all": 0}, 1e-5)


def test_dirichlet_data_that_jump_on_a_curved_side(tmp_path):
    """By symmetry, the mean is half."""
    hot = "where(x < 0.5, 1, 0)"
    keys = {"boundary": {"top": {"dirichlet": hot}}, "quantities": {"m": {"mean": "floor"}}}
    assert_holds(solve(tmp_path, arch((3, 2)), fine={}, **keys).summary, {"m": 0.5}, 0.05)


def functions_on_a_curved_mesh(groups):
    mesh = arch().dolfinx_mesh(MPI.COMM_WORLD)
    a, f, g = (fem.Function(fem.functionspace(mesh, e)) for e in (("DG", 0), ("P", 2), ("P", 4)))
    a.x.array[:] = 2
    f.interpolate(lambda x: -4 + 0 * x[0])
    g.interpolate(lambda x: x[1])
    x, v = ufl.SpatialCoordinate(mesh), ufl.TestFunction(g.function_space)
    u = x[0] ** 2 + g
    asked = {"form": {"functional": x[1] * f * v * ufl.dx + g * v * ufl.ds}}
    asked["at"] = {"point": [0.4, 1.27]}
    keys = {"source": f, "boundary": {"all": {"dirichlet": u}}, "quantities": asked}
    fine = {"cells": 1, "degree": 3}
    result = msfem.run({"coefficient": a, "coarse": {"groups": groups}, "fine": fine, **keys})
    expected = number(x[1] * f * u * ufl.dx(degree=16) + g * u * ufl.ds(degree=16))
    assert_holds(result.summary, {"form": expected, "at": 0.4**2 + 1.27}, 2e-3)
    assert number((result.function(g.function_space) - u) ** 2 * ufl.dx(degree=10)) < 1e-8
    assert number(1 * result.fine_mesh().dx()) == pytest.approx(1.2)
    with pytest.raises(msfem.InputError, match="interpolate it into a Lagrange or DG function"):
        msfem.run({"coefficient": a, "source": g.dx(0)})


@GROUPS
def test_functions_on_a_curved_dolfinx_mesh(groups):
    functions_on_a_curved_mesh(groups)


def test_the_same_on_three_ranks(mpirun):
    calls = "from test_curved_meshes import functions_on_a_curved_mesh as f; f('none'); f(6)"
    done = mpirun(3, "-m", "mpi4py", "-c", calls, timeout=60)
    assert done.returncode == 0, done.stderr


def stored(tmp_path, groups="none", **keys):
    config = {"domain": {"mesh": arch((2, 2)).write(tmp_path / "a.msh")}, "coefficient": 1}
    config |= {"coarse": {"groups": groups}, "fine": {"cells": 2, "degree": 3}, **keys}
    msfem.write_store(config, tmp_path / "store")
    return config


@GROUPS
@pytest.mark.parametrize("correct", [False, "auto"])
def test_queries(tmp_path, groups, correct):
    asked = {"out": {"flux": "floor"}, "top": {"flux": "top"}}
    stored(tmp_path, groups, boundary={"floor": {"dirichlet": 0}}, quantities=asked)
    length = (np.hypot(1, 1.2) + np.arcsinh(1.2) / 1.2) / 2
    with msfem.open_store(tmp_path / "store") as store:
        boundary = {"floor": {"dirichlet": 0}, "top": {"neumann": 2}}
        found = store.query(source="y", boundary=boundary, correct=correct).summary
        assert_holds(found, {"out": -0.724 - 2 * length, "top": 2 * length}, 1e-6)
        boundary = {"floor": {"dirichlet": 0}, "top": {"neumann": "1/hypot(1, 1.2*(1 - 2*x))"}}
        asked = {"box": {"mean": [[0.2, 1.185], [0.3, 1.19]]}, "whole": {"integral": 1}}
        found = store.query(source=0, boundary=boundary, quantities=asked, correct=correct).summary
        assert_holds(found, {"box": 1.1875, "whole": 0.724}, 0.1 if correct else 100)


def test_a_query_of_a_pure_neumann_problem(tmp_path):
    boundary = {"top": {"neumann": "1/hypot(1, 1.2*(1 - 2*x))"}, "floor": {"neumann": -1}}
    stored(tmp_path, source=0, boundary=boundary, quantities={"floor": {"mean": "floor"}})
    with msfem.open_store(tmp_path / "store") as store:
        assert_holds(store.query().summary, {"floor": -1.448 / 2.4}, 1e-5)


def test_a_store_knows_its_curves(tmp_path):
    stored(tmp_path, source=1, boundary={"floor": {"dirichlet": 0}})
    other = arch((2, 2))
    other.points[9:, 1] += 0.01 * (other.points[9:, 1] > 1.1)
    other.write(tmp_path / "a.msh")
    refusal = pytest.raises(msfem.InputError, match="shape of the curved cells is not the one")
    with msfem.open_store(tmp_path / "store") as store, refusal:
        store.query(source=2)


@pytest.mark.parametrize("kind", ["dirichlet", "neumann"])
def test_a_mean_allows_for_the_error_of_its_measure(tmp_path, monkeypatch, kind):
    def rough(*given):
        value = exact(*given)[0]
        return 1.01 * value, 0.01 * value

    exact = quantities._measures
    monkeypatch.setattr(quantities, "_measures", rough)
    top = {"neumann": "1/hypot(1, 1.2*(1 - 2*x))"}
    boundary = {"top": top, "floor": {kind: -1.448 / 2.4 if kind == "dirichlet" else -1}}
    asked = {"floor": {"mean": "floor"}}
    summary = solve(tmp_path, arch((2, 2)), boundary=boundary, quantities=asked).summary
    assert_holds(summary, {"floor": -1.448 / 2.4}, 0.013)


def test_the_drain_allows_for_an_uneven_source(tmp_path, monkeypatch):
    """Poincare's constant over the area is 1 / pi^2 times 4, and det J runs from 1 to 2.2."""
    spreads = []
    monkeypatch.setattr(
        evaluation, "Drain", lambda *given: spreads.append(given[1]) or Drain(*given)
    )
    solve(tmp_path, arch((1, 1)), boundary={"xmin": {"neumann": 1}, "xmax": {"neumann": -1}})
    assert spreads[0] == pytest.approx(2.2 * 4 / np.pi**2)


def test_a_study_shares_its_stage_and_tells_curves_apart(tmp_path):
    def flows(height, folder):
        with XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
            file.write_mesh(arch((1, 1), height).dolfinx_mesh())
        config = {"domain": {"mesh": tmp_path / "a.xdmf"}, "coefficient": 1, "fine": {"cells": 1}}
        config |= {"boundary": {"ymin": {"dirichlet": 0}}, "quantities": {"q": {"flux": "ymin"}}}
        config |= {"output": {"fields": False, "pictures": False}, "study": {"source": [1, 2]}}
        return [row["quantities.q.value"] for row in msfem.study(config, output=folder).rows]

    assert flows(0.3, tmp_path / "study") == pytest.approx([-1.2, -2.4])
    with pytest.raises(msfem.InputError, match="holds a different study"):
        flows(0.15, tmp_path / "study")


def test_translates_with_other_curves_are_not_taken_for_each_other(tmp_path):
    def warp(x):
        return [x[0], x[1] * (1 - 0.2 * (x[0] == 0.625))]

    sample = warped(cube([4, 1], jitter=0), warp, 2, lambda x: x[1] > 0.99)
    keys = {"boundary": {"ymin": {"dirichlet": 0}}, "quantities": {"q": {"flux": "ymin"}}}
    assert_holds(solve(tmp_path, sample, source=1, **keys).summary, {"q": -1 + 0.1 / 3}, 1e-9)


def test_boxes_that_differ_in_a_bulge_alone_have_their_own_keys(tmp_path):
    config = {"coefficient": 1, "domain": {"mesh": arch((1, 1)).write(tmp_path / "a.msh")}}
    domain = create_domain(load_config(config), MPI.COMM_SELF)
    boxes = (BoxSource(np.array([[0.4, 1.1], [0.6, top]]), 1.0) for top in (1.15, 1.2))
    loads = (bent(box, domain.medium.bends, 1) for box in boxes)
    assert len({derive_key("", domain.mesh.element(0), [load]) for load in loads}) == 2


def test_the_maximum_principle_sees_a_well_beyond_all_straight_cells(tmp_path):
    wells = {"w": {"at": [0.5, 1.2], "radius": 0.02, "rate": 1}}
    keys = {"boundary": {"floor": {"dirichlet": 0}}, "quantities": {"most": {"max": "all"}}}
    summary = solve(tmp_path, arch((1, 1)), 2, wells=wells, fine={"cells": 1}, **keys).summary
    most = summary["quantities"]["most"]
    assert most["upper"] is None and 1.6 < most["lower"] <= most["value"] < 1.8
