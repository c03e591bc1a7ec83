"""Higher-order cells: their geometry, the checks on it, and proved quadrature on them."""

from dataclasses import replace

import meshio
import numpy as np
import pytest
import ufl
from curved_reference import sector, warped
from mpi4py import MPI
from simplex_reference import Sample, cube
from test_simplex_cells import POINTS, write

from dolfinx import fem
from dolfinx.io import XDMFFile

from msfem_dolfinx import InputError
from msfem_dolfinx.config import load_config, make_field
from msfem_dolfinx.fem import sampling
from msfem_dolfinx.fem.coefficient import sample_coefficient
from msfem_dolfinx.mesh.domain import create_domain
from msfem_dolfinx.mesh.reference import quadrature
from msfem_dolfinx.problem.bent import bent
from msfem_dolfinx.problem.loads import BoxSource
from msfem_dolfinx.problem.projection import sample_data


def domain_of(mesh, coefficient=1):
    config = load_config({"coefficient": coefficient, "domain": {"mesh": mesh}})
    return create_domain(config, MPI.COMM_SELF)


def moment(mesh, weight="1"):
    """The integral of a weight over the domain."""
    domain = domain_of(mesh)
    cells, datum = domain.mesh.held.mesh.cells, make_field(weight, domain.medium.axes, "")
    values = sample_data([bent(datum, domain.medium.bends, 1)], cells, 1).values[:, :, 0]
    return cells.measures @ values @ sampling.rule(cells.cell, 1)[1]


@pytest.mark.parametrize("order", [2, 3, 4])
@pytest.mark.parametrize("dim", [2, 3])
def test_files_and_meshes_have_the_geometry_that_dolfinx_sees(tmp_path, dim, order):
    def warp(x):
        return x + 0.03 * np.sin(3 * np.roll(x, 1, axis=0) + 2 * x * np.roll(x, -1, axis=0))

    sample = warped(cube([2] * dim).shuffled(0), warp, order)
    mesh = sample.dolfinx_mesh()
    x, dx = ufl.SpatialCoordinate(mesh), ufl.dx(degree=dim * order + 2 * order)
    expected = fem.assemble_scalar(fem.form(x[0] * x[1] * dx))
    sources = [sample.write(tmp_path / "a.msh"), mesh]
    if order == 2:
        with XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
            file.write_mesh(mesh)
        sources.append(tmp_path / "a.xdmf")
    assert [moment(source, "x*y") for source in sources] == pytest.approx(
        [expected] * len(sources), rel=1e-13
    )
    assert len({domain_of(source).medium.bends.shifts.round(12).sum() for source in sources}) == 1


@pytest.mark.parametrize("kind", ["triangle6", "quad8", "quad9"])
def test_a_parabolic_edge_adds_its_area(tmp_path, kind):
    points = POINTS.copy()
    points[3, 1], points[1, 0] = -0.05, 0.2  # The second only slides along its straight edge.
    assert moment(write(tmp_path / "a.msh", kind, points)) == pytest.approx(1 + 0.05 / 3, rel=1e-14)


def test_a_triangle_without_inner_nodes_is_given_by_its_edges(tmp_path):
    sample = warped(
        cube([1, 1]), lambda x: [x[0], x[1] * (1 + 0.2 * x[0] ** 3)], 3, lambda x: x[1] > 0.99
    )
    text = sample.write(tmp_path / "a.msh") and (tmp_path / "a.msh").read_text().splitlines()
    lines = [
        " ".join([words[0], "20", *words[2:-1]]) if len(words := line.split()) == 15 else line
        for line in text
    ]
    (tmp_path / "a.msh").write_text("\n".join(lines) + "\n")
    assert moment(tmp_path / "a.msh") == pytest.approx(1.05, rel=1e-14)


