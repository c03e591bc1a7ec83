"""Reading simplex meshes: formats, groups, and the message for each fault."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from simplex_reference import Sample, cube

import dolfinx

from msfem_dolfinx import check
from msfem_dolfinx.config import load_config
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.mesh.domain import create_domain

MESHES = Path(__file__).parent / "meshes"
FORMATS = ["22", "22_binary", "41", "41_binary"]
SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])


def load(mesh, domain=None, **keys):
    config = {"coefficient": 1, "domain": {"mesh": mesh} | (domain or {})} | keys
    return create_domain(load_config(config), MPI.COMM_SELF).mesh


def measures(mesh):
    """The size of each boundary part, and of each region by its index."""
    sizes = dict.fromkeys(mesh.parts, 0.0)
    for element in map(mesh.element, range(len(mesh))):
        fine = element.fine_mesh()
        sizes[element.region] = sizes.get(element.region, 0) + fine.cells.measures.sum()
        for side, part in enumerate(element.side_parts):
            if part is not None:
                sizes[part] += fine.facets(element.grid.side_facets(side)).measures.sum()
    return sizes


def test_gmshs_four_formats_give_one_mesh():
    keys = {"coefficient": {"regions": {"left": 1, "right": 2}}, "fine": {"cells": 1}}
    meshes = [load(MESHES / f"blocks_{name}.msh", **keys) for name in FORMATS]
    sides = dict.fromkeys(["left", "far end", "ymin", "ymax", "zmin", "zmax"], 1)
    for mesh in meshes:
        assert measures(mesh) == pytest.approx(sides | {0: 0.5, 1: 0.5})
        for element in map(mesh.element, range(len(mesh))):
            assert element.region == (element.frame.map(np.full(3, 0.25))[0] > 0.5)
    assert meshes[0].fingerprint == meshes[2].fingerprint
    assert meshes[1].fingerprint == meshes[3].fingerprint


def test_windows_line_ends_and_other_encodings_are_read(tmp_path):
    text = (MESHES / "blocks_41.msh").read_text().replace("far end", "côté").replace("\n", "\r\n")
    for encoding in ("utf-8-sig", "latin-1", "utf-16", "utf-32"):
        (tmp_path / "a.msh").write_bytes(text.encode(encoding))
        assert "côté" in load(tmp_path / "a.msh").parts
    (tmp_path / "a.msh").write_bytes(text.encode("utf-16-be"))
    with pytest.raises(InputError, match="UTF-16 without a byte-order mark"):
        load(tmp_path / "a.msh")


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMATS)
def test_a_damaged_file_gives_a_message_or_a_mesh_but_no_traceback(tmp_path, name):
    content, path = (MESHES / f"blocks_{name}.msh").read_bytes(), tmp_path / "damaged.msh"
    random, refused = np.random.default_rng(0), 0
    for at in random.integers(len(content) - 20, size=25):
        path.write_bytes(content[:at])
        with pytest.raises(InputError, match=r"damaged\.msh"):
            load(path)
        path.write_bytes(
            content[:at] + bytes([random.choice(list(b"9 -\xff"))]) + content[at + 1 :]
        )
        try:
            load(path)
        except InputError:
            refused += 1
    assert refused


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("2.2 0 8", "4 0 8", "has MSH version 4; save it as version 4.1 or 2.2"),
        ("$MeshFormat", "solid", "is not a Gmsh mesh"),
        ("2 2 2 0 1 2 8 11", "2 5 2 0 1 2 5 8 11 2 5 8 11", "has hexahedral cells"),
        ("2 2 2 0 1 2 8 11", "2 25 2 0 1 2 5 8 11 2 5", "has curved"),
        ("2 2 2 0 1 2 8 11", "2 2 2 0 1 2 8 12", "node 12, which .Nodes does not define"),
        ("$Elements\n2", "$Elements\n1", r"numbers in \$Elements do not fit"),
        ("8 1.0 1.0 0.0", "8 1.0 nan 0.0", "not finite"),
        ("8 1.0 1.0 0.0", "8 1.0 1.0 0.5", "holds only triangles.*physical group"),
    ],
)
def test_faults_of_a_gmsh_file_are_named(tmp_path, old, new, cause):
    path = Path(Sample(SQUARE, np.array([[0, 1, 2], [0, 2, 3]])).write(tmp_path / "a.msh"))
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=rf"domain\.mesh: .*a\.msh .*{cause}"):
        load(path)


def test_missing_and_foreign_files_are_named(tmp_path):
    for name, cause in (("a.msh", "cannot be read"), ("a.stl", "is neither a Gmsh mesh")):
        with pytest.raises(InputError, match=f"{name} {cause}"):
            load(tmp_path / name)


@pytest.mark.parametrize(
    ("extra", "cells", "cause"),
    [
        ([[0.5, 0]], [[0, 1, 2], [0, 4, 1]], r"degenerate.*\(0, 0\), \(0.5, 0\), \(1, 0\)"),
        ([[0.5, -0.2]], [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]], r"inverted.*\(1, 0\) folds"),
        ([[0.5, 0.5]], [[0, 1, 2], [0, 4, 3], [4, 2, 3]], "not conforming.*hanging node"),
        ([[0, 0], [1, 1]], [[0, 1, 2], [4, 5, 3]], "not conforming.*exists twice"),
        ([[0, 2]], [[0, 1, 2], [0, 2, 3], [0, 2, 4]], "not conforming: 3 cells share the edge"),
        ([[0.6, 0.1], [0.9, 0.1], [0.9, 0.4]], [[0, 1, 2], [4, 5, 6]], "overlaps"),
    ],
)
def test_cells_that_do_not_tile_a_domain_are_refused(tmp_path, extra, cells, cause):
    with pytest.raises(InputError, match=cause):
        load(Sample(np.vstack([SQUARE, extra]), np.array(cells)).write(tmp_path / "a.msh"))


def test_tetrahedra_whose_faces_cross_are_refused(tmp_path):
    points = np.vstack([np.pad(SQUARE, ((0, 0), (0, 1))), [[0.5, 0.5, 1], [0.5, 0.5, -1]]])
    cells = np.array([[0, 1, 2, 4], [0, 2, 3, 4], [0, 1, 3, 5], [1, 2, 3, 5]])
    with pytest.raises(InputError, match="not conforming: the face"):
        load(Sample(points, cells).write(tmp_path / "a.msh"))


def test_a_named_slit_is_a_boundary_whatever_the_numbering(tmp_path):
    points = np.vstack([SQUARE, [[0.5, 0.5], [1, 1]]])
    cells = np.array([[0, 1, 4], [1, 2, 4], [5, 3, 4], [3, 0, 4]])
    sample = Sample(points, cells, {"crack": np.array([[4, 2], [4, 5]])})
    meshes = [load(sample.shuffled(seed).write(tmp_path / "a.msh")) for seed in range(6)]
    assert len({mesh.fingerprint for mesh in meshes}) == 1
    assert measures(meshes[0])["crack"] == pytest.approx(np.sqrt(2))


@pytest.fixture(scope="module")
def grouped(tmp_path_factory):
    sample = cube([4, 4], keep=lambda x: (x < 0.5).any(axis=0))
    sample = sample.marked(sample.cells, low=lambda x: x[1] < 0.5, left=lambda x: x[0] < 0.5)
    sample = sample.marked(sample.facets[0], seam=lambda x: x[1] == 0.5)
    sample = sample.with_parts(
        wall=lambda x: x.min(axis=0) == 0, door=lambda x: (x[0] == 0) & (x[1] < 0.5)
    )
    return sample.write(tmp_path_factory.mktemp("mesh") / "ell.msh")


def test_named_parts_stay_whole_and_all_covers_the_rest(grouped):
    fixed = {"dirichlet": 0}
    rest = {"xmax": 0.5, "ymax": 0.5, None: 0.75}
    found = measures(load(grouped, boundary={"wall": fixed}))
    assert found == pytest.approx({"wall": 2, "unnamed": 1} | rest)
    found = measures(load(grouped, boundary={"door": fixed}))
    assert found == pytest.approx({"door": 0.5, "ymin": 1, "unnamed": 1.5} | rest)
    lines = check({"coefficient": 1, "domain": {"mesh": grouped}, "fine": {"cells": 1}})
    assert "boundary: Dirichlet on door, unnamed, xmax, ymax, ymin" in lines


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"boundary": {"dor": {"dirichlet": 0}}}, r"no boundary part 'dor'; it has door, wall, x"),
        (
            {"boundary": {"seam": {"dirichlet": 0}}},
            "boundary.seam: .*lies partly inside the domain",
        ),
        ({"boundary": {"wall": {"dirichlet": 0}, "door": {"neumann": 1}}}, "'wall' overlap"),
        ({"quantities": {"q": {"flux": "roof"}}}, "quantities.q.flux: .*no boundary part 'roof'"),
        ({"coefficient": {"regions": {"lo": 1}}}, "no region 'lo'; it has left, low; did you mean"),
        ({"coefficient": {"regions": {"low": 1}}}, "no coefficient for the region left"),
        ({"coefficient": {"regions": {"low": 1, "left": 2}}}, "'left' and 'low' overlap"),
        (
            {"adapt": {"tolerance": 0.1, "strategy": "paper"}},
            "adapt.strategy: `paper`.*not offered",
        ),
        ({"fine": {"size": 1e-9}}, "fine.size: needs .* fine nodes; the limit is"),
        ({"domain": {"names": {"roof": 77}}}, "names.roof: no cell or facet has the tag 77"),
    ],
)
def test_faults_of_the_config_are_named(grouped, keys, cause):
    with pytest.raises(InputError, match=cause):
        load(grouped, **keys)


def test_a_piece_without_a_dirichlet_part_is_located(tmp_path):
    sample = cube([4, 1], 0, keep=lambda x: abs(x[0] - 0.625) > 0.125)
    config = {"coefficient": 1, "domain": {"mesh": sample.write(tmp_path / "a.msh")}}
    with pytest.raises(InputError, match=r"piece of the domain around \(0\.[89].*no Dirichlet"):
        check(config | {"boundary": {"xmin": {"dirichlet": 0}}})


def test_fine_sizes_follow_the_longest_edge(tmp_path):
    path = cube([2, 2], 0).write(tmp_path / "a.msh")
    assert load(path, fine={"size": 0.1}).element(0).grid.counts == (8, 8)
    assert load(path, fine={"cells": 3}).element(0).grid.counts == (3, 3)
    flux = {"basis": {"kind": "linear"}, "estimator": {"refine": 2}}
    assert load(path, fine={"cells": 3}, **flux).element(0).grid.counts == (6, 6)


def tagged(comm, dim):
    """A DOLFINx mesh with the `domain` keys for its two halves and one side."""
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    mesh = create(comm, *[4, 2, 1][:dim])
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    mesh.topology.create_connectivity(dim, dim)
    halves = 1 + (dolfinx.mesh.compute_midpoints(mesh, dim, cells)[:, 0] > 0.25).astype(np.int32)
    facets = dolfinx.mesh.locate_entities_boundary(mesh, dim - 1, lambda x: x[1] == 0)
    return mesh, {
        "cell_tags": dolfinx.mesh.meshtags(mesh, dim, cells, halves),
        "facet_tags": dolfinx.mesh.meshtags(mesh, dim - 1, np.sort(facets), 7),
        "names": {"steel": 1, "floor": 7},
    }


TAGGED = {"coefficient": {"regions": {"steel": 5, 2: 1}}, "boundary": {"floor": {"dirichlet": 0}}}


@pytest.mark.parametrize("dim", [2, 3])
def test_a_dolfinx_mesh_and_its_xdmf_file_agree(tmp_path, dim):
    mesh, domain = tagged(MPI.COMM_SELF, dim)
    direct = load(mesh, domain, **TAGGED)
    sizes = measures(direct)
    assert [sizes["floor"], sizes[0], sizes[1]] == pytest.approx([1, 0.75, 0.25])
    for encoding in dolfinx.io.XDMFFile.Encoding:
        with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w", encoding) as file:
            file.write_mesh(mesh)
            for key in ("cell_tags", "facet_tags"):
                domain[key].name = key
                file.write_meshtags(domain[key], mesh.geometry)
        read = load(tmp_path / "a.xdmf", {"names": domain["names"]}, **TAGGED)
        assert read.fingerprint == direct.fingerprint


DISTRIBUTED = """
from test_simplex_input import *
for dim in (2, 3):
    mesh, domain = tagged(MPI.COMM_WORLD, dim)
    config = load_config(TAGGED | {"domain": domain | {"mesh": mesh}})
    whole = load(*tagged(MPI.COMM_SELF, dim), **TAGGED)
    assert create_domain(config, MPI.COMM_WORLD).mesh.fingerprint == whole.fingerprint
