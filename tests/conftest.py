"""Fixtures for the whole suite."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

TESTS = Path(__file__).resolve().parent

# Tests share helpers across folders, and the ranks that they start import them by name.
FOLDERS = [str(TESTS), *(str(path) for path in sorted(TESTS.glob("[a-z]*/")))]
sys.path += FOLDERS

# Taken before any test initialises MPI, which leaves variables that confuse a nested launcher.
ENVIRONMENT = {
    **os.environ,
    # Open MPI refuses root, as in a container, and more ranks than cores. It also pins each job to
    # the same cores.
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_MCA_btl": "self,sm",  # or it warns of the machine's other network devices
    "PYTHONWARNINGS": "error",  # as in the tests themselves
    "PYTHONPATH": os.pathsep.join(filter(None, [*FOLDERS, os.environ.get("PYTHONPATH")])),
}


def pytest_itemcollected(item):
    if "mpirun" in item.fixturenames:
        item.add_marker("mpi")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real samples beside the repository."""
    folder = TESTS.parents[1] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real samples in ../shared/data are absent")
    return folder


@pytest.fixture(scope="session")
def mpirun():
    """`mpirun(ranks, *args)` runs `python *args` on that many ranks and captures its text."""
    search_path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    launcher = shutil.which("mpirun", path=search_path)
    assert launcher, "mpirun was not found"

    def launch(ranks, *args, timeout=300, cwd=None, env=None):
        command = [launcher, "-n", str(ranks), sys.executable, *map(str, args)]
        # Waiting ranks must sleep, since the tests start more of them than there may be cores.
        yielding = ("MPIR_CVAR_ENABLE_HEAVY_YIELD", "OMPI_MCA_mpi_yield_when_idle")
        waiting = dict.fromkeys(yielding, str(int(ranks > 1)))
        with subprocess.Popen(
            command,
            cwd=cwd,
            env={**ENVIRONMENT, **waiting, **(env or {})},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        ) as process:
            try:
                stdout, stderr = process.communicate(timeout=timeout)
            except subprocess.TimeoutExpired:
                process.terminate()  # unlike SIGKILL, the launcher passes this on to its ranks
                stdout, stderr = process.communicate()
                pytest.fail(f"no end after {timeout} s: {command}\n{stdout}\n{stderr}")
        return subprocess.CompletedProcess(command, process.returncode, stdout, stderr)

    return launch
