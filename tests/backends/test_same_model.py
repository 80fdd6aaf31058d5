"""Real workers run the user's model, as the user's own process would, or the run says that they do not."""

import sys

import pytest
from distributed import Client
from support import command, command_json, launch, mpirun, write

import ensemble as en

CAMPAIGN = """
    seed = 1
    model = { residuals = "model.py:r" }
    parameters = { a = { low = 0.1, high = 5 }, b = { low = 0.1, high = 5 } }
    method = { name = "multistart", starts = 4 }
"""
# One, in 60 digits; zero, in the default 28.
ONE = "float((decimal.Decimal(10) ** 40 + 1) - decimal.Decimal(10) ** 40)"


@pytest.mark.slow
def test_what_a_file_does_on_import_is_done_on_each_worker(tmp_path):
    model = f"""
        import decimal, os, tempfile, time
        import numpy as np
        import ensemble as en
        decimal.setcontext(decimal.Context(prec=60))
        os.environ["DEVICE"] = str(en.worker().local_index)
        SCRATCH = tempfile.mkdtemp(dir=".")
        DRAWN = np.random.default_rng().random(1)

        def r(p):
            np.save(f"{{SCRATCH}}/p.npy", p)
            time.sleep(0.001)
            with open("log", "a") as log:
                print(os.getpid(), en.worker().index, os.environ["DEVICE"], en.worker().comm, DRAWN[0], file=log)
            return np.load(f"{{SCRATCH}}/p.npy") ** 2 - [{ONE}, 4]
    """
    write(tmp_path, model_py=model, c_toml=CAMPAIGN)
    assert command_json("run", "c.toml", "--workers", 2, cwd=tmp_path)["parameters"] == pytest.approx({"a": 1, "b": 2})
    *lines, _ = (tmp_path / "log").read_text().splitlines()  # The last is the run's own, at the best point.
    rows = sorted(line.split()[1:] for line in set(lines))
    assert rows == [["0", "0", "None", rows[0][-1]], ["1", "1", "None", rows[0][-1]]]


@pytest.mark.slow
def test_a_script_and_its_modules_on_the_users_cluster(tmp_path, cluster):
    """The workers are daemons, cannot read the data, and serve one run after another."""
    module = """
        import multiprocessing
        CENTRE = 0.0
        def one(x):
            return x - CENTRE
        def pooled(p):
            with multiprocessing.Pool(1) as pool:
                return pool.map(one, p)
    """
    script = f"""
        import decimal, multiprocessing, os, sys
        import distributed, ensemble as en
        import model, reader
        os.remove("data.txt")

        def own(x):
            return x - 0.125
        def own_pool(p):
            with multiprocessing.Pool(1) as pool:
                return pool.map(own, p)
        def solve(function):
            problem = en.Problem([en.Parameter("x", -2, 2)], residuals=function)
            print(round(en.solve(problem, "marquardt", backend=client).x[0], 6))

        with distributed.Client(sys.argv[1]) as client:
            for model.CENTRE in 0.25, 0.5:
                solve(model.pooled)
            solve(own_pool)
            solve(reader.r)
            decimal.setcontext(decimal.Context(prec=60))
            try:
                solve(lambda p: p - {ONE})
            except en.InputError as error:
                print(error)
    """
    reader = "import os\nX = float(open(os.path.dirname(__file__) + '/data.txt').read())\ndef r(p): return p - X"
    write(tmp_path, model_py=module, reader_py=reader, data_txt="0.75", script_py=script)

    def state():
        import multiprocessing

        return "model" in sys.modules, len(sys.meta_path), multiprocessing.current_process().daemon

    with Client(cluster(2)) as client:
        before = client.run(state)
        done = launch(sys.executable, "script.py", client.scheduler.address, cwd=tmp_path)
        assert client.run(state) == before
    *fits, refusal = done.stdout.splitlines()
    assert fits == ["0.25", "0.5", "0.125", "0.75"] and "could not import" in done.stderr
    assert "do not all run the same model" in refusal and "in this process" in refusal


