"""The geometry that the solver relies on, for boxes and simplices alike."""

from itertools import product

import numpy as np
import pytest
from mpi4py import MPI
from simplex_reference import cube

from msfem_dolfinx.config import load_config
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.mesh.clip import clip
from msfem_dolfinx.mesh.coarse import Resolution
from msfem_dolfinx.mesh.domain import create_domain
from msfem_dolfinx.mesh.fine import ARTIFICIAL, Cells
from msfem_dolfinx.mesh.grid import BoxGrid, SimplexGrid
from msfem_dolfinx.mesh.transfer import interpolation, traction_transfer

NOTCH = {"remove": {"notch": [[0.5, 0.5], [1, 1]]}}
CRACK = {"slits": {"crack": [[0.5, 0.5], [1, 0.5]]}}


def create(domain, cells=None, fine=4, periodic=False):
    config = {"coefficient": 1, "domain": domain, "coarse": {"cells": cells}}
    config = load_config(config | {"fine": {"cells": fine, "degree": 2}})
    return create_domain(config, MPI.COMM_SELF, periodic).mesh


def elements(mesh):
    return [mesh.element(index) for index in range(len(mesh))]


def holding(mesh, point):
    inside = ((e, e.frame.invert(np.array([point]))) for e in elements(mesh))
    return next(e for e, at in inside if e.cell.shape_values(1, at).min() > 0)


def measure(entity):
    return Cells(entity.cell, entity.frame.origin[None], entity.frame.axes[None]).measures[0]


def hanging(dim):
    """Halved twice toward a corner in the middle, with one finer root."""
    mesh = create({}, [2] * dim)
    for _ in range(2):
        mesh = mesh.refined([holding(mesh, [0.49] * dim).key])
    return mesh.with_resolutions({(1,) * dim: Resolution(1, 1)})


@pytest.fixture(scope="module")
def meshes(tmp_path_factory):
    """Each with its volume and the measure of its boundary."""
    path = tmp_path_factory.mktemp("mesh") / "a.msh"
    ell = cube([4, 4], keep=lambda x: (x < 0.5).any(axis=0)).shuffled(0)
    uneven = {(1,): Resolution(1, 1), (2,): Resolution(1, 3)}
    return {
        "notch": (create(NOTCH, [4, 2]), 0.75, 4),
        "crack": (create(CRACK, [4, 4]), 1, 5),
        "hanging squares": (hanging(2), 1, 4),
        "hanging bricks": (hanging(3), 1, 6),
        "triangles": (create({"mesh": ell.write(path)}).with_resolutions(uneven), 0.75, 4),
        "tetrahedra": (create({"mesh": cube([2, 1, 2]).shuffled(0).write(path)}, fine=2), 1, 6),
    }


every_mesh = pytest.mark.parametrize(
    "name", ["notch", "crack", "hanging squares", "hanging bricks", "triangles", "tetrahedra"]
)


@every_mesh
def test_faces_and_parts_cover_each_side_once(meshes, name):
    mesh, volume, surface = meshes[name]
    found = elements(mesh)
    assert sum(map(measure, found)) == pytest.approx(volume)
    outer = 0
    for element, side in product(found, range(mesh.cell.side_count)):
        area = element.fine_mesh().facets(element.grid.side_facets(side)).measures.sum()
        faces = [face for face in element.faces if face.side == side]
        if element.side_parts[side] is not None:
            assert not faces
            outer += area
            continue
        assert sum(measure(face.entity) for face in faces) == pytest.approx(area)
        for face in faces:
            (back,) = (f for f in found[face.neighbour].faces if f.entity.key == face.entity.key)
            assert back.neighbour == element.index and back.entity.grid == face.entity.grid
    assert outer == pytest.approx(surface)


