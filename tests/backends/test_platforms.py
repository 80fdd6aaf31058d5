"""Launchers, quotas, and the paths for macOS and Windows, as far as Linux can take them."""

import ctypes
import os
import pty
import subprocess
import sys
import sysconfig
import threading
import time

import psutil
import pytest
from support import PATIENCE, WAVE_BOX, box, command_json, differing, launch, mpirun, wait_until, wave, write

import ensemble as en
from ensemble.backends import cores
from ensemble.backends.mpi import launcher
from ensemble.formats.programs import commands
from ensemble.results.result import fit_of
from ensemble.store import lock, sharing

SRUN = "SLURM_PROCID=0 SLURM_STEP_NUM_TASKS=4"
PTY = f"{SRUN} SLURM_PTY_PORT=1 SLURM_TASK_PID={{shell}}"


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ("", (0, 1, True)),
        (SRUN, (0, 1, True)),
        (f"{SRUN} SLURM_TASK_PID=1", (0, 4, True)),
        ("SLURM_PROCID=2 SLURM_STEP_NUM_TASKS=4 PMIX_RANK=2", (2, 4, True)),
        (PTY, (0, 1, True)),
        (f"{PTY} PMI_RANK=0 PMI_SIZE=4", (0, 1, True)),
        (f"{PTY} PMI_RANK=0 PMI_SIZE=3 MPI_LOCALRANKID=0", (0, 3, True)),  # mpirun, typed in that shell
        (f"{SRUN} SLURM_PTY_PORT=1 SLURM_TASK_PID={{task}}", (0, 4, True)),  # and srun
        ("PMIX_RANK=0", (0, 1, False)),
        ("PALS_RANKID=5 PALS_LOCAL_SIZE=4", (5, 6, False)),
        (f"{SRUN} PMI_ID=1 MPI_LOCALRANKID=1 MPI_LOCALNRANKS=3", (1, 3, False)),
    ],
)
def test_what_the_launcher_says(monkeypatch, variables, expected):
    ends = pty.openpty()
    with subprocess.Popen(["cat"], stdin=ends[1]) as shell, subprocess.Popen(["cat"], stdin=subprocess.PIPE) as task:
        words = variables.format(shell=shell.pid, task=task.pid).split()
        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", dict(word.split("=") for word in words))
            patch.setattr(launcher, "running_world", lambda: None)
            launched = launcher.launched()
        shell.kill()
    for end in ends:
        os.close(end)
    assert launched == expected


@pytest.mark.slow
def test_a_launcher_that_gives_only_the_rank(tmp_path):
    write(tmp_path, d_csv="x,y\n1,2\n2,4\n3,6\n")
    program, *ranks = mpirun(3)
    done = launch(
        program, "-pmi-port", *ranks, sys.executable, "-m", "ensemble", "fit", "d.csv", "y = a*x", cwd=tmp_path
    )
    assert done.stdout.count("(mpi, 2 workers)") == 1


def test_a_typo_at_the_prompt_ends_nothing(tmp_path):
    env = os.environ | {"PMI_RANK": "0", "PMI_SIZE": "4"}
    typed = "import ensemble\ntypo\nprint('alive')\n"
    assert "alive" in launch(sys.executable, "-i", cwd=tmp_path, env=env, input=typed).stdout


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/job/step", {"job/step/cpu.max": "max 100000", "job/cpu.max": "250000 100000"}, 2.5),
        ("0::/unmounted", {"cpu.max": "50000 100000"}, 0.5),
        ("3:memory:/\n2:cpu,cpuacct:/a", {"cpu/a/cpu.cfs_quota_us": "300", "cpu/a/cpu.cfs_period_us": "100"}, 3),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, float("inf")),
    ],
)
def test_the_quota_of_a_control_group(tmp_path, groups, files, expected):
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{k}": v for k, v in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cores.quota(tmp_path) == expected


