"""`function()` lives on a connected mesh: integrals over facets, against geometry and Gauss."""

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from small_results import PLAIN, hanging, integral, on_mesh, simplices, solved, unequal

import dolfinx

import msfem_dolfinx as msfem
from msfem_dolfinx.output import common_grid, tagged_mesh

CUBE = {"domain": {"box": [[0, 0, 0], [1, 1, 1]]}, "coarse": {"cells": 2}}
CUTS = {
    "box": [[0, 0], [1, 1]],
    "remove": {"notch": [[0.75, 0], [1, 0.5]]},
    "slits": {"crack": [[0.25, 0.5], [0.5, 0.5]]},
}
LIPS = {"domain": CUTS, "boundary": {"crack": {"neumann": 0}, "all": {"dirichlet": 0}}}
SQUARE = dict.fromkeys(("xmin", "xmax", "ymin", "ymax"), 1)
SIDES = SQUARE | {"zmin": 1, "zmax": 1}
NOTCHED = SQUARE | {"xmax": 0.5, "ymin": 0.75, "notch": 0.75, "crack": 0.5}
CASES = {
    "box": (lambda _: PLAIN, None, SQUARE),
    "line": (lambda _: PLAIN | {"domain": {"box": [0, 1]}}, unequal, {"xmin": 1, "xmax": 1}),
    "cuts": (lambda _: PLAIN | LIPS, unequal, NOTCHED),
    "short slit": (lambda _: PLAIN | LIPS | {"fine": PLAIN["fine"] | {"cells": 1}}, None, NOTCHED),
    "hanging": (lambda _: PLAIN, lambda mesh: unequal(hanging(mesh)), SQUARE),
    "graded": (lambda _: PLAIN | {"quantities": {"u": {"point": [0.3, 0.4]}}}, None, SQUARE),
    "bricks": (lambda _: PLAIN | CUBE, unequal, SIDES),
    "triangles": (lambda comm: on_mesh(simplices(2, 3, comm)), unequal, SQUARE),
    "tetrahedra": (lambda comm: on_mesh(simplices(3, 1, comm)), unequal, SIDES),
}


def check_connected(result, sizes):
    """The source is 3, and u is 0 on all parts but the crack."""
    u, flux, fine = result.function(), result.flux_function(), result.fine_mesh()
    assert not u.ufl_element().discontinuous and u.function_space.mesh is fine.mesh
    assert {name: integral(1 * fine.ds(name)) for name in fine.parts} == pytest.approx(sizes)
    assert integral(1 * fine.ds()) == pytest.approx(sum(sizes.values()))
    assert integral(u**2 * fine.ds(*sizes.keys() - {"crack"})) < 1e-25
    normal = ufl.FacetNormal(fine.mesh)
    assert integral(ufl.dot(flux, normal) * ufl.ds) == pytest.approx(-3 * integral(1 * fine.dx()))
    assert integral(ufl.jump(flux, normal) ** 2 * ufl.dS) < 1e-20
    # Each cell's own share of its facets makes 1, so none is missed between the ranks.
    share = 1 / ufl.FacetArea(fine.mesh) if fine.mesh.topology.dim > 1 else 1
    if fine.mesh.topology.cell_name() in ("interval", "triangle", "tetrahedron"):
        cells = fine.mesh.topology.index_map(dim := fine.mesh.topology.dim).size_global
        twice = 2 * ufl.avg(share) if dim > 1 else 2
        assert integral(share * fine.ds() + twice * fine.dS()) == pytest.approx((dim + 1) * cells)
    nodes = u.function_space.tabulate_dof_coordinates()[::7, : fine.mesh.topology.dim]
    away = np.abs(nodes[:, -1] - 0.5) > 1e-9 if "crack" in sizes else slice(None)
    np.testing.assert_allclose(u.x.array[::7][away], result.evaluate(nodes)[away], atol=1e-12)
    apart = result.function(connected=False)
    energies = [integral(ufl.grad(v) ** 2 * ufl.dx) for v in (u, apart)]
    assert energies[0] == pytest.approx(energies[1], rel=1e-10)


def check_case(name, comm):
    config, change, sizes = CASES[name]
    check_connected(solved(config(comm), comm, change), sizes)


@pytest.mark.parametrize("name", CASES)
def test_facet_integrals_are_right(name):
    check_case(name, MPI.COMM_SELF)


def test_a_broken_basis_keeps_its_jumps():
    basis = {"coefficient": "2 + sin(9*x*y)", "basis": {"kind": "oversampled"}}
    result = solved(PLAIN | basis, MPI.COMM_SELF)
    assert integral(ufl.jump(result.function()) ** 2 * ufl.dS) > 1e-9
    assert integral(1 * result.fine_mesh().ds()) == pytest.approx(4)