@pytest.mark.slow
def test_a_shared_scratch_file_stops_the_run_and_spares_the_old_result(tmp_path):
    model = """
        import time, numpy as np
        def r(p):
            with open("in.txt", "w") as file:
                print(*p, file=file)
            time.sleep(0.01)
            return np.array(open("in.txt").read().split(), float) ** 2 - 2
    """
    write(tmp_path, model_py=model, c_toml=CAMPAIGN)
    en.fit("a*x", [1, 2], [2, 4], output=tmp_path / "run.h5")
    done = command("run", "c.toml", "--output", "run.h5", "--overwrite", cwd=tmp_path, ranks=4, status=2)
    assert done.stderr.count("disturb each other") == 1 and "in.txt" in done.stderr
    assert en.load(tmp_path / "run.h5").x == pytest.approx([2])


@pytest.mark.slow
def test_a_model_that_asks_which_worker_it_is_is_still_compared_with_the_script(tmp_path):
    model = """
        import decimal, ensemble as en
        class Model:
            def __call__(self, p):
                return [p[0] ** 2 - 2 - decimal.getcontext().prec + 0 * en.worker().index]
    """
    script = """
        import decimal, ensemble as en, model
        decimal.getcontext().prec = 9
        en.solve(en.Problem([en.Parameter("a", 0, 9)], residuals=model.Model()), backend="dask", workers=1)
    """
    write(tmp_path, model_py=model, script_py=script)
    assert "do not all run the same model" in launch(sys.executable, "script.py", cwd=tmp_path, status=1).stderr


def test_what_has_changed_in_a_module_since_its_import_reaches_the_workers(tmp_path):
    model = """
        import ctypes, enum, os, tempfile
        OPTIONS = {"level": 0}
        UNSET = object()
        class Rock:
            porosity = 0.0
            scratch = tempfile.mkdtemp(prefix=f"{os.getpid()}-", dir=".")
        class Pair(ctypes.Structure):
            _fields_ = [("x", ctypes.c_double)]
        class Kind(enum.Enum):
            SAND = 1
        def edited():
            return 4
        def r(p, options=OPTIONS, *, unset=UNSET):
            import settings
            assert f"{os.getpid()}-" in Rock.scratch and unset is UNSET and Pair(Kind.SAND.value).x == 1
            return p - [options["level"], Rock.porosity, settings.DEPTH, edited()]
    """
    script = """
        import pathlib, ensemble as en
        from model import OPTIONS, Rock, r
        import settings
        OPTIONS["level"], Rock.porosity, settings.DEPTH = 1, 2.0, 3
        file = pathlib.Path("model.py")
        file.write_text(file.read_text().replace("return 4", "return 5"))
        problem = en.Problem([en.Parameter(name, 0, 9) for name in "abcd"], residuals=r)
        print(*en.solve(problem, "marquardt", workers=1).x.round(6))
    """
    write(tmp_path, model_py=model, settings_py="DEPTH = 0", script_py=script)
    done = launch(sys.executable, "script.py", cwd=tmp_path)
    assert done.stdout == "1.0 2.0 3.0 4.0\n" and "could not import" not in done.stderr


@pytest.mark.slow
def test_a_campaign_may_name_a_file_in_a_package(tmp_path):
    (tmp_path / "pk").mkdir()
    model = "from .constants import TWO\ndef r(p): return p**2 - TWO"
    write(tmp_path / "pk", __init___py="", constants_py="TWO = 2", model_py=model)
    write(tmp_path, c_toml=CAMPAIGN.replace("model.py", "pk/model.py"))
    command("run", "c.toml", "--output", "run.h5", "--workers", "1", cwd=tmp_path)
    assert en.load(tmp_path / "run.h5").x == pytest.approx([2**0.5] * 2)