@pytest.mark.slow
def test_without_fork_or_process_groups_a_timeout_spawns(tmp_path):
    script = """
        import ctypes, os, subprocess, time
        import ensemble as en
        from ensemble.results.result import fit_of
        del os.fork, os.killpg, os.setpgid
        def r(p):
            with open("calls", "a") as log:
                log.write(".")
                calls = log.tell()
            if calls == 3:
                sleeper = subprocess.Popen(["sleep", "9999"], start_new_session=True)
                print(sleeper.pid, file=open("pid", "w"), flush=True)
                time.sleep(9999)
            if calls == 5:
                ctypes.string_at(0)
            return p**2 - 0.09
        problem = en.Problem([en.Parameter("x", 0, 1)], residuals=r)
        result = en.solve(problem, en.Multistart(starts=3), timeout=2, seed=1)
        print(round(result.x[0], 6), *fit_of(result).contents.table("failures")["message"])
    """
    write(tmp_path, script_py=script)
    printed = launch(sys.executable, "script.py", cwd=tmp_path).stdout
    assert printed.startswith("0.3 ") and "timed out after 2 s" in printed and "SIGSEGV" in printed
    started = int((tmp_path / "pid").read_text())
    wait_until(lambda: not psutil.pid_exists(started) or psutil.Process(started).status() == psutil.STATUS_ZOMBIE)


def test_on_macos_only_a_model_that_cannot_be_sent_is_forked(monkeypatch):
    held = threading.Lock()
    sysconfig.get_paths()  # The first call reads a file that is named after the platform.
    monkeypatch.setattr(sys, "platform", "darwin")
    for model, forked in (lambda p: sys.platform == "darwin", 0), (lambda p: held and sys.platform == "darwin", 1):
        problem = en.Problem(box(1, 0, 1), cost=lambda p, model=model: float(model(p)))
        assert en.solve(problem, timeout=PATIENCE, stop=en.Stop(evaluations=2)).cost == forked


def test_a_command_for_windows(tmp_path, monkeypatch):
    for name in "cmd", "model":
        (tmp_path / name).touch(0o755)
    monkeypatch.setattr(commands, "sys", type("Windows", (), {"platform": "win32"}))
    line = 'run.bat "my case" > log'
    assert commands.as_run(commands.through_shell(line), tmp_path) == f'"{tmp_path / "cmd"}" /s /c "{line}"'
    assert commands.as_run(["./model", "in"], tmp_path) == [str(tmp_path / "model"), "in"]


@pytest.mark.slow
def test_a_reader_that_keeps_the_file_from_being_replaced_costs_nothing(tmp_path, monkeypatch):
    """Windows refuses so. The journal takes all that would have gone into the file."""
    replace = os.replace

    def refusing(source, target):
        if target == tmp_path / "held.h5" and target.exists():
            error = PermissionError(13, "Access is denied")
            error.winerror = 5
            raise error
        replace(source, target)

    problem = en.Problem(WAVE_BOX, residuals=wave)
    free = en.solve(problem, seed=1, output=tmp_path / "free.h5")
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", refusing)
        patch.setattr(sharing, "_PATIENCE", 0.0)
        assert not fit_of(en.solve(problem, seed=1, output=tmp_path / "held.h5")).attributes.get("unsaved")
    assert command_json("show", "held.h5", cwd=tmp_path)["cost"] == free.cost
    en.solve(problem, output=tmp_path / "held.h5", resume=True)
    assert differing(tmp_path / "free.h5", tmp_path / "held.h5") == []


def test_a_lock_beats_while_the_interpreters_lock_is_held(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_BEAT", 0.05)
    held = lock.Lock(tmp_path / "run.h5")
    path = lock.path_of(tmp_path / "run.h5")
    made = path.stat().st_mtime_ns
    until = int(time.time() + PATIENCE)
    changed = f"$(stat -c %y {path})"
    waiting = f'a={changed}; while [ "$a" = "{changed}" ]; do [ $(date +%s) -lt {until} ] || exit 1; done'
    assert ctypes.PyDLL(None).system(waiting.encode()) == 0 and path.stat().st_mtime_ns > made
    held.release()
    assert not path.exists() and not any(
        "heartbeat.py" in " ".join(p.cmdline()) for p in psutil.Process().children() if p.status() != "zombie"
    )


@pytest.mark.parametrize("variable", ["SLURM_CPUS_PER_TASK", "NCPUS", "NSLOTS", "LSB_DJOB_NUMPROC"])
def test_a_batch_job_uses_only_the_cores_that_it_was_granted(monkeypatch, variable):
    monkeypatch.setattr(cores, "placement", lambda: ("node", list(range(64))))
    monkeypatch.setattr(cores, "quota", lambda root: 32)
    for text, count in ("4", 4), ("99", 32), ("", 32), ("0", 32), ("4(x2)", 32):
        monkeypatch.setenv(variable, text)
        assert cores.cores() == count
