"""The solution and the flux in a caller's space, and the flux through the faces of voxels."""

import basix.ufl
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from small_results import PLAIN, imbalance, integral, on_mesh, simplices, solved, unequal
from test_output_values import quadratic, quadratic_flux, solve_quadratic

import dolfinx
from dolfinx.fem import functionspace
from dolfinx.mesh import CellType

import msfem_dolfinx as msfem

SELF = MPI.COMM_SELF


def check_quadratic(result, mesh, flux_element):
    dim, dtype = mesh.geometry.dim, mesh.geometry.x.dtype
    for call, exact, element in (
        (result.function, lambda x: quadratic(x[:dim].T), ("Lagrange", 3)),
        (result.flux_function, lambda x: quadratic_flux(x[:dim].T).T, flux_element),
        (result.flux_function, lambda x: quadratic_flux(x[:dim].T).T, ("DG", 1, (dim,))),
    ):
        expected = dolfinx.fem.Function(space := functionspace(mesh, element), dtype=dtype)
        expected.interpolate(exact)
        close = 1e-6 if dtype == np.float64 else 1e-4
        np.testing.assert_allclose(call(space).x.array, expected.x.array, atol=close)


@pytest.mark.parametrize("cell", ["box", "simplex"])
def test_any_mesh_of_the_domain_gets_the_solution(cell):
    plane, solid = solve_quadratic(2, cell), solve_quadratic(3, cell)
    check_quadratic(plane, simplices(2, 7, SELF), ("RT", 2))
    check_quadratic(plane, simplices(2, 1, SELF), ("BDM", 1))
    check_quadratic(
        plane, simplices(2, 2, SELF), basix.ufl.quadrature_element("triangle", (2,), degree=3)
    )
    check_quadratic(plane, dolfinx.mesh.create_unit_square(SELF, 3, 3, dtype=np.float32), ("RT", 1))
    inner = dolfinx.mesh.create_rectangle(
        SELF, [[0.1, 0], [0.7, 1]], [3, 5], CellType.quadrilateral
    )
    check_quadratic(plane, inner, ("RTCF", 2))
    check_quadratic(solid, simplices(3, 3, SELF), ("RT", 2))
    check_quadratic(solid, simplices(3, 2, SELF), ("N1curl", 2))
    check_quadratic(
        solid, dolfinx.mesh.create_unit_cube(SELF, 1, 2, 3, CellType.hexahedron), ("NCF", 1)
    )


def check_balance(dim, degree, cells, comm, **keys):
    """The target's own rules would miss the moments of a richer or a subdivided flux."""
    mesh = simplices(dim, 6 if dim == 2 else 2, comm)
    fine = {"cells": cells, "degree": degree, "assembly": "tensor"}
    result = solved(on_mesh(mesh, fine=fine, coefficient="2 + x*y", **keys), comm)
    for order in {1, degree}:
        assert imbalance(result.flux_function(functionspace(mesh, ("RT", order))), 3) < 1e-10
    own = result.flux_function(functionspace(result.fine_mesh().mesh, ("RT", degree)))
    assert integral((own - result.flux_function()) ** 2 * ufl.dx) < 1e-22


@pytest.mark.parametrize(("dim", "degree", "cells"), [(2, 1, 1), (2, 3, 1), (2, 2, 3), (3, 2, 2)])
def test_the_flux_keeps_its_balance(dim, degree, cells):
    check_balance(dim, degree, cells, SELF)


