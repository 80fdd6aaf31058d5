"""A model that is itself parallel, on real MPI ranks."""

import os
import sys

import pytest
from support import command, command_json, differing, launch, mpirun, write

import ensemble as en
from ensemble.results.result import fit_of

CAMPAIGN = """
    seed = 1
    model = {{ residuals = "model.py:r", ranks_per_worker = 2{more} }}
    parameters = {{ a = {{ low = 0, high = 1 }}, b = {{ low = 0, high = 1 }} }}
    method = {{ name = "multistart", starts = {starts} }}
"""
# Each rank works out its share of the residuals.
MODEL = """
    import ctypes, time
    import numpy as np
    import ensemble as en
    AT_IMPORT = en.worker()
    t = np.linspace(0, 3, 8)
    def r(p):
        worker = en.worker()
        comm = worker.comm
        with open("log", "a") as log:
            print(AT_IMPORT.index, worker.index, worker.local_index, comm.rank, comm.size, file=log)
        {fault}
        mine = np.array_split(t, comm.size)[comm.rank]
        parts = comm.gather(p[0] ** 2 * np.exp(-p[1] * mine) - 0.09 * np.exp(-0.5 * mine))
        comm.Barrier()
        return np.concatenate(parts) if comm.rank == 0 else None
"""


def case(folder, fault="pass", more="", starts=4):
    write(folder, model_py=MODEL.format(fault=fault), c_toml=CAMPAIGN.format(more=more, starts=starts))


@pytest.mark.slow
def test_groups_give_the_bits_of_one_rank_and_can_be_resumed(tmp_path):
    case(tmp_path)
    assert "is valid" in command("check", "c.toml", cwd=tmp_path).stdout
    command("run", "c.toml", "--backend", "mpi", "--ranks-per-worker", 1, "--output", "one.h5", cwd=tmp_path)
    (tmp_path / "log").unlink()
    stop = "if comm.rank == 0 and open('log').read().count('\\n') > 100: raise KeyboardInterrupt"
    case(tmp_path, stop)
    assert command("run", "c.toml", "--output", "two.h5", cwd=tmp_path, ranks=5, status=None).returncode
    assert en.load(tmp_path / "two.h5").reason == "interrupted"
    case(tmp_path)
    result = command_json("run", "c.toml", "--output", "two.h5", "--resume", cwd=tmp_path, ranks=5)
    assert result["parameters"] == pytest.approx({"a": 0.3, "b": 0.5}) and result["workers"] == 2
    assert differing(tmp_path / "one.h5", tmp_path / "two.h5") == []
    assert set((tmp_path / "log").read_text().splitlines()) == {f"{w} {w} {w} {r} 2" for w in (0, 1) for r in (0, 1)}


@pytest.mark.slow
def test_a_fault_on_any_rank_fails_only_its_point(tmp_path):
    """Each fault strikes once, on one rank, while the other waits in a collective or for a message."""
    faults = "[lambda: 1 / 0, lambda: [0 for _ in iter(int, 1)], lambda: time.sleep(9999), lambda: comm.recv()]"
    fault = f"""r.calls = getattr(r, "calls", 0) + 1
        if r.calls in range(10, 90, 10) and comm.rank == r.calls // 10 % 2: {faults}[(r.calls - 10) // 20]()"""
    case(tmp_path, fault.replace("[0 for _ in iter(int, 1)]", "any(x for x in iter(int, 1))"), ", timeout = 1", 8)
    result = command_json("run", "c.toml", cwd=tmp_path, ranks=3)
    assert result["parameters"] == pytest.approx({"a": 0.3, "b": 0.5})
    messages = list(fit_of(en.load(tmp_path / "c.h5")).contents.table("failures")["message"])
    assert (
        sum("ZeroDivisionError" in m for m in messages) == 2 and sum("timed out after 1 s" in m for m in messages) >= 6
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("if comm.rank == 0 and p[0] > 0.6: return np.full(8, np.nan)", "returned from the model without joining in"),
        ("comm = r.copy = getattr(r, 'copy', None) or comm.Dup(); assert comm.rank or p[0] < 0.6", "AssertionError"),
    ],
    ids=["early return", "kept copy"],
)
def test_no_rank_waits_for_one_that_has_left(tmp_path, fault, words):
    case(tmp_path, fault, starts=8)
    assert command_json("run", "c.toml", cwd=tmp_path, ranks=3)["parameters"] == pytest.approx({"a": 0.3, "b": 0.5})
    messages = fit_of(en.load(tmp_path / "c.h5")).contents.table("failures")["message"]
    assert len(messages) and all(words in message for message in messages)


@pytest.mark.slow
def test_a_wrong_number_of_ranks_is_told_once(tmp_path):
    case(tmp_path)
    assert command("run", "c.toml", cwd=tmp_path, ranks=4, status=2).stderr.count("Start 3 or 5 ranks") == 1
    with pytest.raises(en.InputError, match="needs MPI"):
        en.solve(en.Problem([en.Parameter("a")], cost=sum), ranks_per_worker=2)


def test_a_collective_on_the_world_is_refused(tmp_path):
    script = """
        from mpi4py import MPI
        import ensemble as en
        comm = MPI.COMM_WORLD
        for model in lambda p: p + comm.allreduce(1), lambda p: p + MPI.COMM_WORLD.bcast(1), lambda p: p + comm.size:
            try:
                said = en.solve(en.Problem([en.Parameter("a", -9, 9)], residuals=model), "marquardt", backend="mpi").x
            except en.InputError as error:
                said = error
            comm.rank or print(said)
        assert comm is MPI.COMM_WORLD and comm.allreduce(1) == 2
    """
    write(tmp_path, script_py=script)
    *refusals, fit = launch(*mpirun(2), sys.executable, "script.py", cwd=tmp_path).stdout.splitlines()
    assert len(refusals) == 2 and all("ranks_per_worker" in said for said in refusals) and fit == "[-2.]"


@pytest.mark.slow
def test_a_program_is_told_who_it_is_and_keeps_the_users_mpi_settings(tmp_path):
    write(
        tmp_path,
        c_toml="""
            model = { command = ["sh", "run.sh"], templates = { "in.tpl" = "in" }, instructions = { "out.ins" = "in" } }
            data = { file = "d.csv" }
            parameters = { a = { low = 0, high = 5 } }
        """,
        run_sh="env | grep -E '^(ENSEMBLE_WORKER|OMPI|HYD|PMI|PALS)' | sort | xargs >>$LOG",
        in_tpl="ptf #\n#a              #\n",
        out_ins="pif @\nl1 !y!\n",
        d_csv="name,value\ny,1\n",
    )
    own = {"HYDRA_LAUNCHER": "fork", "OMPI_MCA_btl": "self"}
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("ENSEMBLE_")}
    env = inherited | own | {"OMPI_MCA_ess_base_vpid": "3", "LOG": str(tmp_path / "seen")}
    command("run", "c.toml", "--ranks-per-worker", 2, "--method", "marquardt", cwd=tmp_path, ranks=5, env=env)
    told = "ENSEMBLE_WORKER_INDEX={0} ENSEMBLE_WORKER_LOCAL_INDEX={0} ENSEMBLE_WORKER_RANKS=2"
    expected = {f"{told.format(i)} HYDRA_LAUNCHER=fork OMPI_MCA_btl=self" for i in (0, 1)}
    assert set((tmp_path / "seen").read_text().splitlines()) == expected
