"""The bounds on what a lifting misses, against the extension itself."""

from math import pi, sqrt

import numpy as np
import pytest

from msfem_dolfinx.config import make_field
from msfem_dolfinx.fem.sampling import even_grid
from msfem_dolfinx.mesh.fine import Cells
from msfem_dolfinx.mesh.reference import quadrature, reference_cell
from msfem_dolfinx.offline.data.continuity import jumps
from msfem_dolfinx.offline.data.unlifted import unlifted

DEGREE = 3


def closure(cell, entities):
    spans = [set(cell.entities[dim][at]) for dim, at in entities]
    return {
        (dim, at): "part"
        for dim in range(cell.dim)
        for at, vertices in enumerate(cell.entities[dim])
        if any(set(vertices) <= span for span in spans)
    }


def extension(cells, touching, datum, points):
    cell, found = cells.cell, 0
    nodal = datum(cells.map(cell.nodes(DEGREE))[0])
    for _, weights, feet in cell.blend(touching, points):
        found += weights * (datum(cells.map(feet)[0]) - cell.shape_values(DEGREE, feet) @ nodal)
    return found


def dense(cell):
    points, weights = quadrature(cell, 12)
    grid = even_grid(cell, 3)
    return grid.mesh.cells.map(points).reshape(-1, cell.dim), np.tile(
        weights, 3**cell.dim
    ) / 3**cell.dim


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("entities", [[(2, 0)], [(1, 2)], [(2, 0), (2, 1)]], ids=str)
@pytest.mark.parametrize("name", ["hexahedron", "tetrahedron"])
def test_in_three_dimensions(name, entities, seed):
    random, cell = np.random.default_rng(seed), reference_cell(name)
    jacobian = np.diag(10 ** random.uniform(-1.5, 0, 3))
    jacobian = jacobian if cell.is_box else jacobian @ (np.eye(3) + random.uniform(0, 0.4, (3, 3)))
    cells, touching = Cells(cell, np.zeros((1, 3)), jacobian[None]), closure(cell, entities)
    waves = np.array([9, 2, 6]) / np.diag(jacobian)
    datum = make_field("cos({}*x + {}*y - {}*z)".format(*waves), ("x", "y", "z"), "")

    points, weights = dense(cell)
    steps = [
        extension(cells, touching, datum, points + s * 1e-7 * np.eye(3)[:, None][at])
        for at in range(3)
        for s in (1, -1)
    ]
    slopes = (np.array(steps[::2]) - steps[1::2]).T / 2e-7 @ np.linalg.inv(jacobian)
    energy = cells.measures[0] * weights @ (slopes**2).sum(axis=1)
    on_side, shares = dense(cell.side_cell)
    traces = [
        extension(cells, touching, datum, cell.embed((2, side), on_side))
        for side in range(cell.side_count)
    ]

    found, with_robin = (
        unlifted(cells, touching, {"part": datum}, DEGREE, np.array([h])) for h in (0, 1)
    )
    assert energy <= found.energy[0] < 30 * energy
    assert max(shares @ trace**2 for trace in traces) <= (with_robin.energy - found.energy)[0]
    assert np.abs(traces).max() <= found.peak[0] < 30 * np.abs(traces).max()


@pytest.mark.parametrize("width", [1e-3, 1e-6])
@pytest.mark.parametrize(("name", "side"), [("quadrilateral", 0), ("triangle", 2)])
def test_a_narrow_bump_costs_a_fixed_multiple_of_its_energy(name, side, width):
    """Its harmonic extension has the energy 1. The rms of it and of its slope multiply to 1.25."""
    cell = reference_cell(name)
    cells = Cells(cell, np.zeros((1, 2)), np.diag([1.0, 0.3])[None])
    datum = make_field(f"exp(-((x - 0.4137)/{width})^2)", ("x", "y"), "")
    found = unlifted(cells, closure(cell, [(1, side)]), {"part": datum}, DEGREE, np.zeros(1))
    slant = 1 if cell.is_box else np.hypot(1, 1 / 0.3) / 2
    assert found.energy[0] == pytest.approx(4 * sqrt(pi / 2) * slant, rel=1e-3)
    assert 1 <= found.peak[0] < 1.2


def test_a_jump_in_the_gap_that_rounding_leaves_between_neighbours():
    datum, below = make_field("y < 0.3", ("x", "y"), ""), np.nextafter(0.3, 0)
    corners = np.array([[[0, 0], [0, below]], [[0, 0.3], [0, 1]]])
    facets, none = Cells.from_corners(reference_cell("interval"), corners), np.zeros((2, 0, 2))
    assert jumps(datum, facets, none) and jumps(datum, facets[:1])
    assert not jumps(datum, facets[:1], none)
    assert jumps(datum, facets[:1], np.array([[[0, below]], [[0, 0.3]]]))
