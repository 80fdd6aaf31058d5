"""One script, without a __main__ guard, runs every method on the back end that it is told to use."""

import sys

import pytest
from support import ROOT, differing, launch, mpirun, write

SCRIPT = f"""
    import sys
    sys.path.insert(0, {str(ROOT / "tests")!r})
    import numpy as np
    import ensemble as en
    from ensemble.run.scheduling import dispatch
    from support import WAVE_BOX, T, WAVE, box, rastrigin
    from beside import make, stochastic

    name, backend = sys.argv[1:]
    offset = 0.25
    problems = {{
        "plain": en.Problem(WAVE_BOX, residuals=make(9.0)),
        "rows": en.Problem(WAVE_BOX, residuals=make(99.0), vectorized=True),
        "bound": en.Problem(WAVE_BOX, residuals=make(99), loss=1.5, constraints="a + c <= 2", preference={{"w": 3}}),
        "cost": en.Problem(box(3, -5, 5), cost=lambda p: rastrigin(p - offset)),
    }}
    methods = {{
        "auto": "auto",
        "multistart": en.Multistart(starts=24),
        "annealing": en.Annealing(chains=5, steps=50),
        "hybrid": en.Hybrid(chains=3, steps=8, exchange=True, broadcast=True),
        "marquardt": "marquardt",
        "simplex": en.Multistart(starts=3, local="nelder-mead", design="sobol"),
        "descent": "descent",
        "random": en.RandomSearch(samples=60),
        "two-stage": "two-stage",
        "subspaces": en.Subspaces(size=2),
    }}
    if backend == "dask":
        import distributed
        backend = distributed.Client(sys.stdin.readline().strip())
    for i, (kind, problem) in enumerate(problems.items()):
        for j, (label, method) in enumerate(methods.items()):
            # The default search meets every problem, and each other method one or two.
            if label == "auto" or (kind == "plain" and j % 2) or (j + 1) % 4 == i:
                output = f"{{name}}-{{kind}}-{{label}}.h5"
                stop = en.Stop(evaluations=500)
                result = en.solve(problem, method, backend=backend, seed=7, output=output, stop=stop)
                sys.stdout.write(f"{{kind}} {{label}} {{result.cost!r}} {{result.evaluations}}\\n")
                sys.stdout.flush()

    # As for a slow model: single model runs travel, and some are made ahead.
    dispatch.SLOW = 0.0
    for kind, label in ("plain", "auto"), ("plain", "marquardt"), ("plain", "annealing"):
        output = f"{{name}}-{{kind}}-{{label}}-slow.h5"
        stop = en.Stop(confidence=0.3)
        en.solve(problems[kind], methods[label], backend=backend, seed=7, output=output, stop=stop)

    for label in "auto", "marquardt":
        problem = en.Problem(WAVE_BOX, residuals=stochastic)
        output = f"{{name}}-stochastic-{{label}}.h5"
        en.solve(problem, label, backend=backend, seed=7, output=output, stop=en.Stop(evaluations=250))
"""

BESIDE = """
    import numpy as np
    import ensemble as en
    from support import wave

    def stochastic(p):
        return wave(p) + 0.01 * np.random.default_rng(en.worker().seed).standard_normal(40)

    def make(limit):
        def residuals(p):
            if np.any(p[..., 2] > limit):
                raise ValueError("too fast")
            return wave(p)
        return residuals
"""


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bits")
    write(folder, script_py=SCRIPT, beside_py=BESIDE)
    return folder, launch(sys.executable, "script.py", "serial", "serial", cwd=folder).stdout.splitlines()


def assert_same(folder, name):
    files = sorted(folder.glob("serial-*.h5"))
    assert len(files) == 21
    assert {f.name: differing(f, f.with_name(f.name.replace("serial", name))) for f in files} == {
        f.name: [] for f in files
    }


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 4])
def test_on_mpi_ranks(serial, ranks):
    folder, printed = serial
    done = launch(*mpirun(ranks), sys.executable, "script.py", f"mpi{ranks}", "mpi", cwd=folder)
    assert sorted(done.stdout.splitlines()) == sorted(printed * ranks)
    assert_same(folder, f"mpi{ranks}")


@pytest.mark.slow
def test_on_dask_workers(serial, cluster):
    folder, _ = serial
    address = cluster(3).scheduler_address
    launch(sys.executable, "script.py", "dask", "dask", cwd=folder, input=address)
    assert_same(folder, "dask")
