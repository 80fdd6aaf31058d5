import asyncio
import contextlib
import http.client
import json
import os
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from support import ROOT, WAVE_BOX, box, command_json, is_admitted, launch, running, wait_until, wave, write
from threadpoolctl import threadpool_info

import ensemble as en
from ensemble.backends.dask import clusters, jobqueue
from ensemble.backends.driver import Job
from ensemble.backends.threads import VARIABLES
from ensemble.problem.objective import Objective


@pytest.mark.slow
def test_the_users_cluster_is_left_as_it_was(cluster):
    def state(dask_worker):
        return sorted(dask_worker.plugins), list(sys.path), dict(os.environ)

    with Client(cluster(2)) as client:
        mine = client.submit(sum, [1, 2])
        before = client.run(state)
        result = en.solve(en.Problem(WAVE_BOX, residuals=wave), backend=client, seed=1)
        assert result.parameters["w"] == pytest.approx(3.1, abs=0.05)
        assert client.run(state) == before and mine.result() == 3
        wait_until(lambda: client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks)) == [mine.key])


@pytest.mark.slow
def test_a_scheduler_by_file_and_a_model_that_imports_a_file_beside_it(cluster, tmp_path):
    with Client(cluster(1)) as client:
        client.write_scheduler_file(tmp_path / "scheduler.json")
        (folder := tmp_path / "case").mkdir()
        write(
            folder,
            near_py="CENTRE = 0.25",
            late_py="SCALE = 3",
            model_py="import near\ndef r(p):\n    import late\n    return [late.SCALE * (p[0] - near.CENTRE), 1]",
            c_toml='[model]\nresiduals = "model.py:r"\n[parameters]\nx = { low = 0, high = 1 }',
        )
        result = command_json("run", "case/c.toml", "--scheduler", "scheduler.json", cwd=tmp_path)
        assert result["parameters"]["x"] == pytest.approx(0.25) and (result["backend"], result["workers"]) == (
            "dask",
            1,
        )
        assert client.submit(abs, -1).result() == 1


@pytest.mark.slow
@pytest.mark.parametrize("chosen", [None, "2"])
def test_an_unguarded_script_and_its_blas_threads(tmp_path, chosen):
    script = """
        import ensemble as en, threadpoolctl
        print("started")
        threads = lambda p: [max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())]
        for workers in None, 2:
            problem = en.Problem([en.Parameter("x", 0, 1)], residuals=threads)
            print(en.solve(problem, "marquardt", workers=workers, progress=False).cost)
    """
    write(tmp_path, script_py=script)
    env = {k: v for k, v in os.environ.items() if k not in VARIABLES} | (
        {"OPENBLAS_NUM_THREADS": chosen} if chosen else {}
    )
    done = launch(sys.executable, "script.py", cwd=tmp_path, env=env)
    assert done.stdout.split() == ["started", *["4.0" if chosen else "1.0"] * 2]
    assert done.stderr == ""


def test_the_callers_blas_threads_are_restored():
    before = threadpool_info(), dict(os.environ)
    en.solve(en.Problem(WAVE_BOX, residuals=wave), "marquardt")
    assert (threadpool_info(), dict(os.environ)) == before


def test_a_model_that_cannot_be_pickled_is_explained():
    handle = (line for line in ())
    with pytest.raises(en.InputError, match="cannot be sent to Dask workers"):
        en.solve(
            en.Problem(box(1, 0, 1), residuals=lambda p: np.array([p[0] + handle.gi_running])),
            backend="dask",
            workers=1,
        )


@pytest.mark.slow
@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="there is only one core to move to")
@pytest.mark.parametrize(
    ("scratch", "news", "backend"),
    [("pass", "Moving to", "dask"), ("open('in.txt', 'w').close()", "Staying on one core", "serial")],
)
def test_a_long_run_moves_to_workers_unless_they_would_share_a_file(tmp_path, scratch, news, backend):
    """The run cannot reach its target until it has announced its choice."""
    model = f"""
        import os, time
        def r(p):
            {scratch}
            time.sleep(0.05)
            return [p[0] ** 3 - 0.2, 0 if os.path.exists("go") else 1]
    """
    campaign = """
        model.residuals = "m.py:r"
        parameters.x = { low = 0, high = 1 }
        stop = { confidence = false, target = 0.9, evaluations = 1_000_000_000 }
    """
    write(tmp_path, m_py=model, c_toml=campaign)
    log = tmp_path / "log.txt"
    words = ["run", "c.toml", "--json"]
    with log.open("w") as file, running(*words, cwd=tmp_path, stdout=subprocess.PIPE, stderr=file) as run:
        wait_until(lambda: "Moving to" in log.read_text() or "Staying on" in log.read_text())
        (tmp_path / "go").touch()
        printed, _ = run.communicate()
    assert news in log.read_text()
    assert json.loads(printed)["backend"] == backend


