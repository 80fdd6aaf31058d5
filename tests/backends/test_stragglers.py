"""A comparison run that cannot get through must not keep a healthy worker idle."""

import sys

import pytest
from support import PATIENCE, launch, mpirun, write

# One worker is held in its first comparison run until the other is stuck in the first start, so the swapped run has to
# wait behind that. It comes free only once the first has done much of the search.
SCRIPT = """
    import os, sys, time
    import ensemble as en
    from ensemble.backends.comparing import cross_check

    cross_check._STRAGGLER_SECONDS = 5.0
    cross_check._STRAGGLER_RUNS = 0.001

    def wait_for(condition):
        end = time.monotonic() + {patience}
        while not condition():
            if time.monotonic() > end:
                open("gave-up", "w").close()
                return
            time.sleep(0.05)

    def residuals(p):
        with open("calls", "a") as log:
            log.write(".")
        if abs(p[0] - 0.5355) < 1e-4 and not os.path.exists("held"):
            open("held", "w").close()
            wait_for(lambda: os.path.exists("stuck"))
        if 0.5000000001 < p[0] < 0.5000001:
            open("stuck", "w").close()
            wait_for(lambda: os.path.getsize("calls") > 100)
        return [(p[0] - 0.2) ** 3 + p[0], 1]

    problem = en.Problem([en.Parameter("x", 0, 1, start=0.5)], residuals=residuals)
    workers = 2 if sys.argv[1] == "dask" else None
    en.solve(problem, en.Multistart(starts=120), backend=sys.argv[1], workers=workers, seed=1)
"""


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["dask", "mpi"])
def test_a_comparison_behind_a_hung_run_reserves_no_second_worker(tmp_path, backend):
    write(tmp_path, script_py=SCRIPT.format(patience=PATIENCE / 10))
    launch(*(mpirun(3) if backend == "mpi" else []), sys.executable, "script.py", backend, cwd=tmp_path)
    assert (tmp_path / "held").exists() and (tmp_path / "stuck").exists()
    assert not (tmp_path / "gave-up").exists()
