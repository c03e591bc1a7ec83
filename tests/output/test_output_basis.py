"""The method laid open: the coarse system, its basis and the indicators."""

import numpy as np
import pytest
import scipy.sparse
import ufl
from mpi4py import MPI
from small_results import PLAIN, hanging, integral, solved

import dolfinx

import msfem_dolfinx as msfem

SELF = MPI.COMM_SELF
SMALL = PLAIN | {"coefficient": "2 + sin(9*x*y)", "coarse": {"cells": 3}, "basis": {"modes": 1}}
DIRICHLET = {"boundary": {"xmin": {"dirichlet": "5 + y**3"}, "ymax": {"neumann": "x"}}}
ROBIN = {"boundary": {"xmax": {"robin": {"coefficient": 2, "ambient": "1 + y"}}}}
NEUMANN = {"source": "x - 0.5", "boundary": {"all": {"neumann": 0}}}
CASES = {
    "dirichlet": DIRICHLET,
    "robin": ROBIN,
    "neumann": NEUMANN,
    "linear": DIRICHLET | {"basis": {"kind": "linear"}},
    "oversampled": NEUMANN | {"basis": {"kind": "oversampled"}},
    "petrov": DIRICHLET | {"basis": {"kind": "composed", "test": "petrov-galerkin", "order": 2}},
    "no unknown": {"basis": {"kind": "linear"}, "coarse": {"cells": 1}},
}


def gathered(result, comm):
    matrix, *vectors = system = result.coarse_system()
    starts, columns, values = matrix.getValuesCSR()
    rows = scipy.sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.size[1]))
    found = [
        np.concatenate(comm.allgather(own)) for own in (rows.toarray(), *(v.array for v in vectors))
    ]
    for each in system:
        each.destroy()
    return found


def check_by_hand(result, comm, is_regular=True):
    matrix, rhs, solution = gathered(result, comm)
    by_hand = np.linalg.solve(matrix, rhs) if is_regular else np.linalg.lstsq(matrix, rhs, 1e-11)[0]
    u, expected = result.data_response(), result.function()
    if is_regular:
        np.testing.assert_allclose(by_hand, solution, atol=1e-9)
    for i, value in enumerate(by_hand):
        phi = result.basis_function(i)
        assert phi.function_space == expected.function_space
        u.x.array[:] += value * phi.x.array
    np.testing.assert_allclose(u.x.array, expected.x.array, atol=1e-8)


@pytest.mark.parametrize("name", CASES)
def test_solving_by_hand_gives_the_function(name):
    check_by_hand(solved(SMALL | CASES[name], SELF), SELF)


def test_with_hanging_nodes_periodic_sides_and_voids():
    check_by_hand(solved(SMALL | DIRICHLET | {"coarse": {"cells": 2}}, SELF, hanging), SELF)
    for share in (1, 0.75):
        rng = np.random.default_rng(0)
        values = (1 + rng.random((8, 8))) * (rng.random((8, 8)) < share)
        config = {"coefficient": values, "method": "multiscale", "coarse": {"cells": 2}}
        config |= {"fine": {"refine": 1, "degree": 2, "assembly": "tensor"}}
        result = msfem.upscale(config | {"upscale": {"conditions": "periodic"}}, comm=SELF)
        matrix, rhs, solution = gathered(result, SELF)
        np.testing.assert_allclose(matrix @ solution, rhs, atol=1e-9)
        check_by_hand(result, SELF, is_regular=share == 1)


def test_the_system_is_what_dolfinx_assembles_from_the_basis():
    result = solved(PLAIN | DIRICHLET | {"coarse": {"cells": 2}, "basis": {"modes": 1}}, SELF)
    matrix, rhs, _ = gathered(result, SELF)
    assert len(rhs) == result.summary["coarse_dofs"]
    fine, space = result.fine_mesh(), result.function().function_space
    u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(fine.mesh)
    energy = dolfinx.fem.form((2 + x[0]) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx)
    stiffness = dolfinx.fem.assemble_matrix(energy).to_dense()
    load = dolfinx.fem.assemble_vector(
        dolfinx.fem.form(3 * v * ufl.dx + x[0] * v * fine.ds("ymax"))
    )
    basis = np.array([result.basis_function(i).x.array for i in range(len(rhs))])
    np.testing.assert_allclose(matrix, basis @ stiffness @ basis.T, atol=1e-9)
    residual = load.array - stiffness @ result.data_response().x.array
    np.testing.assert_allclose(rhs, basis @ residual, atol=1e-9)


def test_the_answer_to_a_query_is_laid_open_too(tmp_path):
    msfem.write_store(SMALL, tmp_path, comm=SELF, overrides={"coarse.cells": 2})
    with msfem.open_store(tmp_path, comm=SELF) as store:
        check_by_hand(store.query(source="x"), SELF)


def check_indicators(comm):
    """With polynomial data each share is the element's constitutive error."""
    result = solved(PLAIN | {"coefficient": 2, "coarse": {"cells": [3, 2]}}, comm)
    shares = result.indicators()
    assert comm.allreduce(len(shares.x.array)) == 6
    assert comm.allreduce(np.sum(shares.x.array**2)) == pytest.approx(result.error_bound**2)
    on_fine = result.indicators(dolfinx.fem.functionspace(result.fine_mesh().mesh, ("DG", 0)))
    gap = result.flux_function() - 2 * ufl.grad(result.function())
    expected = integral(gap**2 / 2 * on_fine * ufl.dx)
    assert comm.allreduce(np.sum(shares.x.array**3)) == pytest.approx(expected)


def test_the_indicators_are_the_elements_errors():
    check_indicators(SELF)


def test_what_is_not_there_is_refused():
    result = solved(SMALL, SELF)
    for unknown in (-1, result.summary["coarse_dofs"], 1.0, "0"):
        with pytest.raises(msfem.InputError, match="basis_function: expected"):
            result.basis_function(unknown)
    values = np.exp(np.random.default_rng(0).normal(size=(40, 40)))
    result = msfem.upscale({"coefficient": values, "method": "voxels"}, comm=SELF)
    for call in (result.coarse_system, result.data_response, lambda: result.basis_function(0)):
        with pytest.raises(msfem.InputError, match="`voxels` has no multiscale basis"):
            call()
    before = result.summary["sharpening"]["error_bound_before"]
    assert np.linalg.norm(result.indicators().x.array) == pytest.approx(before)


def on_ranks():
    comm = MPI.COMM_WORLD
    for name in ("dirichlet", "robin", "neumann", "petrov"):
        check_by_hand(result := solved(SMALL | CASES[name] | {"coarse": {"cells": 2}}, comm), comm)
    with pytest.raises(msfem.InputError, match="the same whole number on all ranks"):
        result.basis_function(comm.rank)
    check_indicators(comm)