@every_mesh
def test_both_neighbours_put_a_traction_in_the_same_place(meshes, name):
    seen = {}
    for element in elements(meshes[name][0]):
        for face in element.faces:
            prolongation, cells = traction_transfer(element, face)[0], face.entity.grid.mesh.cells
            facets = element.fine_mesh().facets(element.grid.side_facets(face.side))
            # A unit flux through each of the face's cells, and where its net parts end up.
            nets = prolongation.toarray()[:: prolongation.shape[0] // len(facets)]
            nets = nets[:, :: prolongation.shape[1] // len(cells)]
            assert nets.sum(axis=0) == pytest.approx(1)
            centres = nets.T @ facets.centres
            assert centres == pytest.approx(seen.setdefault(face.entity.key, centres))
            assert centres == pytest.approx(face.entity.frame.map(cells.centres))


@every_mesh
def test_an_entity_knows_its_elements_and_has_the_coarsest_space(meshes, name):
    found = elements(meshes[name][0])
    around = {}
    for element in found:
        for at, entity in element.own_entities():
            around.setdefault(entity.key, []).append(element.index)
            assert entity.degree <= element.degree
            finer = element.grid.sub_grid(*at)
            assert not (np.array(finer.counts, dtype=int) % entity.grid.counts).any()
            nodes = element.fine_mesh().node_points(2, element.grid.entity_nodes(2, at))
            assert entity.frame.map(finer.mesh.node_points(2)) == pytest.approx(nodes)
    for element in found:
        assert all(list(e.elements) == around[e.key] for _, e in element.own_entities())


@every_mesh
def test_a_patch_holds_its_element_and_stops_at_the_boundary(meshes, name):
    mesh, volume, surface = meshes[name]
    for element, thickness in product(elements(mesh)[::5], (0, 0.1, 3)):
        patch, own = mesh.patch(element, thickness, 2), element.fine_mesh(2)
        topology, cells = patch.mesh.topology, patch.mesh.cells
        nodes = patch.mesh.node_points(3)
        assert nodes[patch.inner_nodes(own.topology, 3)] == pytest.approx(own.node_points(3))
        # Degree 3 has several nodes on each edge, which only matching orientations can share.
        assert np.allclose(nodes[topology.dofmap(3)], cells.map(mesh.cell.nodes(3)))
        facets = patch.mesh.facets(topology.boundary)
        if thickness == 3:
            assert cells.measures.sum() == pytest.approx(volume)
            assert facets.measures.sum() == pytest.approx(surface)
            assert ARTIFICIAL not in patch.labels
        elif thickness:
            gaps = facets.centres[patch.labels == ARTIFICIAL, None] - own.points
            assert np.linalg.norm(gaps, axis=2).min() >= thickness - 1e-9
            assert cells.measures.sum() < volume
        else:
            assert len(cells) == len(own.cells)
        on_xmin = np.isclose(facets.centres[:, 0], 0)
        assert np.array_equal(patch.labels == mesh.parts.index("xmin"), on_xmin)


def test_a_slit_parts_vertices_and_patches_but_not_its_tip():
    mesh = create(CRACK, [4, 4])
    below, above = (holding(mesh, [0.6, y]) for y in (0.4, 0.6))
    shared = {e.key for e in below.holders.values()} & {e.key for e in above.holders.values()}
    (tip,) = (e for e in below.holders.values() if e.key in shared)
    assert tip.frame.origin.tolist() == [0.5, 0.5] and tip.parts == ("crack",)
    assert mesh.patch(holding(mesh, [0.9, 0.4]), 0.1).mesh.points[:, 1].max() == 0.5
    assert mesh.patch(below, 0.1).mesh.points[:, 1].max() > 0.5


def test_a_simplex_patch_does_not_jump_a_gap(tmp_path):
    sample = cube([8, 2], 0, keep=lambda x: (abs(x[0] - 9 / 16) > 1 / 16) | (x[1] < 0.5))
    mesh = create({"mesh": sample.write(tmp_path / "a.msh")}, fine=8)
    assert mesh.patch(holding(mesh, [0.4, 0.98]), 0.2).mesh.points[:, 0].max() < 0.7
    (corner,) = {e for el in elements(mesh) for e in el.holders.values() if e.key == (0, 0)}
    assert corner.parts == ("xmin", "ymin")


def test_a_hanging_vertex_is_held_by_the_long_edge():
    small = holding(hanging(2), [0.49, 0.49])
    holders = {
        tuple(small.frame.map(small.cell.vertices[v])): small.holders[0, v] for v in range(4)
    }
    assert holders[0.5, 0.5].dim == 0
    assert holders[0.5, 0.375].dim == 1 and measure(holders[0.5, 0.375]) == 0.5


def test_a_periodic_mesh_wraps_its_faces_vertices_and_patches():
    mesh = create({}, [3, 2], periodic=True)
    found, first = elements(mesh), holding(mesh, [0.1, 0.1])
    assert not mesh.parts and all(len(element.faces) == 4 for element in found)
    keys = [key[0] for key in {e.key for element in found for e in element.holders.values()}]
    assert np.bincount(keys).tolist() == [6, 12]
    assert holding(mesh, [0.9, 0.1]).index in [face.neighbour for face in first.faces]
    patch = mesh.patch(first, 0.1)
    assert (patch.labels == ARTIFICIAL).all() and (patch.mesh.points.min(axis=0) <= -0.1).all()


def test_a_slit_across_the_box_leaves_a_floating_piece():
    mesh = create({"slits": {"cut": [[0.5, 0], [0.5, 1]]}}, [2, 2])
    (point,) = mesh.floating_pieces(frozenset({"xmin"}))
    assert point[0] > 0.5 and not mesh.floating_pieces(frozenset({"ymin"}))


def test_the_coarse_lines_follow_a_removed_box():
    domain = {"remove": {"notch": [[0.4, 0.5], [1, 1]]}}
    uneven = elements(create(domain, [4, 4]))
    assert len(uneven) <= 16 and sum(map(measure, uneven)) == pytest.approx(0.7)
    assert sum(map(measure, elements(create(domain)))) == pytest.approx(0.7)
    with pytest.raises(InputError, match="leaves nothing"):
        create({"remove": {"whole": [[0, 0], [1, 1]]}}, [2, 2])


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_simplex_grids_tile_and_nest(dim):
    coarse, fine = SimplexGrid(dim, 2), SimplexGrid(dim, 6)
    assert fine.coarsened(3) == coarse and fine.coarsened(4) == coarse
    assert fine.mesh.cells.measures == pytest.approx([fine.cell.volume / 6**dim] * 6**dim)
    assert len(fine.topology.boundary) == (dim + 1) * 6 ** (dim - 1)
    assert fine.cell.shape_values(1, fine.locate(fine.mesh.node_points(2))[1]).min() > -1e-9
    values = np.random.default_rng(0).random(coarse.topology.node_count(1))
    by_cell = (interpolation(coarse, 1, fine, 2) @ values)[fine.topology.dofmap(2)]
    linear = by_cell[:, : dim + 1] @ fine.cell.shape_values(1, fine.cell.nodes(2)).T
    assert by_cell == pytest.approx(linear)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("simplices", [False, True])
def test_clipped_cells_have_the_volume_and_centre_of_the_box(dim, simplices):
    sample, box = cube([3] * dim), np.array([[0.13, -1, 0.5], [0.71, 0.4, 0.93]])[:, :dim]
    cells = BoxGrid([(0, 0.2, 0.5, 1)] * dim).mesh.cells
    if simplices:
        cells = Cells.from_corners(SimplexGrid(dim, 1).cell, sample.points[sample.cells])
    parents, pieces = clip(cells, box)
    whole, inside = cells[parents], box.clip(0, 1)
    volumes = whole.measures * pieces.measures / cells.cell.volume
    centres = whole.origins + (whole.jacobians @ pieces.centres[:, :, None])[:, :, 0]
    assert volumes.sum() == pytest.approx(np.ptp(inside, axis=0).prod())
    assert volumes @ centres / volumes.sum() == pytest.approx(inside.mean(axis=0))
