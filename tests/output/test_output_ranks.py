"""What a result hands out on three ranks. One launch serves several files, since it is slow."""


def on_ranks(mpirun, *calls):
    lines = (f"import test_output_{name} as t; t.on_ranks({given})" for name, given in calls)
    process = mpirun(3, "-m", "mpi4py", "-c", "; ".join(lines), timeout=120)
    assert process.returncode == 0, process.stderr


def test_meshes_spaces_and_the_basis(mpirun):
    on_ranks(mpirun, ("connected", ""), ("spaces", ""), ("basis", ""))


def test_groups(mpirun, tmp_path):
    on_ranks(mpirun, ("groups", repr(str(tmp_path))))