def test_cells_that_are_straight_to_rounding_stay_plain(tmp_path):
    flat = warped(cube([3, 3]), lambda x: 1e3 + np.array([[1, 0.3], [-0.2, 1.1]]) @ x, 3)
    assert domain_of(flat.write(tmp_path / "a.msh")).medium.bends is None
    domain = domain_of(sector(2, (6, 4)).write(tmp_path / "b.msh"))
    cells = domain.mesh.held.mesh.cells
    found = [sample_coefficient(domain.medium, cells[[at]], 2) for at in range(len(cells))]
    assert sum(not own.cellwise_constant for own in found) == 4 * 4


@pytest.mark.parametrize("place", [(0.75, 0.4), (0.625, 0)])
def test_a_cell_that_folds_or_pinches_is_refused_with_its_place(tmp_path, place):
    points = POINTS.copy()
    points[3, :2] = place
    with pytest.raises(
        InputError, match=r"a.msh has curved.*triangle \(0.5, 0\), .*near \(0.5, 0\)"
    ):
        domain_of(write(tmp_path / "a.msh", "triangle6", points))


def test_a_fold_between_the_nodes_is_found(tmp_path):
    """det J = (x - 0.3)^2 - 0.0001 + 0.0001 y is positive on every lattice of a whole cell."""

    def warp(x):
        return [x[0], x[1] * ((x[0] - 0.3) ** 2 - 1e-4) + x[1] ** 2 / 2e4]

    with pytest.raises(InputError, match=r"not positive near \(0.(29|30|3,)"):
        domain_of(warped(cube([1, 1]), warp, 3).write(tmp_path / "a.msh"))


def test_neighbours_must_bend_an_edge_alike(tmp_path):
    points = POINTS.copy()
    points[6, 0] += 0.03
    cells = [("triangle6", [[0, 2, 12, 1, 7, 6]]), ("triangle", [[0, 12, 10]])]
    meshio.write(tmp_path / "a.xdmf", meshio.Mesh(points, cells))
    with pytest.raises(InputError, match=r"the edge \(0, 0\), \(0.5, 1\) curve it differently"):
        domain_of(tmp_path / "a.xdmf")


@pytest.mark.parametrize("counts", [(2, 2), (2, 2, 1)])
def test_points_are_found_in_the_bulges_and_not_in_the_hollows(tmp_path, counts):
    bends = domain_of(sector(4, counts, skin=False).write(tmp_path / "a.msh")).medium.bends
    random = np.random.default_rng(0)
    radii, angles = random.choice([0.99, 1.01, 1.3, 1.99], 400), random.uniform(0, np.pi / 2, 400)
    points = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), angles / 2])
    points = points[:, : len(counts)]
    straight = bends.invert(points)
    assert bends.map(straight[radii > 1]) == pytest.approx(points[radii > 1], abs=1e-14)
    assert np.isnan(straight[(radii < 1) & (np.abs(angles - np.pi / 8) < 0.2)]).all()