def test_the_model_reaches_each_worker_once_and_the_cluster_listens_on_loopback(tmp_path):
    class Heavy:
        def __reduce__(self):
            return (lambda log: open(log, "a").write(".") and (lambda p: [p[0] ** 2 - 0.3, 1])), (tmp_path / "log",)

        def __call__(self, p):
            raise AssertionError("only its copies on the workers are run")

    def look(now):
        if not hosts:
            family = [psutil.Process(), *psutil.Process().children(recursive=True)]
            hosts.update(c.laddr.ip for p in family for c in p.net_connections() if c.status == "LISTEN")
        return now.evaluations > 1000 and len((tmp_path / "log").read_text()) >= 2  # however late a worker joins

    hosts = set()
    endless = en.Stop(evaluations=10**9, confidence=None)
    en.solve(en.Problem(box(1, 0, 1), residuals=Heavy()), "multistart", stop=endless, workers=2, callback=look)
    assert (tmp_path / "log").read_text() == ".." and hosts == {"127.0.0.1"}


def test_a_cluster_file_is_checked(tmp_path):
    for name in "slurm", "pbs", "sge":
        assert jobqueue.read(ROOT / "cluster-configs" / f"{name}.yaml")[0] == name
    write(tmp_path, q_yaml="jobqueue:\n  slurm:\n    coers: 4")
    with pytest.raises(en.InputError, match=r"unknown key 'coers'.+Did you mean 'cores'"):
        jobqueue.read(tmp_path / "q.yaml")


def test_fits_that_overlap_in_threads_put_back_the_blas_threads(tmp_path):
    script = """
        import os, threading, concurrent.futures, threadpoolctl, ensemble as en, scipy.linalg
        first_in, second_in, first_out = (threading.Event() for _ in range(3))
        state = lambda: print({one["num_threads"] for one in threadpoolctl.threadpool_info()}, len(os.environ))

        def fit(entered, awaited):
            def model(p):
                entered.set()
                awaited.wait()
                return p
            en.solve(en.Problem([en.Parameter("x", 0, 1)], residuals=model), "marquardt")

        with concurrent.futures.ThreadPoolExecutor(2) as pool:
            state()
            first = pool.submit(fit, first_in, second_in)
            first_in.wait()
            second = pool.submit(fit, second_in, first_out)
            first.result()
            state()
            first_out.set()
            second.result()
            state()
    """
    write(tmp_path, script_py=script)
    env = {name: value for name, value in os.environ.items() if name not in VARIABLES}
    before, meanwhile, after = launch(sys.executable, "script.py", cwd=tmp_path, env=env).stdout.splitlines()
    assert meanwhile.startswith("{1}") and after == before


def test_local_workers_admit_nobody_without_the_key():
    problem = en.Problem(box(1, 0, 1), residuals=abs)
    with contextlib.closing(clusters.local(Job(Objective(problem)), 1)) as backend:
        scheduler = backend._owned._cluster.scheduler
        (worker,) = scheduler.workers.values()
        for address in scheduler.address, worker.address:
            assert address.startswith("tls://127.0.0.1:") and not is_admitted(int(address.rpartition(":")[2]))
        for port in scheduler.http_server.port, worker.services["dashboard"]:
            page = http.client.HTTPConnection("127.0.0.1", port)
            page.request("GET", "/health")
            assert page.getresponse().status == 404
            page.close()


IN_THREADS = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def test_an_asynchronous_client_is_refused():
    async def fit():
        async with (
            LocalCluster(n_workers=0, asynchronous=True, **IN_THREADS) as cluster,
            Client(cluster, asynchronous=True) as client,
        ):
            with pytest.raises(en.InputError, match="asynchronous"):
                en.solve(en.Problem(box(1, 0, 1), residuals=abs), backend=client)

    asyncio.run(fit())


@pytest.mark.slow
def test_a_run_takes_its_turn_on_a_shared_cluster_and_leaves_nothing_there_if_it_is_killed(tmp_path):
    script = """
        import sys, time, distributed, ensemble as en
        def r(p):
            time.sleep(0.1)
            return p**2 - 0.3
        problem = en.Problem([en.Parameter("x", 0, 1)], residuals=r)
        en.solve(problem, backend=distributed.Client(sys.argv[1]), stop=en.Stop(10**9, confidence=None))
    """
    write(tmp_path, script_py=script)
    with LocalCluster(n_workers=1, threads_per_worker=1, **IN_THREADS) as cluster, Client(cluster) as client:
        scheduler = cluster.scheduler

        def ours():
            return sum(v.state_counts["memory"] for k, v in dict(scheduler.task_prefixes).items() if "ensemble" in k)

        with subprocess.Popen([sys.executable, "script.py", cluster.scheduler_address], cwd=tmp_path) as run:
            try:
                wait_until(lambda: ours() > 3)
                before = ours()
                waiting = [client.submit(time.sleep, 0.05, pure=False) for _ in range(4)]

                def has_had_turns():
                    waiting.pop(0).result()
                    waiting.append(client.submit(time.sleep, 0.05, pure=False))
                    return ours() > before + 4

                wait_until(has_had_turns)
            finally:
                run.kill()
        everywhere = scheduler.plugins, scheduler.worker_plugins, cluster.workers[0].plugins
        wait_until(lambda: not any("ensemble" in name for plugins in everywhere for name in list(plugins)))