@pytest.mark.parametrize("origin", [0, 5e6])
def test_a_point_on_a_facet_takes_the_side_of_its_own_cell(origin):
    """Along layers the flux jumps with A."""
    layers, box = np.array([1.0, 7.0, 2.0]), origin + np.array([[0, 0], [0.4, 0.3]])
    config = {
        "coefficient": {"array": np.tile(layers, (4, 1)).T},
        "domain": {"box": box.tolist()},
        "boundary": {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 0.4}},
    }
    mesh = dolfinx.mesh.create_rectangle(SELF, box, [4, 3])
    space = functionspace(mesh, ("DG", 1, (2,)))
    flux = msfem.run(config, comm=SELF).flux_function(space).x.array[::2][space.dofmap.list]
    rows = (mesh.geometry.x[mesh.geometry.dofmaps[0], 1].mean(axis=1) - origin) // 0.1
    np.testing.assert_allclose(flux / layers[rows.astype(int), None], 1, rtol=1e-6)


def test_a_mesh_in_the_x_z_plane_keeps_its_axes():
    flat = simplices(2, 2, SELF)
    geometry = basix.ufl.element("Lagrange", "triangle", 1, shape=(3,))
    cells, points = flat.geometry.dofmaps[0].astype(np.int64), flat.geometry.x[:, [0, 2, 1]]
    mesh = dolfinx.mesh.create_mesh(SELF, cells, geometry, points)
    ramp = {"coefficient": 2, "source": 0, "boundary": {"all": {"dirichlet": "x + 3*z"}}}
    flux = solved(on_mesh(mesh, **ramp), SELF).flux_function(functionspace(mesh, ("DG", 0, (3,))))
    np.testing.assert_allclose(flux.x.array.reshape(-1, 3) - [2, 0, 6], 0, atol=1e-9)


def test_voids_have_no_potential_and_no_flux():
    values = np.array([[1.0] * 4, [0.0] * 4, [0.0] * 4])
    ends = {"xmin": {"dirichlet": 0}, "xmax": {"dirichlet": 4}}
    result = msfem.run({"coefficient": values, "boundary": ends}, comm=SELF)
    mesh = dolfinx.mesh.create_rectangle(SELF, [[0, 0], [4, 3]], [4, 3], CellType.quadrilateral)
    u = result.function(functionspace(mesh, ("Lagrange", 1)))
    x, y, _ = u.function_space.tabulate_dof_coordinates().T
    np.testing.assert_allclose(u.x.array, np.where(y < 1.5, x, np.nan), atol=1e-9)
    flux = result.flux_function(functionspace(mesh, ("DG", 1, (2,))))
    assert integral(flux[0] * ufl.dx) == pytest.approx(4)
    mesh.geometry.x[:] *= 1.5
    with pytest.raises(msfem.InputError, match="outside the domain"):
        result.function(u.function_space)


def check_refusals(result, comm):
    mesh = simplices(2, 4, comm)
    mixed = functionspace(
        mesh, basix.ufl.mixed_element([functionspace(mesh, ("P", 1)).ufl_element()] * 2)
    )
    wider = dolfinx.mesh.create_rectangle(comm, [[0, 0], [1.001, 1]], [6, 6])
    line = dolfinx.mesh.create_unit_interval(comm, 6)
    for call, space, words in (
        (result.function, functionspace(mesh, ("RT", 1)), r"shape \(2,\), and needs \(\)"),
        (result.flux_function, functionspace(mesh, ("P", 1)), r"shape \(\), and needs \(2,\)"),
        (result.function, mixed, "collapse"),
        (result.function, mixed.sub(0), "collapse"),
        (result.function, mesh, "expected a dolfinx.fem.FunctionSpace"),
        (result.function, functionspace(wider, ("P", 1)), r"outside the domain, as at \(1.001, "),
        (result.function, functionspace(line, ("P", 1)), "the domain has x, y"),
        (
            result.function,
            functionspace(simplices(3, 2, comm), ("P", 1)),
            "beyond the domain's axes",
        ),
    ):
        with pytest.raises(msfem.InputError, match=words):
            call(space)


def test_unfit_spaces_are_refused():
    check_refusals(result := solved(PLAIN, SELF), SELF)
    with pytest.raises(msfem.InputError, match="face_fluxes: the medium has no voxels"):
        result.face_fluxes()