@pytest.mark.parametrize(
    ("counts", "coefficient"),
    [
        ((1, 2), 3),
        ((1, 2), "1 + 50*exp(-((hypot(x, y) - 1.99)/0.1)^2)"),
        ((1, 2), "where(x + y < 2.6, 1, 9)"),
        ((1, 2), [["2 + x", "y/2"], ["y/2", 3]]),
        ((1, 2, 1), [1, "2 + sin(4*z)", 5]),
    ],
)
def test_the_coefficient_lies_within_its_proved_bounds(tmp_path, counts, coefficient):
    """Against a brute-force rule, with J by differences of the map."""
    mesh = sector(2, counts, skin=False).write(tmp_path / "a.msh")
    medium, cells = (domain := domain_of(mesh, coefficient)).medium, domain.mesh.held.mesh.cells
    found, dim = sample_coefficient(medium, cells, 1), medium.dim
    nodes, weights = quadrature(cells.cell, 6)
    pieces = sampling.even_grid(cells.cell, 48 if dim == 2 else 4).mesh.cells
    points = cells.map(pieces.map(nodes).reshape(-1, dim))
    steps = 1e-6 * np.eye(dim)
    slopes = medium.bends.map(points[:, :, None] + steps) - medium.bends.map(
        points[:, :, None] - steps
    )
    inverse, values = (
        np.linalg.inv(slopes.mT / 2e-6),
        medium.sample(medium.bends.map(points).reshape(-1, dim)),
    )
    values = values if values.ndim == 3 else values.reshape(len(values), -1, 1) * np.eye(dim)
    tensors = (
        inverse
        @ values.reshape(inverse.shape)
        @ inverse.mT
        / np.linalg.det(inverse)[..., None, None]
    )
    both = np.stack([tensors, np.linalg.inv(tensors)], axis=2).reshape(*points.shape[:2], 2, -1)
    assert found.resolved
    assert (both >= found.low[:, None] - 1e-8).all() and (both <= found.high[:, None] + 1e-8).all()
    means = np.einsum("p,cpik->cik", np.tile(weights, len(pieces)) / len(pieces), both)
    own = np.stack([found.direct, found.inverse], axis=2) - found.margins
    own = np.einsum("p,cpik->cik", sampling.rule(cells.cell, 1)[1], own)
    assert own == pytest.approx(means, abs=5e-3 if isinstance(coefficient, str) else 1e-6)
    assert found.excess < (1e-4 if dim == 2 else 1e-2)


def test_the_numbering_of_a_file_makes_no_difference(tmp_path):
    sample = sector(3)
    other = replace(sample, cells=sample.cells[::-1])
    keys = [domain_of(s.write(tmp_path / "a.msh")).medium.bends.key for s in (sample, other)]
    assert keys[0] == keys[1]


@pytest.mark.parametrize("top", [1.1, 2])
def test_a_box_in_curved_tetrahedra_has_its_volume_within_the_bound(tmp_path, top):
    """Below z = 1 + 1.2 x (1 - x), which is above 1.1 all over the box."""

    def warp(x):
        return [x[0], x[1], x[2] * (1 + 1.2 * x[0] * (1 - x[0]))]

    domain = domain_of(warped(cube([2, 1, 1]), warp, 3).write(tmp_path / "a.msh"))
    cells, box = domain.mesh.held.mesh.cells, np.array([[0.2, 0.3, 0.6], [0.7, 0.6, top]])
    found = sample_data([bent(BoxSource(box, 2.0), domain.medium.bends, 1)], cells, 1)
    integral = cells.measures @ found.values[:, :, 0] @ sampling.rule(cells.cell, 1)[1]
    height = 0.5 if top < 2 else 0.4 + 1.2 * (0.45 - 0.67 / 3)
    radius = cells.measures @ found.mean_errors[:, 0]
    assert abs(integral - 0.3 * height) <= radius < 0.05 * integral


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("tip", [0.01, 0, -0.01])
def test_a_chord_must_not_reach_across_a_gap(dim, tip):
    """One body has a hollow of depth 0.2 below y = 0, and the other's tip points into it."""
    hollow = [[0, 0, 0], [1, 0, 0], [0.5, -1, 0], [0.5, 0, 1]]
    spike = [[0.3, tip, 0.1], [0.4, 1, 0], [0.2, 1, 0], [0.3, 1, 0.3]]
    points = np.array([hollow, spike])[:, : dim + 1, :dim].reshape(-1, dim)
    sample = warped(Sample(points, np.arange(len(points)).reshape(2, -1), {}), np.array, 2)
    sample.points[(sample.points == [0.5, 0, 0][:dim]).all(axis=1), 1] = -0.2
    if tip > 0:
        assert domain_of(sample.dolfinx_mesh()).medium.bends is not None
    else:
        with pytest.raises(InputError, match="too large for a narrow gap"):
            domain_of(sample.dolfinx_mesh())
