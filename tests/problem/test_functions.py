"""DOLFINx Functions as data, and UFL forms as quantities, against plain DOLFINx."""

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from scipy.sparse.linalg import spsolve

import dolfinx
from dolfinx import fem

import msfem_dolfinx as msfem
from msfem_dolfinx import InputError
from msfem_dolfinx.config import load_config
from msfem_dolfinx.fem import sampling
from msfem_dolfinx.mesh.domain import create_domain
from msfem_dolfinx.problem.functions import bind
from msfem_dolfinx.problem.projection import sample_data


def unit_mesh(dim, count=3, comm=MPI.COMM_SELF):
    create = {1: "interval", 2: "square", 3: "cube"}[dim]
    return getattr(dolfinx.mesh, f"create_unit_{create}")(comm, *[count, count, 1][:dim])


def function(mesh, family, degree, values=lambda x: np.sin(9 * x[0] + 5 * x[1] + 2 * x[2]) + x[0]):
    found = fem.Function(fem.functionspace(mesh, (family, degree)))
    found.interpolate(values)
    return found


def tags(mesh, dim, **tests):
    """1, 2, ... where all the vertices pass each test."""
    found = [dolfinx.mesh.locate_entities(mesh, dim, test) for test in tests.values()]
    values = np.repeat(np.arange(1, len(found) + 1, dtype=np.int32), list(map(len, found)))
    order = np.argsort(np.concatenate(found))
    return dolfinx.mesh.meshtags(mesh, dim, np.concatenate(found)[order], values[order])


class Case:
    """Each kind of datum is a Function: u is given on xmin, and ymax or xmax is cooled."""

    def __init__(self, dim, family, degree, count=3, comm=MPI.COMM_SELF):
        self.mesh = mesh = unit_mesh(dim, count, comm)
        self.a = function(mesh, "DG", 0, lambda x: 2 + np.sin(3 * x[0] + x[1]))
        self.f = function(mesh, family, degree)
        self.held = function(mesh, "Lagrange", max(degree, 1), lambda x: 2 + np.cos(3 * x[1]))
        self.x = ufl.SpatialCoordinate(mesh)
        sides = {"xmin": lambda x: x[0] == 0, "xmax": lambda x: x[0] > 1 - 1e-9}
        sides |= {"ymin": lambda x: x[1] == 0} if dim > 1 else {}
        self.ds = ufl.Measure("ds", mesh, subdomain_data=tags(mesh, dim - 1, **sides))
        left = tags(mesh, dim, left=lambda x: x[0] < 0.7)
        self.dx = ufl.Measure("dx", mesh, subdomain_data=left)

    def forms(self, v):
        x, dx, ds = self.x, self.dx, self.ds
        return {
            "plain": self.f * v * dx,
            "mixed": (self.f * ufl.sin(4 * x[0]) + x[0] / self.a) * v * dx(1) + 3 * v * ds(2),
            "walls": self.f * ufl.exp(x[0]) * v * ds + x[0] * v * ds((1, 2)) + v * ds(1),
        }

    def config(self, **keys):
        boundary = {
            "xmin": {"dirichlet": self.held},
            "xmax": {"robin": {"coefficient": 2, "ambient": self.f}},
        }
        boundary |= {"ymin": {"neumann": self.f}} if self.mesh.topology.dim > 1 else {}
        forms = self.forms(ufl.TestFunction(self.f.function_space))
        quantities = {name: {"functional": form} for name, form in forms.items()}
        given = {"coefficient": self.a, "domain": {"mesh": self.mesh}, "source": self.f}
        if self.mesh.topology.dim == 1:
            self.a.x.array[:], given["coefficient"] = 2, 2
        return given | {"boundary": boundary, "quantities": quantities} | keys

    def solution(self, degree):
        """By plain DOLFINx."""
        space = fem.functionspace(self.mesh, ("Lagrange", degree))
        u, v, found = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
        a = self.a * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + 2 * u * v * self.ds(2)
        load = self.f * v * ufl.dx + 2 * self.f * v * self.ds(2) + self.f * v * self.ds(3)
        matrix = fem.assemble_matrix(fem.form(a)).to_scipy().tocsr()
        found.interpolate(self.held)
        values, free = found.x.array, space.tabulate_dof_coordinates()[:, 0] > 1e-9
        values[free] = 0
        right = fem.assemble_vector(fem.form(load)).array - matrix @ values
        values[free] = spsolve(matrix[free][:, free], right[free])
        return found

    def expected(self, degree=6):
        forms = self.forms(self.solution(degree))
        return {name: fem.assemble_scalar(fem.form(form)) for name, form in forms.items()}


def fine(cells, degree):
    return {"fine": {"cells": cells, "degree": degree, "assembly": "tensor"}}


