"""A coefficient per cell from the mesh's file, its scale, and unjoined bodies."""

import struct
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from simplex_reference import Sample, cube

import dolfinx
from dolfinx import fem

from msfem_dolfinx.config import load_config
from msfem_dolfinx.core.errors import InputError
from msfem_dolfinx.mesh.domain import create_domain

MESHES = Path(__file__).parent / "meshes"


def read(path, name="k", **domain):
    """The cells' centres, and the coefficient there."""
    config = load_config({"coefficient": {"cells": name}, "domain": {"mesh": path} | domain})
    found = create_domain(config, MPI.COMM_SELF)
    cells = found.mesh.held.mesh.cells
    return cells.centres, found.medium.sample(cells.centres, cells.regions)


def element_data(name, rows, binary=False):
    """`rows` maps element tags to their components."""
    width = len(next(iter(rows.values())))
    head = f'$ElementData\n1\n"{name}"\n1\n0.0\n3\n0\n{width}\n{len(rows)}\n'.encode()
    body = (
        struct.pack(f"<i{width}d", tag, *row)
        if binary
        else f"{tag} {' '.join(map(str, row))}\n".encode()
        for tag, row in reversed(rows.items())
    )
    return head + b"".join(body) + b"\n" * binary + b"$EndElementData\n"


def with_data(path, sample, *sections):
    sample.write(path)
    path.write_bytes(path.read_bytes() + b"".join(sections))
    return path


def test_a_field_finds_its_cells_at_any_scale(tmp_path):
    sample = cube([3, 2]).shuffled(0)
    sample = sample.marked(sample.cells, twice=lambda x: x[0] < 0.5)
    x, y = sample.points[sample.cells].mean(axis=1).T
    fields = {"k": [1 + x + 9 * y], "d": [1 + x, 1 + y, 0 * x]}
    fields["t"] = [2 + x, y, 0 * x, y, 3 + x, *[0 * x] * 4]
    sections = (element_data(n, dict(enumerate(np.transpose(v), 1))) for n, v in fields.items())
    path = with_data(tmp_path / "a.msh", sample, *sections)
    centres, values = read(path, scale=1e-3)
    x, y = 1e3 * centres.T
    assert values == pytest.approx(1 + x + 9 * y)
    assert read(path, "d")[1] == pytest.approx(np.transpose([1 + x, 1 + y]))
    assert read(path, "t")[1] == pytest.approx(np.transpose([[2 + x, y], [y, 3 + x]]))


@pytest.mark.parametrize("version", ["22", "41"])
def test_binary_fields_agree_with_ascii(tmp_path, version):
    found = []
    for suffix in ("", "_binary"):
        content = (MESHES / f"blocks_{version}{suffix}.msh").read_bytes()
        data = element_data("k", {tag: [2.0] for tag in range(1, 999)}, bool(suffix))
        numbers = element_data("n", {tag: [tag] for tag in range(1, 999)}, bool(suffix))
        (tmp_path / "a.msh").write_bytes(content + data + numbers * (version == "41"))
        found.append(read(tmp_path / "a.msh", "n" if version == "41" else "k")[1])
    assert np.array_equal(*found)
    assert len(set(found[0])) == (len(found[0]) if version == "41" else 1)


@pytest.mark.parametrize("shape", [(), (2,), (2, 2)])
def test_a_function_that_dolfinx_wrote_is_read(tmp_path, shape):
    def values(x):
        entries = {(): [1 + 2 * (x[0] > x[1])], (2,): [1 + x[0], 2 + x[1]]}
        return np.array(entries.get(shape, [2 + x[0], x[1], x[1], 3 + x[0]]), dtype=float)

    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 3, 2)
    k = fem.Function(fem.functionspace(mesh, ("DG", 0, shape)), name="k")
    k.interpolate(values)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_function(k)
    centres, found = read(tmp_path / "a.xdmf")
    assert found == pytest.approx(values(centres.T).T.reshape(-1, *shape))
    with pytest.raises(InputError, match="no cell attribute named 'q'; it has k"):
        read(tmp_path / "a.xdmf", "q")


def test_a_field_of_whole_numbers_is_not_taken_for_tags(tmp_path):
    (tmp_path / "a.xdmf").write_text("""<Xdmf><Domain><Grid>
      <Geometry><DataItem Dimensions="4 3">0 0 0  1 0 0  1 0 1  0 0 1</DataItem></Geometry>
      <Topology TopologyType="Triangle"><DataItem>0 1 2  0 2 3</DataItem></Topology>
      <Attribute Name="tags" Center="Cell"><DataItem DataType="Int">1 1</DataItem></Attribute>
      <Attribute Name="porosity" Center="Cell"><DataItem>1 1</DataItem></Attribute>
      <Attribute Name="k" Center="Cell">
        <DataItem Dimensions="2 3">1 2 3  4 5 6</DataItem></Attribute>
    </Grid></Domain></Xdmf>""")
    assert sorted(read(tmp_path / "a.xdmf")[1].tolist()) == [[1, 3], [4, 6]]


@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        ([("kk", {1: [1]}), ("phi", {1: [1]})], r"no \$ElementData named 'k'; it has kk, phi"),
        ([("k", {1: [1]})], r"no value of 'k' on 1 of its 2 cells, such as that around \(0\.3"),
        ([("k", {1: [1], 2: [-2]})], r"'k' in .*a\.msh is .* on 1 of 2 cells"),
        ([("k", {1: [1], 2: [0]})], r"'k' in .*a\.msh is .* on 1 of 2 cells"),
        ([("k", {1: [1], 2: [1]}), ("k", {2: [3]})], "several values of 'k'.*one time step"),
        ([("k", {1: [1] * 6, 2: [1] * 6})], "has 6 components"),
    ],
)
def test_faults_of_a_field_are_named(tmp_path, sections, cause):
    path = with_data(tmp_path / "a.msh", cube([1, 1]), *(element_data(*s) for s in sections))
    with pytest.raises(InputError, match=rf"coefficient\.cells: .*{cause}"):
        read(path)


def test_a_field_and_a_scale_need_a_file():
    for config in ({"coefficient": {"cells": "k"}}, {"coefficient": 1, "domain": {"scale": 2}}):
        with pytest.raises(InputError, match=r"in the file of domain\.mesh"):
            load_config(config)


def test_unjoined_bodies_are_refused_though_their_edges_are_named(tmp_path):
    points = np.array([[0.0, 0], [1, 0], [1, 1], [0, 0], [1, 1], [0, 1]])
    sample = Sample(points, np.array([[0, 1, 2], [3, 4, 5]])).with_parts(walls=lambda x: x[0] > 0)
    config = load_config({"coefficient": 1, "domain": {"mesh": sample.write(tmp_path / "a.msh")}})
    with pytest.raises(InputError, match=r"never joined.*\(0, 0\), \(1, 1\).*BooleanFragments"):
        create_domain(config, MPI.COMM_SELF)
