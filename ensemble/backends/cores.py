"""How many cores this process may keep busy: those that it may run on, within its quota and its batch job's grant.

A container or a batch job may see every core of its machine, and be allowed the time of only a few. Reference: the
Linux kernel's admin-guide/cgroup-v2 (`cpu.max`) and scheduler/sched-bwc (`cpu.cfs_quota_us`).
"""

import contextlib
import math
import os
from pathlib import Path, PurePosixPath

from ensemble.backends.threads import placement

# What Slurm, PBS, Torque, Grid Engine and LSF have granted. Many sites do not hold a job to that.
_GRANTED = "SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NCPUS", "PBS_NUM_PPN", "NSLOTS", "LSB_DJOB_NUMPROC"


def cores() -> int:
    granted = [int(text) for name in _GRANTED if (text := os.environ.get(name, "").strip()).isdecimal() and int(text)]
    return max(math.floor(min(len(placement()[1]), quota(Path("/")), *granted)), 1)


def quota(root: Path) -> float:
    """In cores: the least of the group's own and those of the groups above it."""
    least = math.inf
    mount = root / "sys/fs/cgroup"
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers and "cpu" not in controllers.split(","):
            continue
        place = PurePosixPath(group.lstrip("/"))
        for level in place, *place.parents:
            if controllers:  # version 1
                words = [_text(mount / "cpu" / level / f"cpu.cfs_{name}_us") for name in ("quota", "period")]
            else:
                words = _text(mount / level / "cpu.max").split()
            with contextlib.suppress(ValueError):  # "max", or no such file
                allowed, period = map(int, words)
                least = min(least, allowed / period if allowed > 0 else math.inf)
    return least


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