def holds(summary, expected, width):
    for name, value in expected.items():
        found = summary["quantities"][name]
        assert found["lower"] <= value <= found["upper"], (name, value, found)
        assert found["upper"] - found["lower"] < width, (name, found)


@pytest.mark.parametrize(
    ("dim", "family", "degree"), [(1, "DG", 1), (2, "DG", 0), (2, "Lagrange", 3), (3, "DG", 1)]
)
def test_functions_and_forms_agree_with_dolfinx(dim, family, degree):
    case = Case(dim, family, degree, 3 if dim < 3 else 2)
    configs = [case.config(**fine(1, 1)), case.config(**fine(3 if dim < 3 else 2, 2))]
    expected = case.expected()
    for config, width in zip(configs, (15, 0.02 if dim < 3 else 0.5), strict=True):
        summary = msfem.run(config).summary
        holds(summary, expected, width)
        assert summary["guarantee"] == "quadrature"
    config["quantities"] = {"plain": {"integral": case.f}}
    summary = msfem.run(config).summary
    holds(summary, {"plain": expected["plain"]}, width)
    assert summary["guarantee"] == "strict"


def test_points_and_extremes_see_the_cell_that_they_lie_in():
    mesh = unit_mesh(1, 4)
    source = function(mesh, "DG", 0, lambda x: 32.0 * (x[0] > 0.5))
    quantities = {"at": {"point": [0.75]}, "on": {"point": [0.5]}, "top": {"max": "all"}}
    config = {"coefficient": 1, "domain": {"mesh": mesh}, "source": source}
    summary = msfem.run(config | {"quantities": quantities} | fine(2, 2)).summary
    holds(summary, {"at": 2, "on": 2}, 1e-4)
    assert summary["quantities"]["top"]["lower"] == pytest.approx(2.25, abs=1e-3)
    assert summary["quantities"]["top"]["upper"] is None


def test_the_range_of_a_function_holds_its_peak_between_nodes():
    mesh = unit_mesh(2, 1)
    held = function(mesh, "Lagrange", 2, lambda x: 1 - (x[1] - 0.3) ** 2)
    config = {"coefficient": 1, "domain": {"mesh": mesh}, "quantities": {"top": {"max": "all"}}}
    summary = msfem.run(config | {"boundary": {"xmin": {"dirichlet": held}}} | fine(1, 2)).summary
    assert 1 <= summary["quantities"]["top"]["upper"] < 1.3


@pytest.mark.parametrize("waves", [0, 30])
def test_a_function_times_a_formula_is_projected_within_its_errors(waves):
    mesh = unit_mesh(2, 1)
    w, x = function(mesh, "DG", 3, lambda x: (x[0] - 0.5) ** 3), ufl.SpatialCoordinate(mesh)
    source = w * ufl.cos(waves * x[0]) if waves else w
    config = load_config({"coefficient": 1, "domain": {"mesh": mesh}, "source": source})
    domain = create_domain(config, MPI.COMM_SELF)
    cells = domain.mesh.held.mesh.cells
    found = sample_data([bind(config.source, MPI.COMM_SELF, domain, "")], cells, 1)
    exact = sampling.project(
        lambda x, _: (x[:, 0] - 0.5) ** 3 * np.cos(waves * x[:, 0]), cells, 1, [40, 40]
    )
    weights, missed = sampling.rule(cells.cell, 1)[1], exact.values - found.values
    assert (np.abs(weights @ missed) <= found.mean_errors + 1e-14).all()
    assert (np.sqrt(weights @ missed**2) <= found.errors + 1e-14).all()
    assert (exact.tail <= found.tails + 1e-14).all()


def test_a_form_on_dirichlet_parts_holds_waves_that_its_rule_misses():
    mesh = unit_mesh(2, 1)
    v, x = ufl.TestFunction(fem.functionspace(mesh, ("Lagrange", 1))), ufl.SpatialCoordinate(mesh)
    wave = ufl.sin(8 * np.pi * x[1])
    config = {"coefficient": 1, "domain": {"mesh": mesh}, "boundary": {"all": {"dirichlet": wave}}}
    config["quantities"] = {"q": {"functional": wave * v * ufl.ds}}
    holds(msfem.run(config | fine(1, 1)).summary, {"q": 1}, 2)


def test_a_changed_function_is_not_taken_from_a_store(tmp_path):
    case = Case(2, "DG", 0)
    config = case.config(**fine(2, 2))
    msfem.write_store(config, tmp_path / "store")
    with msfem.open_store(tmp_path / "store", config=config) as store:
        for _ in range(2):
            data = {key: config[key] for key in ("source", "boundary", "quantities")}
            holds(store.query(**data).summary, case.expected(), 0.05)
            case.f.x.array[:] = 3 - case.f.x.array[::-1]
        with pytest.raises(InputError, match=r"not domain\.mesh"):
            store.query(**data | {"source": function(unit_mesh(2), "DG", 0)})


