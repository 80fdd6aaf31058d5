"""A model that is stuck, and holds the interpreter's lock, is told of with its worker and its point."""

import os
import subprocess
import sys

import pytest
from distributed import Client
from support import differing, launch, mpirun, wait_until, write

import ensemble as en

# The model is quick, so it sticks in the middle of a leg, where only its worker knows the point.
SCRIPT = """
    import ctypes, itertools, os, sys
    import distributed, ensemble as en
    from ensemble.host import heartbeat
    from ensemble.run.scheduling import advice
    heartbeat._LEAST_SECONDS = advice._LOOK = 1.0
    calls, folder = itertools.count(), os.getcwd()

    def r(p):
        if next(calls) == 30:
            with open(f"{folder}/stuck-{os.getpid()}", "w") as file:
                file.write(f"It is at a = {float(p[0])!r}, b = {float(p[1])!r}.")
            ctypes.PyDLL(None).sleep(9999)
        return p**2 - 0.3

    how = {"backend": "dask", "workers": 1} if sys.argv[1] == "dask" else {"backend": sys.argv[1]}
    if "://" in sys.argv[1]:
        how = {"backend": distributed.Client(sys.argv[1])}
    en.solve(en.Problem([en.Parameter(name, 0, 1) for name in "ab"], residuals=r), output="run.h5", **how)
"""


@pytest.mark.parametrize(
    ("backend", "place"),
    [("serial", "in this process"), ("dask", "on dask-0"), ("client", "on dask-0"), ("mpi", "on rank-1")],
)
@pytest.mark.slow
def test_a_stall_is_told_of(tmp_path, cluster, backend, place):
    write(tmp_path, script_py=SCRIPT)
    client = Client(cluster(1)) if backend == "client" else None
    words = [*(mpirun(2) if backend == "mpi" else []), sys.executable, "script.py"]
    words.append(client.scheduler.address if client else backend)
    log = tmp_path / "log"
    with log.open("w") as file, subprocess.Popen(words, cwd=tmp_path, stderr=file) as run:
        try:
            point = wait_until(lambda: "".join(path.read_text() for path in tmp_path.glob("stuck-*")))
            told = wait_until(lambda: [line for line in log.read_text().splitlines() if point in line])
        finally:
            run.terminate()
            if client:
                client.run(lambda dask_worker: os.kill(dask_worker.pid, 9), nanny=True)
                client.close()
    assert f"Still waiting: a model run {place}" in told[0]


@pytest.mark.parametrize(("backend", "timeout"), [("dask", 2), ("mpi", None)])
@pytest.mark.slow
def test_the_work_of_a_frozen_worker_goes_to_another_and_changes_no_bit(tmp_path, backend, timeout):
    script = f"""
        import os, signal, time
        import ensemble as en
        from ensemble.host import heartbeat
        from ensemble.run.scheduling import dispatch
        dispatch._OVERDUE, heartbeat._LEAST_SECONDS = (4, 1.0), 1.0

        def r(p):
            time.sleep(0.1)
            if abs(p[0] - 0.5) < 1e-6 and os.path.exists("freeze"):
                os.remove("freeze")
                os.kill(os.getppid() if {timeout} else os.getpid(), signal.SIGSTOP)
            return [p[0] ** 2 - 0.25, 1]

        how = {{"backend": "dask", "workers": 2}} if "{backend}" == "dask" else {{"backend": "mpi"}}
        problem = en.Problem([en.Parameter("a", 0, 2)], residuals=r)
        en.solve(problem, "marquardt", seed=1, output="run.h5", timeout={timeout}, stop=en.Stop(ahead=False), **how)
    """
    write(tmp_path, script_py=script)
    (tmp_path / "freeze").touch()
    done = launch(*(mpirun(3) if backend == "mpi" else []), sys.executable, "script.py", cwd=tmp_path, status=None)
    problem = en.Problem([en.Parameter("a", 0, 2)], residuals=lambda p: [p[0] ** 2 - 0.25, 1])
    en.solve(problem, "marquardt", seed=1, output=tmp_path / "serial.h5")
    assert "goes to another" in done.stderr and differing(tmp_path / "run.h5", tmp_path / "serial.h5") == []
