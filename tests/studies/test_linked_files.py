"""A study knows every file that its cases read. Run as a script in a folder, it checks that."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI

import msfem_dolfinx as msfem
from msfem_dolfinx.config import load_config
from msfem_dolfinx.studies.identity import Identities

FLOW = {
    "boundary": {"xmin": {"dirichlet": 1}, "xmax": {"dirichlet": 0}},
    "quantities": {"q": {"flux": "xmin"}},
    "fine": {"assembly": "tensor"},
}


def data_file(folder, value):
    with h5py.File(folder / "data.h5", "w") as file:
        file["k"], file["other/spacing"] = np.full((2, 2), value), [1, value]


def master(folder, fill, name="master.h5"):
    if not (folder / name).exists():
        with h5py.File(folder / name, "w") as file:
            fill(file)
    return {"file": folder / name, "dataset": "k"}


def external_link(folder, value, name="master.h5"):
    data_file(folder, value)
    return master(folder, lambda file: file.update(k=h5py.ExternalLink("data.h5", "k")), name)


def netcdf_link(folder, value):
    return external_link(folder, value, "master.nc")


def link_in_a_group(folder, value):
    data_file(folder, value)
    links = {"a/b": h5py.ExternalLink("data.h5", "/"), "k": h5py.SoftLink("/a/b/k")}
    return master(folder, lambda file: file.update(links))


def linked_spacing(folder, value):
    data_file(folder, value)
    items = {"k": np.ones((2, 2)), "spacing": h5py.ExternalLink("data.h5", "other/spacing")}
    return master(folder, lambda file: file.update(items))


def virtual_dataset(folder, value):
    data_file(folder, value)
    layout = h5py.VirtualLayout((2, 2), "f8")
    layout[...] = h5py.VirtualSource("data.h5", "k", (2, 2))
    return master(folder, lambda file: file.create_virtual_dataset("k", layout))


def external_storage(folder, value):
    np.full(4, value).tofile(raw := folder / "data.raw")
    return master(folder, lambda file: file.create_dataset("k", (2, 2), "f8", external=str(raw)))


def metaimage(folder, value):
    np.full(4, value).tofile(folder / "data.raw")
    header = "NDims = 2\nDimSize = 2 2\nElementType = MET_DOUBLE\nElementDataFile = data.raw\n"
    (folder / "a.mhd").write_text(header)
    return {"file": folder / "a.mhd"}


def nrrd(folder, value):
    np.full(4, value).tofile(folder / "data.raw")
    fields = "type: double\ndimension: 2\nsizes: 2 2\nendian: little\nencoding: raw"
    (folder / "a.nhdr").write_text(f"NRRD0004\n{fields}\ndata file: data.raw\n")
    return {"file": folder / "a.nhdr"}


def deck(folder, value):
    (folder / "perm.inc").write_text(f"PERMX\n4*{value} /\n")
    grid = "DIMENS\n2 2 1 /\nDX\n4*1 /\nDY\n4*1 /\nDZ\n4*1 /\n"
    (folder / "a.data").write_text(f"{grid}INCLUDE\n'perm.inc' /\n")
    return {"file": folder / "a.data"}


def stack(folder, value):
    (folder / "slices").mkdir(exist_ok=True)
    for z in range(2):
        np.save(folder / "slices" / f"{z}.npy", np.full((2, 2), value))
    return {"file": folder / "slices"}


HDF5 = [external_link, netcdf_link, link_in_a_group, virtual_dataset, external_storage]
WRITERS = [*HDF5, linked_spacing, metaimage, nrrd, deck, stack]


def name(config):
    return Identities().of_result(load_config(config))


@pytest.mark.parametrize("write", WRITERS)
def test_a_change_in_any_file_of_the_medium_makes_another_case(tmp_path, write):
    first, again, other = (name({"coefficient": write(tmp_path, v)}) for v in (1.0, 1.0, 2.0))
    assert first == again != other


@pytest.mark.parametrize("write", HDF5)
def test_so_does_one_in_a_file_of_the_source(tmp_path, write):
    medium = {"coefficient": np.ones((2, 2))}
    first, again, other = (name(medium | {"source": write(tmp_path, v)}) for v in (1.0, 1.0, 2.0))
    assert first == again != other


def test_so_does_one_in_the_tags_that_only_a_mean_uses(tmp_path):
    def array(key, shape, kind="Int"):
        return (
            f'<DataItem Dimensions="{shape}" DataType="{kind}" Format="HDF">a.h5:/{key}</DataItem>'
        )

    (tmp_path / "a.xdmf").write_text(
        f'<Xdmf><Domain><Grid><Topology TopologyType="Triangle">{array("cells", "2 3")}</Topology>'
        f'<Geometry GeometryType="XY">{array("points", "4 2", "Float")}</Geometry>'
        f'<Attribute Name="tags" Center="Cell">{array("tags", "2")}</Attribute>'
        "</Grid></Domain></Xdmf>"
    )

    def tagged(*tags):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file["points"], file["tags"] = [[0.0, 0], [1, 0], [0, 1], [1, 1]], tags
            file["cells"] = [[0, 1, 2], [1, 2, 3]]
        config = {"coefficient": 1, "domain": {"mesh": tmp_path / "a.xdmf"}}
        return name(config | {"quantities": {"m": {"mean": "1"}}})

    assert tagged(1, 2) == tagged(1, 2) != tagged(2, 1)


def test_a_plain_file_is_named_by_its_bytes_alone(tmp_path, monkeypatch):
    """As studies of earlier releases named it."""
    config = {"coefficient": master(tmp_path, lambda file: file.update(k=np.ones((2, 2))))}
    found = name(config)
    monkeypatch.setattr(Identities, "_included", lambda *_: None)
    assert name(config) == found


def test_a_virtual_dataset_without_its_source_is_refused(tmp_path):
    config = {"coefficient": virtual_dataset(tmp_path, 1.0) | {"floor": 1e-6}}
    (tmp_path / "data.h5").unlink()
    with pytest.raises(msfem.InputError, match=r"source file data\.h5 does not exist"):
        msfem.run(config)


def check_studies(folder):
    comm = MPI.COMM_WORLD

    def written(write, place, value):
        if comm.rank == 0:
            (folder / place).mkdir(exist_ok=True)
        return comm.bcast(write(folder / place, value) if comm.rank == 0 else None)

    def flows(config, output, **keys):
        rows = msfem.study(config | FLOW, output=folder / output, **keys).rows
        return [row["quantities.q.value"] for row in rows]

    config = {"coefficient": written(external_link, "link", 1.0), "study": {"fine.degree": [1]}}
    assert flows(config, "one") == pytest.approx([1])
    written(external_link, "link", 100.0)
    with pytest.raises(msfem.InputError, match="other settings or data"):
        flows(config, "one")
    assert flows(config, "one", overwrite=True) == pytest.approx([100])

    # Equal headers must not pass for one medium, and share its offline stage.
    files = [str(written(metaimage, str(value), value)["file"]) for value in (1.0, 100.0)]
    config = {"coefficient": {"file": files[0]}, "study": {"coefficient.file": files}}
    assert flows(config, "two") == pytest.approx([1, 100])


def test_studies_give_the_values_of_the_linked_files(tmp_path):
    check_studies(tmp_path)


def test_three_ranks(mpirun, tmp_path):
    done = mpirun(3, "-m", "mpi4py", __file__, cwd=tmp_path)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    check_studies(Path.cwd())
