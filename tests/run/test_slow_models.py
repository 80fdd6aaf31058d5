"""No finished run of a slow model is lost, on real processes and files."""

import os
import signal
import subprocess
import sys
import weakref
from collections import Counter

import numpy as np
import pytest
from support import ROOT, differing, launch, mpirun, wait_until, write

import ensemble as en
from ensemble.methods.auto import screening
from ensemble.results.result import fit_of
from ensemble.run.scheduling import dispatch, model_runs

# Every run is taken for a slow one. The model logs each point as it ends, and hangs once the log is long enough.
# Points that the whole run did not make, such as those at which workers are compared, go to another log.
SCRIPT = """
    import os, sys, time
    import numpy as np
    import ensemble as en
    from ensemble.run.scheduling import dispatch
    from ensemble.run import same_model

    dispatch.SLOW = same_model._QUICK_SECONDS = 0.0
    output, backend, method = sys.argv[1:]
    A = np.random.default_rng(0).normal(size=(40, 20))
    log, most = os.path.abspath(output + ".log"), int(os.environ.get("MOST", 10**9))
    needed = None if output == "whole.h5" else open("whole.h5.log").read().split()

    def residuals(p):
        extra = needed is not None and p.tobytes().hex() not in needed
        if not extra and os.path.exists(log) and os.path.getsize(log) >= most * (2 * p.nbytes + 1):
            open(f"{log}.hung.{os.getpid()}", "w").close()
            time.sleep(3600)
        with open(log + ".extra" * extra, "a") as file:
            file.write(p.tobytes().hex() + "\\n")
        return np.tanh(A @ (p - 1) / 4) + 0.01 * np.sin(np.arange(40))

    problem = en.Problem([en.Parameter(f"p{i}", 0.1, 3) for i in range(20)], residuals=residuals)
    workers = 2 if backend == "dask" else None
    stop = en.Stop(evaluations=400)
    en.solve(problem, method, backend=backend, workers=workers, seed=1, stop=stop, output=output, resume=True)
"""


def points(path):
    return Counter(path.read_text().split() if path.exists() else [])


@pytest.mark.slow
@pytest.mark.parametrize(("backend", "method"), [("serial", "auto"), ("dask", "marquardt"), ("mpi", "auto")])
def test_after_a_kill_no_finished_run_is_made_again(tmp_path, backend, method):
    """Each life is shorter than a step. A resume runs the best point once more, to see that the model is unchanged."""
    write(tmp_path, script_py=SCRIPT)
    launch(sys.executable, "script.py", "whole.h5", "serial", method, cwd=tmp_path)
    words = [*(mpirun(3) if backend == "mpi" else []), sys.executable, "script.py", "parts.h5", backend, method]
    lives = 10, 25, 70
    for most in lives:
        environment = os.environ | {"MOST": str(most)}
        with subprocess.Popen(words, cwd=tmp_path, env=environment, start_new_session=True) as run:
            try:
                wait_until(lambda: list(tmp_path.glob("*.hung.*")))
                ended = most - lives.index(most)  # The resumes' own runs are not counted.
                wait_until(lambda n=ended: fit_of(en.load(tmp_path / "parts.h5")).attributes["model_runs"] >= n)
            finally:
                os.killpg(run.pid, signal.SIGKILL)
        wait_until(lambda: en.load(tmp_path / "parts.h5").reason == "interrupted")
        for flag in tmp_path.glob("*.hung.*"):
            flag.unlink()
    launch(*words, cwd=tmp_path)
    assert differing(tmp_path / "whole.h5", tmp_path / "parts.h5") == []
    repeated = points(tmp_path / "parts.h5.log") - points(tmp_path / "whole.h5.log")
    under_way = 0 if backend == "serial" else 1  # The other worker may have been at the end of a run.
    assert repeated.total() <= len(lives) * (1 + under_way)
    comparisons = 0 if backend == "serial" else 5  # Two for each worker, and one in the user's own process.
    assert points(tmp_path / "parts.h5.log.extra").total() <= (len(lives) + 1) * comparisons


@pytest.mark.slow
def test_bulky_outputs_do_not_pile_up_in_a_step(monkeypatch):
    x = np.linspace(0, 10, 150_000)
    y = np.exp(-((x - 4) ** 2)) + 0.1 * np.random.default_rng(0).standard_normal(x.size)
    alive = weakref.WeakValueDictionary()
    most_alive = []
    fill = model_runs.RunQueue.fill

    def counting(queue, runs, output, *rest):
        alive[id(output.values)] = output.values
        most_alive.append(len(alive))
        fill(queue, runs, output, *rest)

    problem = en.Problem([en.Parameter("m", 0, 10)], residuals=lambda p: np.exp(-((x - p[0]) ** 2)) - y)
    monkeypatch.setattr(dispatch, "SLOW", 0.0)
    monkeypatch.setattr(screening, "_MOST_VALUES", 3 * x.size)  # A sweep goes in parts, as for millions of rows.
    monkeypatch.setattr(model_runs.RunQueue, "fill", counting)
    found = {}
    for name, bytes_a_second in ("kept", np.inf), ("bulky", 0):
        monkeypatch.setattr(model_runs, "_MOST_BYTES_A_SECOND", bytes_a_second)
        most_alive.clear()
        result = en.solve(problem, backend="serial", seed=1, stop=en.Stop(evaluations=300, confidence=None))
        found[name] = result.cost, result.evaluations, max(most_alive)
    assert found["bulky"][:2] == found["kept"][:2]
    assert found["bulky"][2] < found["kept"][2] / 2


# Stands in for the command and the launcher. A job is "out of time" as soon as it has added `ADDS` model runs.
TOOLS = {
    "ensemble": """
        if [ "$1" = show ]; then [ -f runs ] && echo "{\\"evaluations\\": 1, \\"model_runs\\": $(cat runs)}"; exit; fi
        echo $(($(cat runs 2>/dev/null || echo 0) + ADDS)) >runs
        [ -n "${PBS_O_WORKDIR:-}" ] && exit 124
        trap 'exit 138' USR1
        kill -USR1 $JOB
        while true; do sleep 0.05; done
    """,
    "mpirun": 'trap : EXIT; shift 2; JOB=$PPID "$@"',  # a script that passes no signal on, as Intel's is
    "scontrol": "echo again >>queue",
    "qsub": "echo again >>queue",
}


@pytest.mark.parametrize("script", ["slurm-mpi.sbatch", "pbs-mpi.pbs"])
def test_a_batch_script_queues_itself_again_only_after_progress(tmp_path, script):
    for name, text in TOOLS.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{text}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "queue").touch()
    settings = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_NTASKS": "2", "SLURM_JOB_ID": "1"}
    if script.startswith("pbs"):
        settings |= {"PBS_O_WORKDIR": str(tmp_path), "PBS_NODEFILE": os.devnull, "CAMPAIGN": "c", "OUTPUT": "o"}
    for adds, queued in (0, 0), (5, 1), (3, 2), (0, 2):
        environment = os.environ | settings | {"ADDS": str(adds)}
        done = launch("bash", ROOT / "cluster-configs" / script, "c", "o", cwd=tmp_path, env=environment, status=None)
        assert (tmp_path / "queue").read_text().count("again") == queued
        assert ("No model run was added" in done.stderr) == (adds == 0)