with pytest.raises(InputError, match="on ranks outside this run"):
    create_domain(config, MPI.COMM_SELF)
with pytest.raises(InputError, match="cannot be read"):
    create_domain(load_config({"coefficient": 1, "domain": {"mesh": "no.msh"}}), MPI.COMM_WORLD)
"""


def test_a_distributed_mesh_is_gathered_and_a_fault_reaches_every_rank(mpirun):
    process = mpirun(2, "-c", DISTRIBUTED)
    assert process.returncode == 0, process.stderr


def test_unsuitable_dolfinx_meshes_are_refused():
    mesh, domain = tagged(MPI.COMM_SELF, 2)
    squares = dolfinx.mesh.create_unit_square(mesh.comm, 1, 1, dolfinx.mesh.CellType.quadrilateral)
    for given, keys, cause in (
        (squares, {}, "has quadrilateral cells"),
        (mesh, {"cell_tags": domain["facet_tags"]}, "cell_tags on entities of dimension 2, not 1"),
        (cube([2, 2]).dolfinx_mesh(), domain, "not the mesh on which cell_tags were made"),
    ):
        with pytest.raises(InputError, match=cause):
            load(given, keys)


def test_a_mixed_xdmf_topology_is_read_and_its_faults_are_named(tmp_path):
    path = tmp_path / "a.xdmf"
    text = """<Xdmf><Domain><Grid>
      <Geometry><DataItem Dimensions="4 2" Format="HDF">a.h5:/x</DataItem></Geometry>
      <Topology TopologyType="Mixed"><DataItem>2 2 1 2  4 0 1 2  4 0 2 3</DataItem></Topology>
      <Attribute Name="gmsh:physical" Center="Cell"><DataItem>9 1 1</DataItem></Attribute>
    </Grid></Domain></Xdmf>"""
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"] = SQUARE
    path.write_text(text)
    assert load(path).parts == ("9", "xmin", "ymax", "ymin")
    for old, new, cause in (
        ("a.h5", "b.h5", "b.h5 is missing"),
        (":/x", ":/y", "has no such array"),
        ("4 0 2 3", "7 0 1 2 3 3", "has pyramid cells"),
        ("4 0 2 3", "4 0 2 4", "beyond its 4 nodes"),
        ("Mixed", "Triangle_10", "has curved"),
        ("9 1 1", "9 1", "is damaged"),
        ("</Xdmf>", "", "is not an XDMF file"),
    ):
        path.write_text(text.replace(old, new))
        with pytest.raises(InputError, match=cause):
            load(path)


def test_a_mesh_far_from_the_origin_or_tiny_is_accepted(tmp_path):
    sample = cube([3, 3])
    for points in (sample.points * 10 + [5e5, 6e6], sample.points * [1e-9, 1e-13]):
        assert len(load(replace(sample, points=points).write(tmp_path / "a.msh"))) == 18


def test_the_sample_flag_has_its_published_groups(shared_data):
    regions = {"regions": {"fluid": 1, "solid": 2}}
    mesh = load(shared_data / "meshes" / "flag_2d.msh", coefficient=regions)
    assert mesh.parts == ("cylinder", "fixed", "inlet", "noSlip", "outlet")
    assert np.bincount(mesh.held.mesh.regions).tolist() == [2157, 74]
