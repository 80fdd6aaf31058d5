import os
import sys

import pytest
from support import command, launch, mpirun, write

CAMPAIGN = '[model]\nresiduals = "model.py:r"\n[parameters]\nx = { low = 0, high = 1 }'
RANK = "import os\nrank = int(os.environ.get('PMI_RANK') or os.environ['OMPI_COMM_WORLD_RANK'])\n"


@pytest.mark.slow
@pytest.mark.parametrize("when", ["rank == 0", "rank == 2", "True"])
def test_an_error_in_loading_ends_every_rank(tmp_path, when):
    write(tmp_path, c_toml=CAMPAIGN, model_py=f"{RANK}if {when}: raise OSError('no licence')\nr = lambda p: p")
    done = command("run", "c.toml", cwd=tmp_path, ranks=3, status=2)
    assert done.stderr.count("no licence") == 1 and "line 3" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "status", "words"),
    [
        ("1 / 0", 1, "ZeroDivisionError"),
        ("[1.0] * (2 + (p[0] > 0.6))", 2, "changed length"),
        ("__import__('sys').exit(3)", 1, "called exit(3)"),
    ],
)
def test_an_error_in_the_model_is_told_once(tmp_path, model, status, words):
    write(tmp_path, c_toml=CAMPAIGN, model_py=f"def r(p):\n    return {model}")
    assert command("run", "c.toml", cwd=tmp_path, ranks=3, status=status).stderr.count(words) == 1


@pytest.mark.parametrize("first", ["", "from mpi4py import MPI"])
def test_a_script_that_fails_on_one_rank_does_not_hang(tmp_path, first):
    script = f"""{RANK}{first}
import ensemble as en
assert rank != 1, "no data here"
en.solve(en.Problem([en.Parameter("x", 0, 1)], residuals=lambda p: p), backend="mpi")"""
    write(tmp_path, script_py=script)
    done = launch(*mpirun(3), sys.executable, "script.py", cwd=tmp_path, status=None)
    assert done.returncode != 0 and "no data here" in done.stderr


@pytest.mark.parametrize("first", ["", "from mpi4py import MPI"])
def test_a_script_that_exits_on_one_rank_does_not_hang(tmp_path, first):
    script = f"""{RANK}{first}
import sys, ensemble as en
sys.modules["ensemble.backends.mpi.launcher"]._TIME_TO_LEAVE = 1
try:
    sys.exit(3)
except SystemExit as caught:
    assert caught.code == 3
if rank == 1:
    sys.exit("no data here")
en.solve(en.Problem([en.Parameter("x", 0, 1)], residuals=lambda p: p), backend="mpi")"""
    write(tmp_path, script_py=script)
    done = launch(*mpirun(2), sys.executable, "script.py", cwd=tmp_path, status=None)
    assert done.returncode != 0 and "no data here" in done.stderr


def test_the_thread_level_is_mpi4pys_and_an_exit_of_all_the_ranks_keeps_its_status(tmp_path):
    script = """
        import sys, ensemble as en
        en.solve(en.Problem([en.Parameter("x", 0, 1)], residuals=lambda p: p), "marquardt", backend="mpi")
        from mpi4py import MPI
        sys.exit(7 if MPI.Query_thread() == MPI.THREAD_FUNNELED else 1)
    """
    write(tmp_path, script_py=script)
    env = os.environ | {"MPI4PY_RC_THREAD_LEVEL": "funneled"}
    launch(*mpirun(2), sys.executable, "script.py", cwd=tmp_path, env=env, status=7)


def test_split_communicators_run_their_own_fits_with_an_unpicklable_model(tmp_path):
    script = """
        import os, threading
        from mpi4py import MPI
        import ensemble as en
        half, lock = MPI.COMM_WORLD.rank // 2, threading.Lock()
        problem = en.Problem([en.Parameter("x", -5, 5)], residuals=lambda p: [p[0] - half - 1 + lock.locked(), 1])
        os.write(1, b"%.3f\\n" % en.solve(problem, backend=MPI.COMM_WORLD.Split(half)).x[0])
    """
    write(tmp_path, script_py=script)
    printed = launch(*mpirun(4), sys.executable, "script.py", cwd=tmp_path).stdout.split()
    assert sorted(printed) == ["1.000", "1.000", "2.000", "2.000"]


@pytest.mark.slow
def test_ranks_pinned_to_one_core_are_warned_of(tmp_path):
    write(
        tmp_path,
        c_toml=CAMPAIGN,
        model_py="import os\nos.sched_setaffinity(0, {min(os.sched_getaffinity(0))})\nr = abs",
    )
    assert "2 workers on" in command("run", "c.toml", cwd=tmp_path, ranks=3).stderr


def test_ranks_that_each_think_themselves_alone_are_explained(tmp_path):
    """Open MPI's launcher sets these, and MPICH's library ignores them."""
    write(tmp_path, c_toml=CAMPAIGN, model_py="r = abs")
    env = os.environ | {"OMPI_COMM_WORLD_RANK": "0", "OMPI_COMM_WORLD_SIZE": "4"}
    assert "believes that it is alone" in command("run", "c.toml", cwd=tmp_path, env=env, status=2).stderr


def test_an_outcome_that_cannot_be_pickled_ends_every_rank(tmp_path):
    script = """import ensemble as en
en.Result.__reduce__ = lambda self: 1 / 0
try:
    en.solve(en.Problem([en.Parameter("x", 0, 1)], residuals=lambda p: p), backend="mpi")
except Exception:
    print("told")"""
    write(tmp_path, script_py=script)
    assert launch(*mpirun(3), sys.executable, "script.py", cwd=tmp_path).stdout.count("told") == 3
