"""What quadrature says it may have missed, against rules that know where the kinks are."""

import numpy as np
import pytest
from mpi4py import MPI
from problems import COMB, evaluate
from projections import assert_encloses

from msfem_dolfinx.config import load_config, make_field
from msfem_dolfinx.fem import sampling
from msfem_dolfinx.fem.coefficient import sample_coefficient
from msfem_dolfinx.mesh.domain import create_domain
from msfem_dolfinx.mesh.grid import BoxGrid, SimplexGrid
from msfem_dolfinx.offline.data.robin import RobinTerms
from msfem_dolfinx.problem.boundary_kinds import BoundaryKinds, Transfer
from msfem_dolfinx.problem.projection import project_formula

ONE_CELL = {"coefficient": 1, "coarse": {"cells": 1}, "fine": {"cells": 1, "degree": 1}}


def exact_projection(function, cell, kink):
    """At the fixed rule of degree 1, and the mean square of the rest. The kink lies across x."""
    roots, shares = np.polynomial.legendre.leggauss(12)
    widths = np.array([[kink], [1 - kink]]) / 2
    line, weights = (widths * (roots + 1) + [[0], [kink]]).ravel(), (widths * shares).ravel()
    points = np.reshape(np.meshgrid(*[line] * cell.dim), (cell.dim, -1)).T
    weights = np.prod(np.meshgrid(*[weights] * cell.dim), axis=0).ravel()
    basis, values = cell.orthonormal(2, points), function(points)
    moments = basis.T * weights @ values
    tail = weights @ (values - basis @ moments) ** 2
    return cell.orthonormal(2, sampling.rule(cell, 1)[0]) @ moments, tail


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize(
    "formula", ["x + where(x > {}, 0.1, 0)", "abs(x - {})", "x + where((x - {})**3 > 0, 0.1, 0)"]
)
@pytest.mark.parametrize("kink", [1e-6, 1e-3, 0.02, 0.4321])
def test_the_error_at_a_kink_is_enclosed(dim, formula, kink):
    datum, cells = (
        make_field(formula.format(kink), ("x", "y")[:dim], ""),
        BoxGrid([1] * dim).mesh.cells,
    )
    found, (exact, tail) = (
        project_formula(datum, cells, 1),
        exact_projection(datum, cells.cell, kink),
    )
    missed = found.values[0, :, 0] - exact
    assert_encloses(found, exact[None, :, None], cells.cell, rounding=1e-15)
    assert tail <= found.tail[0, 0] * (1 + 1e-6)
    assert found.error.max() < (np.abs(missed).max() + 1e-8 if dim == 1 else 0.03)


@pytest.mark.parametrize("power", [15, 32])
def test_a_polynomial_of_any_degree_is_integrated_exactly_on_a_triangle(power):
    cells = SimplexGrid(2, 1).mesh.cells
    found = project_formula(make_field(f"x^{power}", ("x", "y"), ""), cells, 1)
    weights = sampling.rule(cells.cell, 1)[1]
    square = weights @ found.values[0, :, 0] ** 2 + found.tail[0, 0]
    assert square == pytest.approx(2 / (2 * power + 1) / (2 * power + 2), rel=1e-12)


def test_the_error_of_a_callable_is_the_difference_of_its_last_rules():
    datum = make_field(lambda x: np.asarray(x)[0] ** 2.5, ("x",), "")
    cells = BoxGrid([1]).mesh.cells
    found = project_formula(datum, cells, 1)
    nodes = sampling.rule(cells.cell, 1)[0]
    moments = np.linalg.solve(1 / (np.add.outer(range(3), range(3)) + 1), 1 / (np.arange(3) + 3.5))
    missed = found.values[0, :, 0] - nodes ** np.arange(3) @ moments
    assert (np.abs(missed) <= found.error[0, :, 0]).all() and found.error.max() < 1e-4
    assert abs(sampling.rule(cells.cell, 1)[1] @ missed) <= found.mean_error[0, 0]


@pytest.mark.parametrize("step", [0.1, -0.1])
@pytest.mark.parametrize(
    "form", ["{0}", ["{0}", "1e-4*({0})"], [["{0}", 0.5], [0.5, "{0}"]]], ids=str
)
def test_the_coefficient_and_its_inverse_get_their_upper_ends(form, step):
    entry = f"2 + x + where(x > 0.001, {step}, 0)"
    given = np.vectorize(lambda text: str(text).format(entry))(
        np.array(form, dtype=object)
    ).tolist()
    medium = create_domain(load_config(ONE_CELL | {"coefficient": given}), MPI.COMM_SELF).medium
    cells = BoxGrid([1, 1]).mesh.cells
    found = sample_coefficient(medium, cells, 1)

    def tensors(values):
        values = values.reshape(len(values), -1)
        return values.reshape(-1, 2, 2) if values.shape[1] == 4 else values[:, :, None] * np.eye(2)

    for upper, power in ((found.direct, 1), (found.inverse, -1)):

        def entries(points, power=power):
            return np.linalg.matrix_power(tensors(medium.sample(points)), power).reshape(-1, 4)

        exact = tensors(exact_projection(entries, cells.cell, 0.001)[0])
        shares = np.linalg.eigvals(np.linalg.solve(exact, tensors(upper[0]) - exact)).real
        assert found.resolved and shares.min() >= 0 and shares.max() < 0.05
        assert power < 0 or shares.max() <= found.excess < 0.05