@pytest.mark.slow
def test_ranks_compare_their_problems(tmp_path):
    script = """
        import numpy as np, ensemble as en
        from mpi4py import MPI
        rank, x, rng = MPI.COMM_WORLD.rank, np.arange(1.0, 6), np.random.default_rng()
        units = np.array([1e6, 1e-6, 1, 1, 1])
        def solve(residuals):
            problem = en.Problem([en.Parameter("a", 0, 9)], residuals=residuals)
            return en.solve(problem, "marquardt", backend="mpi")
        for fit in [
            lambda: en.fit("a*x", x, (2 + (rank == 2)) * x, backend="mpi"),
            lambda: solve(lambda p: (p[0] - 2 - (rank == 0)) * x),
            lambda: solve(lambda p: (p[0] - 2 - (rank == 3)) * x),
            lambda: en.fit(lambda x, a: a * units * [1, 1 + rank, 1, 1, 1], x, units, sigma=units / 9, backend="mpi"),
            lambda: en.fit("a*x", x, (2 + 4e-16 * rank) * x, backend="mpi"),
            lambda: solve(lambda p: (p[0] - 2) * x * (1 + 1e-13 * rank)),
            lambda: solve(lambda p: (p[0] - 2) * x + 1e-7 * rng.normal(size=5)),
        ]:
            try:
                said = f"a = {fit().x[0]:.2f}"
            except en.InputError as error:
                said = error
            rank or print(said)
    """
    write(tmp_path, script_py=script)
    done = launch(*mpirun(4), sys.executable, "script.py", cwd=tmp_path)
    table, first, last, small, *fits = done.stdout.splitlines()
    assert "not all run the same model" in small and "as its output 1" in small
    assert "On rank 2: the problem is not rank 0's" in table and "2.0 at index 0, not 3.0" in table
    assert "in this process" in first and "on rank-3" in last and fits == ["a = 2.00"] * 3


@pytest.mark.slow
@pytest.mark.parametrize("how", [["--backend", "serial"], ["--backend", "serial", "--timeout", 500], ["--workers", 1]])
def test_a_model_may_have_processes_of_its_own(tmp_path, how):
    model = """
        import multiprocessing, time, joblib
        def square(x):
            return x * x
        def r(p):
            with multiprocessing.Pool(2) as pool:
                pool.apply_async(time.sleep, [9999])  # so that the pool must end it by a signal
                a = pool.apply(square, p[:1])
            return [a - 4, *joblib.Parallel(2)([joblib.delayed(square)(p[1] - 1)])]
    """
    write(tmp_path, model_py=model, c_toml=CAMPAIGN)
    done = command("run", "c.toml", "--evaluations", 8, *how, cwd=tmp_path)
    result = en.load(tmp_path / "c.h5")
    assert "Traceback" not in done.stderr and result.failures == 0
    assert result.cost == pytest.approx((result.x[0] ** 2 - 4) ** 2 + (result.x[1] - 1) ** 4)


@pytest.mark.parametrize("backend", ["dask", "mpi"])
def test_a_model_that_differs_on_workers_only_near_the_answer_is_no_fit(tmp_path, backend):
    script = f"""
        import os, ensemble as en
        def r(p):
            is_home = os.environ.get("HOME_OF") == str(os.getpid()) and os.environ.get("PMI_RANK", "0") == "0"
            return [p[0] - 1 - 0.1 * (p[0] < 2 and not is_home), 0.5]
        os.environ["HOME_OF"] = str(os.getpid())
        how = {{"backend": "dask", "workers": 1}} if "{backend}" == "dask" else {{"backend": "mpi"}}
        en.solve(en.Problem([en.Parameter("x", 0, 9, linear=False)], residuals=r), "marquardt", output="run.h5", **how)
    """
    write(tmp_path, script_py=script)
    done = launch(*(mpirun(2) if backend == "mpi" else []), sys.executable, "script.py", cwd=tmp_path, status=1)
    result = en.load(tmp_path / "run.h5")
    assert "do not all run the same model. At x = 1." in done.stderr and "in this process" in done.stderr
    assert (result.reason, result.converged) == ("unconfirmed", False) and "not a fit of your model" in str(result)


@pytest.mark.slow
def test_a_model_that_fails_on_workers_only_near_the_answer_is_no_fit(tmp_path):
    script = """
        import os, numpy as np, ensemble as en
        def model(x, w):
            if w > 4 and os.environ["HOME_OF"] != str(os.getpid()):
                import not_on_the_workers
            return np.sin(w * x)
        os.environ["HOME_OF"] = str(os.getpid())
        x = np.linspace(0, 9, 60)
        en.fit(model, x, np.sin(5 * x), bounds={"w": (0, 6)}, start={"w": 1}, seed=1, backend="dask", workers=1,
               stop=en.Stop(evaluations=300))
    """
    write(tmp_path, script_py=script)
    done = launch(sys.executable, "script.py", cwd=tmp_path, status=1)
    assert "do not all run the same model" in done.stderr and "not_on_the_workers" in done.stderr
