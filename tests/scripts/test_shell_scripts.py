"""The choices of `run.slurm` and `setup.sh`, with stand-ins for the programs that they call."""

import shutil
import subprocess
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).resolve().parents[2] / "scripts"
ECHO = 'printf "[%s]" "${0##*/}" "$@"'
TOOLS = "bash env dirname basename realpath grep sort wc cp sed ls mktemp rm"


@pytest.fixture
def shell(tmp_path):
    """Runs a script where PATH has only a few tools, and the given `programs` as shell text."""
    folder = tmp_path / "bin"
    folder.mkdir()
    for tool in TOOLS.split():
        (folder / tool).symlink_to(shutil.which(tool))

    def run(script, *arguments, programs, **variables):
        for name, text in programs.items():
            (folder / name).write_text(f"#!/bin/sh\n{text}\n")
            (folder / name).chmod(0o755)
        command, env = [SCRIPTS / script, *arguments], {"PATH": str(folder), **variables}
        return subprocess.run(["bash", *command], env=env, capture_output=True, text=True)

    return run


def cluster(mpi, protocols="pmi2 pmix"):
    return {
        "msfem": "",
        "mpirun": f'[ "$1" = --version ] && echo "{mpi}" || {ECHO}',
        "srun": f'[ "$1" = --mpi=list ] && echo "{protocols}" || {ECHO}',
        "lscpu": r'printf "# Socket,Core\n0,0\n0,1\n1,0\n0,0\n0,1\n1,0\n"',
    }


@pytest.mark.parametrize(
    ("programs", "variables", "launcher"),
    [
        (cluster("HYDRA build details:"), {}, "[srun][--wait=60][--mpi=pmi2]"),
        (cluster("mpirun (Open MPI) 5.0.10"), {}, "[srun][--wait=60][--mpi=pmix]"),
        (cluster("mpirun (Open MPI) 5.0.10", "pmi2"), {}, "[mpirun]"),
        (cluster("a vendor's own"), {}, "[srun][--wait=60]"),
        (cluster("HYDRA build details:"), {"LAUNCHER": "srun -l"}, "[srun][-l]"),
    ],
)
def test_the_job_speaks_the_protocol_of_its_mpi(shell, tmp_path, programs, variables, launcher):
    job = shell("run.slurm", "run", "a b.yaml", programs=programs, SLURM_NTASKS="8", **variables)
    assert job.stdout == f"{launcher}[-n][8][{tmp_path}/bin/msfem][run][a b.yaml]"


@pytest.mark.parametrize(("granted", "ranks"), [("6", 12), ("2", 8)])
def test_the_job_has_a_rank_for_each_core_granted(shell, granted, ranks):
    nodes = {"SLURM_JOB_NUM_NODES": "4", "SLURM_CPUS_ON_NODE": granted}
    assert f"[-n][{ranks}]" in shell("run.slurm", programs=cluster("HYDRA"), **nodes).stdout


@pytest.mark.skipif(any(Path("/sys/class/infiniband").glob("*")), reason="UCX suits this machine")
@pytest.mark.parametrize(
    ("nodes", "device", "network"), [(2, "ucx ofi", "ofi"), (1, "ucx ofi", ""), (2, "ucx", "")]
)
def test_between_hosts_the_job_avoids_ucx_over_tcp(shell, nodes, device, network):
    programs = cluster("HYDRA") | {"mpichversion": f"echo MPICH Device: ch4:{device}"}
    programs["srun"] = 'printf %s "$MPIR_CVAR_CH4_NETMOD"'
    job = shell("run.slurm", programs=programs, SLURM_NTASKS="2", SLURM_JOB_NUM_NODES=str(nodes))
    assert (job.returncode, job.stdout) == (0, network)


def test_the_job_says_how_to_find_the_command(shell):
    job = shell("run.slurm", programs={})
    assert job.returncode == 1 and "set MSFEM" in job.stderr


@pytest.mark.parametrize("conda", ["micromamba", "mamba", "conda"])
@pytest.mark.parametrize(("options", "mpi"), [([], "mpich="), (["--openmpi"], "openmpi=")])
def test_setup_takes_whichever_conda_there_is(shell, tmp_path, conda, options, mpi):
    programs = {conda: f'{ECHO}; for last; do :; done; grep "" "$last"; exit 7'}
    setup = shell("setup.sh", *options, tmp_path / "new", programs=programs)
    assert setup.returncode == 7 and f"[{conda}][env][create]" in setup.stdout
    assert [spec for spec in ("mpich=", "openmpi=") if f"- {spec}" in setup.stdout] == [mpi]


def test_setup_says_when_it_takes_the_wheels(shell, tmp_path):
    setup = shell("setup.sh", tmp_path / "new", programs={})
    assert "no micromamba, mamba or conda on PATH" in setup.stdout and "wheels" in setup.stdout


def test_setup_keeps_conda_out_of_a_folder_with_other_files(shell, tmp_path):
    setup = shell("setup.sh", tmp_path, programs={"conda": ECHO})
    assert setup.returncode == 1 and "holds other files" in setup.stderr and not setup.stdout
