"""What the tests share: the reference data, real processes, and a few small problems."""

import contextlib
import json
import os
import shutil
import socket
import ssl
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import h5py
import numpy as np
import pytest

import ensemble as en
from ensemble.formats.campaign.reading import read_campaign

ROOT = Path(__file__).resolve().parent.parent
DATA = ROOT.parent / "shared" / "data"
ENSEMBLE = [sys.executable, "-m", "ensemble"]
PATIENCE = 600  # seconds after which a wait is taken for a hang; far beyond what even a slow, busy machine needs


def reference(name):
    """A file or folder of the reference data, which is not part of the repository."""
    if not (DATA / name).exists():
        pytest.skip(f"the reference data {DATA / name} is absent")
    return DATA / name


def mpirun(ranks):
    program = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if program is None:
        pytest.skip("there is no mpirun; install the mpich extra")
    return [program, "-n", str(ranks)]


def launch(*words, cwd, status=0, timeout=PATIENCE, **options):
    done = subprocess.run(list(map(str, words)), cwd=cwd, capture_output=True, text=True, timeout=timeout, **options)
    assert status is None or done.returncode == status, done.stdout + done.stderr
    return done


def command(*words, cwd, ranks=None, **options):
    return launch(*(mpirun(ranks) if ranks else []), *ENSEMBLE, *words, cwd=cwd, **options)


def command_json(*words, **options):
    return json.loads(command(*words, "--json", **options).stdout)


@contextlib.contextmanager
def running(*words, cwd, **options):
    """The command in the background. If it is still going when the block ends, however that ends, it is stopped."""
    with subprocess.Popen([*ENSEMBLE, *words], cwd=cwd, text=True, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def write(folder, **files):
    """write(folder, model_py="...") writes model.py."""
    for name, text in files.items():
        (folder / ".".join(name.rsplit("_", 1))).write_text(textwrap.dedent(text), encoding="utf-8")


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return value


def is_admitted(port, *credentials):
    """A Dask scheduler or worker speaks first, to a client that it has accepted."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    if credentials:
        context.load_cert_chain(*credentials)
    with (
        contextlib.suppress(ssl.SSLError, ConnectionError),
        socket.create_connection(("127.0.0.1", port), timeout=PATIENCE) as plain,
        context.wrap_socket(plain) as connection,
    ):
        return bool(connection.recv(1))
    return False


def bits(path):
    """All that must be the same on every back end, read with plain h5py."""
    with h5py.File(path) as file:
        found = {key: file.attrs[key] for key in ("reason", "evaluations", "failures", "seed")}
        for group in "best", "minima", "starts", "runs", "legs", "trace", "exchanges", "failures", "ensembles":
            for name, dataset in file.get(group, {}).items():
                if name not in ("seconds", "worker"):
                    value = np.asarray(dataset[()])
                    found[f"{group}/{name}"] = value.tolist() if value.dtype == object else value.tobytes()
    return found


def differing(a, b):
    a, b = bits(a), bits(b)
    return [key for key in a | b if a.get(key) != b.get(key)]


class Counted:
    """A model that remembers the points that it was run at."""

    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, p):
        self.points += list(np.atleast_2d(p).copy())
        return self.function(p)


def box(n, low, high, **settings):
    return [en.Parameter(f"p{i}", low, high, **settings) for i in range(n)]


T = np.linspace(0, 6, 40)
WAVE = 2 * np.exp(-0.3 * T) * np.sin(3.1 * T) + 0.5 + 0.05 * np.random.default_rng(0).standard_normal(T.size)
WAVE_BOX = [
    en.Parameter("a", -5, 5),
    en.Parameter("k", 0.01, 10, log=True),
    en.Parameter("w", 0, 15),
    en.Parameter("c", -5, 5),
]


def wave(p):
    """Residuals with many minima in the frequency; for one point or for rows of them."""
    a, k, w, c = np.asarray(p).T[..., None]
    return a * np.exp(-k * T) * np.sin(w * T) + c - WAVE


def rosenbrock(p):
    return [10 * (p[1] - p[0] ** 2), 1 - p[0]]


def rastrigin(p):
    return np.sum(p**2 + 10 - 10 * np.cos(2 * np.pi * p), axis=-1)


def builtin(folder, name, setup, parameters="", data=None, more="", **files):
    """The problem of a campaign for a built-in model. `data` is a table's columns, or the text of its section."""
    if isinstance(data, dict):
        rows = [data, *zip(*np.broadcast_arrays(*data.values()), strict=True)]
        (folder / "data.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
        data = '[data]\nfile = "data.csv"'
    text = f'[model]\nbuiltin = "{name}"\n{more}\n{data or ""}\n[setup]\n{setup}\n[parameters]\n{parameters}'
    write(folder, c_toml=text, **files)
    return read_campaign(folder / "c.toml").problem