def net_outflow(result, order):
    faces = result.face_fluxes()
    scale = max(np.abs(own).max() for own in faces)
    return sum(
        np.diff(own, axis=order.index(a)) for a, own in zip("xyz", faces, strict=False)
    ), scale


def porous(shape):
    rng = np.random.default_rng(2)
    return np.exp(rng.normal(size=shape)) * (rng.random(shape) < 0.8)


def check_run_faces(order, comm, change=None, **keys):
    shape = (6, 8, 4)[: len(order)]
    sources, spacing = np.random.default_rng(0).normal(size=shape), [0.5, 2, 3][: len(order)]
    config = {
        "coefficient": {
            "array": 1 + porous(shape) if keys else porous(shape),
            "order": order,
            "spacing": spacing,
        },
        "source": {"array": sources * (bool(keys) | (porous(shape) > 0)), "order": order},
        "coarse": {"cells": 2},
        "fine": {"refine": 2 if len(order) < 3 else 1, "degree": 2, "assembly": "tensor"},
        "estimator": {"sharpen": 0},
    }
    result = solved(config | keys, comm, change)
    outflow, scale = net_outflow(result, order)
    kept = np.isfinite(result.to_array())
    np.testing.assert_allclose(
        outflow[kept], -sources[kept] * np.prod(spacing), rtol=0, atol=1e-12 * scale
    )


def check_upscaled_faces(method, conditions, comm):
    config = {"coefficient": porous((6, 9, 20)), "method": method}
    if method == "multiscale":
        config |= {"fine": {"refine": 1, "degree": 1, "assembly": "tensor"}}
    result = msfem.upscale(
        config | {"upscale": {"conditions": conditions, "directions": ["x"]}}, comm=comm
    )
    outflow, scale = net_outflow(result, "zyx")
    assert np.abs(outflow).max() < 1e-12 * scale
    along_x, means = result.face_fluxes()[0], result.flux_array()
    assert along_x.mean(axis=(0, 1)) == pytest.approx(means[..., 0].mean(), rel=1e-10)
    assert means[..., 0].mean() == pytest.approx(result.effective["xx"]["lower"], rel=0.02)


@pytest.mark.parametrize("order", ["x", "yx", "xy", "xzy"])
def test_the_faces_balance_each_voxels_source(order):
    check_run_faces(
        order, SELF, unequal if len(order) == 2 else None, **{"basis": {}} if order == "x" else {}
    )


def test_the_faces_balance_on_graded_grids_and_beside_cuts():
    check_run_faces("yx", SELF, quantities={"u": {"point": [1.3, 5.1]}})
    check_run_faces("yx", SELF, domain={"remove": {"notch": [[0, 0], [2, 6]]}})
    slit = {"domain": {"slits": {"crack": [[0, 6], [2, 6]]}}}
    check_run_faces("yx", SELF, boundary={"xmax": {"dirichlet": 0}}, **slit)
    with pytest.raises(msfem.InputError, match="a slit gives off"):
        check_run_faces("yx", SELF, **slit)


@pytest.mark.parametrize("conditions", ["fixed", "periodic"])
@pytest.mark.parametrize("method", ["voxels", "multiscale"])
def test_the_faces_of_an_upscaled_sample_balance(method, conditions):
    check_upscaled_faces(method, conditions, SELF)


def on_ranks():
    world = MPI.COMM_WORLD
    for ours, theirs in ((world, world), (world, SELF), (SELF, world)):
        result = solve_quadratic(2, "box", ours)
        check_quadratic(result, simplices(2, 5 + (theirs is SELF) * world.rank, theirs), ("RT", 2))
        check_refusals(result, theirs)
    check_quadratic(solve_quadratic(2, "simplex", world), simplices(2, 1, world), ("RT", 2))
    check_balance(2, 3, 2, world)
    check_run_faces("yx", world, unequal)
    check_upscaled_faces("voxels", "fixed", world)