def test_a_source_on_a_grid_becomes_voxels():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 4, 2, dolfinx.mesh.CellType.quadrilateral)
    config = {
        "coefficient": function(mesh, "DG", 0, lambda x: 1 + 0 * x[0]),
        "source": function(mesh, "DG", 0, lambda x: 8.0 * (x[0] > 0.75)),
        "boundary": {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 0}},
        "quantities": {"q": {"flux": "xmin"}},
    }
    holds(msfem.run(config).summary, {"q": -0.25}, 0.01)


def test_what_cannot_be_bounded_is_refused():
    case = Case(2, "DG", 1)
    config, v, smooth = case.config(), ufl.TestFunction(case.f.function_space), case.held
    broken = function(case.mesh, "DG", 0)
    empty = function(case.mesh, "DG", 0, lambda x: np.where(x[0] > 0.8, np.nan, 1))
    steps = {"xmin": {"dirichlet": smooth}, "ymin": {"dirichlet": 0}}
    for keys, cause in (
        ({"source": function(unit_mesh(2), "DG", 0)}, "source: lies on a DOLFINx mesh that is not"),
        ({"source": empty}, r"source: is nan in the cell around \(0\.8"),
        ({"source": ufl.sin(smooth)}, "source: .*interpolate it"),
        ({"coefficient": 2 * case.a}, "coefficient: a DOLFINx Function cannot stand here"),
        ({"boundary": {"xmin": {"dirichlet": broken}}}, r"xmin.dirichlet: .*jumps .* at \(0, "),
        ({"boundary": steps}, "boundary: the Dirichlet data jump from 0 on ymin to 3 on xmin"),
    ):
        with pytest.raises(InputError, match=cause):
            msfem.check(config | keys)
    for form, cause in (
        (v.dx(0) * ufl.dx, "a derivative of the test function"),
        (v("+") * ufl.dS, "only dx and ds"),
        (smooth * ufl.dx, "linear in one scalar test function"),
        (v * v * ufl.dx, "a weight times the test function"),
        (v * ufl.dx(4), "needs MeshTags"),
        (v * case.ds(9), "nothing has the subdomain id 9; .* 1, 2, 3"),
        ("x", "expected a UFL form"),
    ):
        with pytest.raises(InputError, match=f"quantities.q.functional: .*{cause}"):
            msfem.check(config | {"quantities": {"q": {"functional": form}}})


DISTRIBUTED = """
from test_functions import *
expected = Case(2, "Lagrange", 2, 6).expected(5)
case = Case(2, "Lagrange", 2, 6, MPI.COMM_WORLD)
config = case.config(**fine(1, 2))
holds(msfem.run(config).summary, expected, 0.05)
holds(msfem.run(config | {"coarse": {"groups": 5}}).summary, expected, 0.05)

# An electrode at x = 1/3 and a section at x = 2/3, between which u is a parabola.
at = {str(x): lambda points, x=x: np.isclose(points[0], x) for x in (1 / 3, 2 / 3)}
inner = {
    "domain": {"mesh": case.mesh, "facet_tags": tags(case.mesh, 1, **at)},
    "coefficient": 1,
    "source": function(case.mesh, "DG", 0, lambda x: 18.0 * (x[0] > 1 / 3)),
    "boundary": {1: {"dirichlet": function(case.mesh, "Lagrange", 1, lambda x: 3 * x[0])}},
    "quantities": {"m": {"mean": 2}, "q": {"flux": 2}, "p": {"point": [0.7, 0.4]}},
}
for groups in ("none", 5):
    summary = msfem.run(inner | fine(1, 2) | {"coarse": {"groups": groups}}).summary
    holds(summary, {"m": 4, "q": -6, "p": 4.19}, 0.05)
case.f.x.array[:1] = np.nan if MPI.COMM_WORLD.rank == 1 else 0
with pytest.raises(InputError, match="is nan"):
    msfem.run(config)
"""


def test_functions_on_a_distributed_mesh(mpirun):
    process = mpirun(3, "-c", DISTRIBUTED)
    assert process.returncode == 0, process.stderr


def test_a_form_on_a_submesh_is_not_taken_for_one_on_the_domain():
    mesh = unit_mesh(2, 2)
    half = dolfinx.mesh.create_submesh(mesh, 2, np.arange(4, dtype=np.int32))[0]
    v, w = (ufl.TestFunction(fem.functionspace(own, ("P", 1))) for own in (mesh, half))
    for form in (w * ufl.dx, w * ufl.ds, v * ufl.dx + v * ufl.dx(half)):
        quantities = {"q": {"functional": form}}
        with pytest.raises(InputError, match="submesh, give the measure MeshTags"):
            msfem.run({"coefficient": 1, "domain": {"mesh": mesh}, "quantities": quantities})