def walls(conducts):
    padded = np.pad(conducts, 1)
    return sum(np.count_nonzero(np.diff(padded, axis=axis)) for axis in range(padded.ndim))


def check_voids(shape, method, conditions, comm):
    """Many voxels touch at a corner or an edge alone, and u is not periodic."""
    values = 1.0 * (np.random.default_rng(1).random(shape) < 0.72)
    config = {"coefficient": values, "method": method}
    if method == "multiscale":
        config |= {"coarse": {"cells": 2}, "fine": {"refine": 1, "degree": 2, "assembly": "tensor"}}
    asked = {"upscale": {"conditions": conditions, "directions": ["x"]}}
    result = msfem.upscale(
        config | asked | {"estimator": {"sharpen": 0}}
        if method == "multiscale"
        else config | asked,
        comm=comm,
    )
    u, fine, kept = result.function(), result.fine_mesh(), np.isfinite(result.to_array())
    assert integral(1 * fine.ds()) == pytest.approx(walls(kept))
    assert integral(1 * fine.ds("xmax")) == pytest.approx(kept[..., -1].sum())
    assert integral(1 * fine.dS()) == pytest.approx(kept.ndim * kept.sum() - walls(kept) / 2)
    assert integral(ufl.grad(u) ** 2 * ufl.dx) == pytest.approx(result.energy_norm**2, rel=1e-9)
    assert integral(ufl.jump(u) ** 2 * ufl.dS) < 1e-20
    assert not u.ufl_element().discontinuous or (len(shape), method) == (3, "multiscale")


VOIDS = [
    ((40, 70), "voxels", "fixed"),
    ((9, 10, 17), "voxels", "periodic"),
    ((12, 14), "multiscale", "periodic"),
    ((4, 6, 6), "multiscale", "fixed"),
]


@pytest.mark.parametrize(("shape", "method", "conditions"), VOIDS)
def test_voids_and_periodic_sides_stay_apart(shape, method, conditions):
    check_voids(shape, method, conditions, MPI.COMM_SELF)


def check_tags(comm, **keys):
    mesh = dolfinx.mesh.create_unit_square(comm, 8, 8)
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    is_left = dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, 0] < 0.25
    floor = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: (x[1] < 1e-9) & (x[0] < 0.6))
    domain = {
        "cell_tags": dolfinx.mesh.meshtags(mesh, 2, cells, np.where(is_left, 12, 5).astype("i4")),
        "facet_tags": dolfinx.mesh.meshtags(mesh, 1, floor, 7),
        "names": {"steel": 12, "floor": 7},
    }
    config = on_mesh(mesh, domain=domain, coefficient={"regions": {"steel": 5, "5": 1}}, **keys)
    fine = solved(config, comm).fine_mesh()
    assert fine.regions == {"steel": 12, "5": 5} and fine.parts["floor"] == 7
    assert [integral(1 * fine.dx(region)) for region in ("steel", 5)] == pytest.approx([0.25, 0.75])
    ds = ufl.Measure("ds", fine.mesh, subdomain_data=fine.facet_tags)
    assert integral(1 * ds(7)) == pytest.approx(0.5)
    with pytest.raises(msfem.InputError, match="no part 'flor'; did you mean 'floor'"):
        fine.ds("flor")


def test_the_users_tags_keep_their_numbers():
    check_tags(MPI.COMM_SELF)


def test_a_common_grid_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(common_grid, "_BYTES_PER_CORNER", 1e12)
    result = solved(PLAIN, MPI.COMM_SELF, unequal)
    with pytest.raises(msfem.InputError, match=r"in place of 136\..*connected=False"):
        result.function()
    assert integral(result.function(connected=False) * ufl.dx) > 0


def test_cells_that_do_not_meet_are_refused(monkeypatch):
    glue = tagged_mesh.glue
    monkeypatch.setattr(
        tagged_mesh,
        "glue",
        lambda c, x, *rest: glue(c, x + 1e-9 * np.arange(len(x))[:, None], *rest),
    )
    with pytest.raises(msfem.InputError, match="meet no neighbour"):
        solved(PLAIN, MPI.COMM_SELF).function()


def on_ranks():
    comm = MPI.COMM_WORLD
    for name in ("cuts", "hanging", "tetrahedra"):
        check_case(name, comm)
    check_connected(solved(PLAIN | {"coarse": {"cells": [2, 1]}}, comm), SQUARE)  # a rank has none
    for case in VOIDS[1:3]:
        check_voids(*case, comm)
    check_tags(comm)
