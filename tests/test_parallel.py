"""Results do not depend on the number of ranks. Run as a script, it prints them."""

import json

import pytest
from mpi4py import MPI
from mpi4py.util import pkl5
from problems import evaluate, log_normal, voxel_medium
from test_conformity import hanging_and_unequal

import msfem_dolfinx

DATA = {
    "source": "1 + x",
    "boundary": {
        "xmin": {"dirichlet": "1 + y^2"},
        "xmax": {"dirichlet": 0},
        "ymax": {"neumann": 1},
    },
    "quantities": {"mean": {"mean": [[0.1, 0.2], [0.6, 0.5]]}, "inflow": {"flux": "xmin"}},
}
PLANE = voxel_medium(log_normal((12, 10))) | {"fine": {"degree": 1}, "basis": {"modes": 2}}
ITERATIVE = {"solver": {"kind": "iterative", "petsc": {"ksp_rtol": 1e-11}}}
RUNS = {
    "voxels": PLANE | DATA | {"coarse": {"cells": [3, 2]}},
    "one element": PLANE | DATA | {"coarse": {"cells": 1}},
    "two elements": PLANE | DATA | {"coarse": {"cells": [1, 2]}, "basis": {"kind": "linear"}},
    "iterative": PLANE | DATA | {"coarse": {"cells": 3}} | ITERATIVE,
    "a rank without unknowns": PLANE | {"source": 1, "coarse": {"cells": [2, 1]}},
    "the same, iterative": PLANE | {"source": 1, "coarse": {"cells": [2, 1]}} | ITERATIVE,
    "periodic formula": {
        "coefficient": {"formula": "3 + sin(6*pi*x) + cos(6*pi*y)", "period": "1/3"},
        "source": 1,
        "coarse": {"cells": 3},
        "fine": {"cells": 6, "degree": 1},
        "basis": {"modes": 2},
    },
    "a disc": {
        "coefficient": "where(hypot(x - 0.3, y - 0.3) < 0.15, 100, 1)",
        "source": "x + y < 0.7",
        "coarse": {"cells": 2},
        "fine": {"cells": 3, "degree": 1, "assembly": "tensor"},
    },
    "1D": voxel_medium(log_normal((9,))) | {"source": "x^3", "coarse": {"cells": 2}},
    "3D": voxel_medium(log_normal((6, 6, 4)))
    | {"source": 1, "coarse": {"cells": 2}, "fine": {"degree": 1}, "basis": {"modes": 1}},
}
KEYS = ["energy_norm", "potential_energy", "error_bound", "error_lower_bound", "coarse_dofs"]


def figures(comm):
    found = {}
    results = {name: msfem_dolfinx.run(config, comm=comm) for name, config in RUNS.items()}
    for conditions in ("periodic", "flux"):
        config = PLANE | {"coarse": {"cells": 2}, "upscale": {"conditions": conditions}}
        results[conditions] = msfem_dolfinx.upscale(config, comm=comm)
    for name, result in results.items():
        assert result.guarantee != "none"
        found |= {f"{name}: {key}": result.summary[key] for key in KEYS}
        for key, interval in (result.quantities | result.effective).items():
            found |= {f"{name}: {key} {end}": value for end, value in interval.items()}
    refined = evaluate(PLANE | DATA | {"coarse": {"cells": 2}}, hanging_and_unequal, comm)
    return found | {"hanging nodes": refined.bound.error[0]}


@pytest.fixture(scope="module")
def serial():
    return figures(MPI.COMM_SELF)


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree_with_one(mpirun, serial, ranks):
    # MPICH's ranks otherwise spin while they wait, which starves the others on few cores.
    done = mpirun(ranks, "-m", "mpi4py", __file__, env={"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"})
    assert done.returncode == 0, done.stderr
    on_each_rank = json.loads(done.stdout)
    assert on_each_rank == on_each_rank[:1] * ranks
    assert on_each_rank[0] == pytest.approx(serial, rel=1e-8)


def with_subclasses(folder):
    config = PLANE | {"source": 1, "coarse": {"cells": 2}, "output": {"pictures": False}}
    config["fine"] = {"degree": 1, "assembly": "tensor"}
    expected = pytest.approx(msfem_dolfinx.run(config, comm=MPI.COMM_SELF).energy_norm)
    comm = pkl5.Intracomm(MPI.COMM_WORLD)
    for given in (comm, MPI.COMM_WORLD.Create_cart([comm.size])):
        assert msfem_dolfinx.run(config, comm=given).energy_norm == expected
    assert msfem_dolfinx.upscale(PLANE, comm=comm).guarantee == "strict"
    msfem_dolfinx.write_store(config, f"{folder}/store", comm=comm)
    store = msfem_dolfinx.open_store(f"{folder}/store", comm=comm)
    assert store.query().energy_norm == expected
    cases = {"study": {"source": [1, 2]}}
    study = msfem_dolfinx.study(config | cases, output=f"{folder}/study", comm=comm)
    assert len(study.rows) == 2 and not study.failed


def test_any_subclass_of_a_communicator_serves(mpirun, tmp_path):
    script = f"import test_parallel as t; t.with_subclasses({str(tmp_path)!r})"
    done = mpirun(2, "-m", "mpi4py", "-c", script)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    gathered = MPI.COMM_WORLD.gather(figures(MPI.COMM_WORLD))
    if gathered is not None:
        print(json.dumps(gathered))
