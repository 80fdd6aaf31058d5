import os
import shutil
import signal
import subprocess

import h5py
import numpy as np
import pytest
from support import command, command_json, running, wait_until, write

FILES = {
    "model_py": """
        import os, pathlib, time
        import numpy as np
        T = np.linspace(0, 5, 12)
        def r(p):
            if "HOLD" in os.environ:  # Go slowly until the journal holds some work, then wait to be killed.
                time.sleep(0.01)
                if any(path.stat().st_size > 8000 for path in pathlib.Path().glob("c.h5.sample-*.journal")):
                    pathlib.Path("held").touch()
                    time.sleep(9999)
            return p[0] * np.exp(-T / p[1]) - 3 * np.exp(-T / 2) + 0.05 * np.sin(40 * T)
        """,
    "c_toml": """
        seed = 1
        model.residuals = "model.py:r"
        parameters = { a = { low = 0, high = 9 }, k = { low = 0.1, high = 9 } }
        """,
}


@pytest.fixture
def folder(tmp_path):
    write(tmp_path, **FILES)
    command("run", "c.toml", cwd=tmp_path)
    return tmp_path


def studied(path):
    with h5py.File(path) as file:
        return {
            f"{g}/{k}": np.asarray(v).tolist()
            for g in ("intervals", "profiles", "posterior")
            for k, v in file.get(g, {}).items()
        }


@pytest.mark.slow
@pytest.mark.thorough  # .ci/install runs it
def test_the_same_bits_on_every_back_end(folder):
    for name, more, ranks in ("serial", [], None), ("dask", ["--workers", 2], None), ("mpi", [], 3):
        shutil.copy(folder / "c.h5", folder / f"{name}.h5")
        command("profile", f"{name}.h5", "c.toml", *more, cwd=folder, ranks=ranks)
        found = command_json("sample", f"{name}.h5", "c.toml", "--draws", 100, *more, cwd=folder, ranks=ranks)
        assert studied(folder / f"{name}.h5") == studied(folder / "serial.h5")
    assert found["profiles"]["k"]["low"] < found["posterior"]["k"]["mean"] < found["profiles"]["k"]["high"]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_killed_sampling_goes_on_to_the_same_bits(folder, number):
    shutil.copy(folder / "c.h5", folder / "whole.h5")
    words = ["sample", "c.h5", "c.toml", "--draws", "100", "--backend", "serial"]
    with running(*words, cwd=folder, env=os.environ | {"HOLD": "1"}, stderr=subprocess.PIPE) as run:
        wait_until((folder / "held").exists)
        assert "Another run" in command("profile", "c.h5", "c.toml", cwd=folder, status=2).stderr
        run.send_signal(number)
        said = run.communicate()[1]
    assert number == signal.SIGKILL or said.rstrip().endswith(" ".join(["ensemble", *words]))
    command(*words, cwd=folder)
    command("sample", "whole.h5", *words[2:], cwd=folder)
    assert studied(folder / "c.h5") == studied(folder / "whole.h5") != {} and not list(folder.glob("c.h5.*"))


def test_a_file_never_makes_its_campaign_run(folder):
    assert f"ensemble profile c.h5 {folder / 'c.toml'}" in command("profile", "c.h5", cwd=folder, status=2).stderr
