"""`--cluster` and adaptive clusters, with real Dask workers on loopback.

A script stands in for the queue's commands. `cluster-configs/checks/slurm.sh` has the same on a real Slurm.
"""

import contextlib
import os
import re
import signal
import subprocess
import time

import distributed
import pytest
from support import PATIENCE, box, command, is_admitted, running, wait_until, write

import ensemble as en
from ensemble.backends.choice import BatchQueue
from ensemble.backends.dask import jobqueue, queue_keeper
from ensemble.backends.driver import Job
from ensemble.problem.objective import Objective

TOOLS = {
    "sbatch": 'cp "$1" job.$$; setsid bash job.$$ >>worker.log 2>&1 </dev/null & echo $! >>jobs; echo $!',
    "scancel": 'grep -qx "$1" jobs && kill -9 -- "-$1" 2>/dev/null; true',
    "squeue": 'ps -o stat= -p "$3" | grep -v Z; true',
}
SETTINGS = """
    jobs: 1
    jobqueue:
      slurm:
        cores: 1
        processes: 1
        memory: 1GB
        worker-extra-args: [--host, 127.0.0.1]
        scheduler-options: {host: 127.0.0.1}
"""


@pytest.fixture
def queue(tmp_path, monkeypatch):
    for name, text in TOOLS.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{text}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    write(tmp_path, q_yaml=SETTINGS)
    return lambda: [int(job) for job in (tmp_path / "jobs").read_text().split()]


@pytest.mark.slow
def test_a_run_outlives_its_jobs_its_leak_and_its_silences_and_admits_no_stranger(tmp_path, queue):
    model = """
        import ctypes, multiprocessing, os, time
        import numpy as np
        kept = []
        def r(p):
            with open("calls", "a") as log:
                print(os.getpid(), file=log)
            calls = len(open("calls").readlines())
            if calls == 2:
                ctypes.PyDLL(None).sleep(2)
            if 3 < calls < 10:
                kept.append(np.ones(14_000_000))
            if calls == 14:
                open("waiting", "w").close()
                time.sleep(9999)
            time.sleep(0.1)
            with multiprocessing.Pool(1) as pool:
                return np.array(pool.map(np.square, p)) - 0.25
    """
    campaign = 'model.residuals = "m.py:r"\nparameters.a = { low = 0, high = 2 }\nmethod.name = "marquardt"'
    write(tmp_path, m_py=model, c_toml=campaign)
    env = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "1s"}
    with running("run", "c.toml", "--cluster", "q.yaml", cwd=tmp_path, env=env, stderr=subprocess.PIPE) as run:
        wait_until(lambda: (tmp_path / "waiting").exists() or run.poll() is not None)
        (script,) = tmp_path.glob("job.*")
        (key,) = tmp_path.glob(".dask-jobqueue.worker.key*")
        port = int(re.search(r"tls://127\.0\.0\.1:(\d+)", script.read_text())[1])
        assert key.stat().st_mode & 0o077 == 0
        (certificate,) = tmp_path.glob(".dask-jobqueue.worker.cert*")
        assert is_admitted(port, certificate, key) and not is_admitted(port)
        os.killpg(queue()[0], signal.SIGTERM)  # its time limit
        told = run.communicate(timeout=PATIENCE)[1]
    assert run.returncode == 0 and en.load(tmp_path / "c.h5").x == pytest.approx([0.5]), told
    assert "memory keeps growing" in told and "has ended. Submitting another" in told and len(queue()) == 2
    *workers, _ = (tmp_path / "calls").read_text().split()  # The last is the run's own, at the best point.
    assert len(set(workers)) == 3 and len(set(workers[:4])) == 1 and not list(tmp_path.glob(".dask-jobqueue*"))


def test_jobs_that_never_connect_end_the_run(tmp_path, queue, monkeypatch):
    monkeypatch.setattr(queue_keeper, "_FIRST_ASK", 0.0)
    monkeypatch.setattr(queue_keeper, "_LOOK", 0.1)
    write(tmp_path, q_yaml=SETTINGS + "        job-script-prologue: [exit 1]\n")
    with pytest.raises(en.RunError, match="3 slurm jobs have ended before any worker connected"):
        en.solve(en.Problem(box(1, 0, 1), cost=sum), backend=BatchQueue(tmp_path / "q.yaml"))
    assert len(queue()) == 3


def test_a_job_on_another_cluster_is_asked_after_and_cancelled_there(tmp_path, queue, monkeypatch):
    monkeypatch.setattr(queue_keeper, "_FIRST_ASK", 0.0)
    monkeypatch.setattr(queue_keeper, "_LOOK", 0.05)
    tools = {
        "sbatch": "echo 7 >>jobs; echo Submitted batch job 7 on cluster gpu",
        "squeue": 'echo >>asked; [ "$4" = --clusters=gpu ] && echo "CLUSTER: gpu" && echo 7 PD || echo Invalid job id',
        "scancel": 'echo "$@" >>cancelled',
    }
    for name, text in tools.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{text}\n")
    (asked := tmp_path / "asked").touch()
    with contextlib.closing(
        jobqueue.queued(Job(Objective(en.Problem(box(1, 0, 1), cost=sum))), tmp_path / "q.yaml", None)
    ):
        wait_until(lambda: asked.stat().st_size > 2)
    assert queue() == [7] and set((tmp_path / "cancelled").read_text().splitlines()) == {"--clusters=gpu 7"}


@pytest.mark.slow
def test_security_may_be_set_in_either_place(tmp_path, queue):
    for text in SETTINGS + "    security: false\n", SETTINGS + "        security: false\n":
        write(tmp_path, q_yaml=text)
        assert jobqueue.read(tmp_path / "q.yaml")[1]["security"] is False
    write(tmp_path, q_yaml=SETTINGS + "    security: sure\n", d_csv="x,y\n1,2\n2,4\n")
    done = command("fit", "d.csv", "y = a*x", "--cluster", "q.yaml", cwd=tmp_path, status=2)
    assert "security must be true, false" in done.stderr


@pytest.mark.slow
def test_an_adaptive_cluster_grows_from_nothing_and_shrinks_afterwards():
    def slow(p):
        time.sleep(0.1)
        return p**2 - 0.3

    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **loopback) as cluster,
        distributed.Client(cluster) as client,
    ):
        cluster.adapt(minimum=0, maximum=3, interval="100ms")
        result = en.solve(
            en.Problem(box(2, 0, 1), residuals=slow),
            "multistart",
            backend=client,
            stop=en.Stop(confidence=None, seconds=PATIENCE),
            callback=lambda _: len(cluster.scheduler.workers) == 3,
        )
        assert result.reason == "callback"
        wait_until(lambda: not cluster.scheduler.tasks and not cluster.scheduler.workers)