@pytest.mark.parametrize("other", ["5", "1 + x/10"])
def test_the_kink_of_a_floor_on_a_full_tensor_is_enclosed(other):
    """It lies between a face and the first point of the rules that agree without it."""
    given = {"formula": [["1 + x/10", 0], [0, other]], "floor": 1.0005}
    medium = create_domain(load_config(ONE_CELL | {"coefficient": given}), MPI.COMM_SELF).medium
    cells = BoxGrid([1, 1]).mesh.cells
    found = sample_coefficient(medium, cells, 1)
    exact = exact_projection(lambda points: medium.sample(points)[:, 0, 0], cells.cell, 0.005)[0]
    above, (points, weights) = found.direct[0, :, 0] - exact, sampling.rule(cells.cell, 1)
    basis = cells.cell.orthonormal(1, points)
    assert np.linalg.eigvalsh(basis.T * weights * above @ basis).min() >= 0
    assert found.resolved and above.max() < 1e-3


def test_the_records_hold_what_is_missed_of_a_source_beside_its_mean():
    """Had the comb no gaps, its work on x - 1/2 would be half its integral."""
    config = ONE_CELL | {"domain": {"box": [0, 1]}, "source": f"x + 0.1*(x < 0.001)*{COMB}"}
    reduced = evaluate(config).stage.records.reduced
    assert 0.5e-4 <= reduced.data.load_error[0, 0] < 1e-4
    assert reduced.supply[0, 0] == pytest.approx([0.5, 1e-4], rel=1e-2, abs=0)


def test_the_records_hold_what_is_missed_of_dirichlet_data():
    """Teeth of height 1e-3 fill a length of 1e-3 at y = 0, where a flux of norm 1 can be 2."""
    boundary = {"xmin": {"dirichlet": "y + 0.002*(y < 0.001)*abs(y*1e9 % 2 - 1)"}}
    data = evaluate(ONE_CELL | {"source": 0, "boundary": boundary}).stage.records.reduced.data
    assert 2e-6 <= data.work_error[0, 0] < 2e-5
    assert 0.5 < data.unlifted[0, 0] < 50  # half a million teeth, each of about their height


def test_an_upper_end_can_be_twice_its_margin_above_the_coefficient():
    config = {"domain": {"box": [0, 1]}, "coefficient": f"2 - 0.01*(x < 0.001)*(1 - {COMB})"}
    medium = create_domain(load_config(ONE_CELL | config), MPI.COMM_SELF).medium
    cells = BoxGrid([1]).mesh.cells
    found = sample_coefficient(medium, cells, 1)
    most = 2 * (found.direct[0, :, 0] / exact_projection(medium.sample, cells.cell, 0.001)[0] - 1)
    assert most.max() <= found.excess < 1.1 * most.max()


def test_a_doubt_off_the_diagonal_raises_the_diagonal():
    """Had the comb no gaps, the tensor would be larger along (1, 1)."""
    given = [[2, f"0.5*{COMB}"], [f"0.5*{COMB}", 2]]
    medium = create_domain(load_config(ONE_CELL | {"coefficient": given}), MPI.COMM_SELF).medium
    found = sample_coefficient(medium, BoxGrid([1, 1]).mesh.cells, 1).direct.reshape(-1, 2, 2)
    assert np.linalg.eigvalsh(found - [[2, 0.5], [0.5, 2]]).min() >= -1e-12


def test_a_robin_coefficient_and_its_inverse_get_their_upper_ends():
    """The samples see no comb, but it might be solid."""
    for text, solid in ((f"1 + {COMB}", 2), (f"1 - {COMB}/2", 0.5)):
        h = make_field(text.replace("x", "y"), ("x", "y"), "")
        grid, boundary = (
            BoxGrid([1, 1]),
            BoundaryKinds(frozenset(), {"side": Transfer(h, 2, False)}),
        )
        layer = RobinTerms(grid.mesh, 1, boundary, [("side", grid.side_facets(1))], []).layer
        assert layer.direct.min() >= solid - 1e-12 and layer.inverse.min() >= 1 / solid - 1e-12
