"""Finding an external program, and the environment that it is given."""

import os
import shutil
import sys
from pathlib import Path

from ensemble.host import identity

# How the variables begin by which a launcher tells a rank who and where it is. A program that is itself linked to MPI
# would take itself for our rank. The user's own settings, such as OMPI_MCA_btl or HYDRA_LAUNCHER, are passed on.
_OF_A_LAUNCHER = (
    *("PMI_", "PMIX_", "HYDI_", "HYDRA_CONTROL_FD", "MPI_LOCAL", "MV2_COMM", "ALPS_APP_"),
    *("SLURM_PROCID", "SLURM_STEP", "SLURM_PMI"),
    *("PALS_APID", "PALS_APINFO", "PALS_RANKID", "PALS_NODEID", "PALS_LOCAL_", "PALS_SPOOL_DIR", "PALS_FD"),
    "OMPI_",
    *(f"OMPI_MCA_{name}" for name in ("ess", "initial_wdir", "num_procs", "cpu_type", "shmem_RUNTIME_QUERY_hint")),
    *(f"OMPI_MCA_orte_{name}" for name in ("ess_", "hnp_", "local_daemon", "app_num", "num_", "launch", "bound_")),
    *(f"OMPI_MCA_orte_{name}" for name in ("precondition", "top_session", "jobfam_session")),
)
_OF_THE_USER = "OMPI_MCA_", "OMPI_ALLOW", "PMIX_MCA_"  # but for the longer beginnings above
_SET_BY_OPEN_MPI = "OMPI_MCA_pmix"  # the whole name


def through_shell(line: str) -> list[str]:
    """The command that hands a line to the system's shell, as PEST does."""
    return ["cmd", "/c", line] if sys.platform == "win32" else ["sh", "-c", line]


def find(program: str, folder: Path) -> str | None:
    """A name with a folder in it is relative to `folder`. Any other is looked for on the PATH, and then there."""
    parent, name = os.path.split(program)
    places = str(folder / parent) if parent else f"{os.environ.get('PATH', '')}{os.pathsep}{folder}"
    return shutil.which(name, path=places)  # Given a bare name, it tries the extensions of Windows too.


def as_run(command: list[str], place: Path) -> list[str] | str:
    """For `subprocess`.

    Windows looks for the program from this process's folder and PATH, not the child's, so it is given the whole path.
    Its shell takes the rest of the line as it stands, and would misread the quotes that `subprocess` adds.
    """
    if sys.platform != "win32":
        return command
    program = find(command[0], place) or command[0]
    if command[:2] == ["cmd", "/c"] and len(command) == 3:
        return f'"{program}" /s /c "{command[2]}"'
    return [program, *command[1:]]


def environment(place: Path) -> dict[str, str]:
    """Ours, without the launcher's variables, with the worker's folder on the PATH, who it is, and the seed."""
    kept = {name: value for name, value in os.environ.items() if not _is_the_launchers(name)}
    worker = identity.current()
    return kept | {
        "PATH": f"{os.environ.get('PATH', '')}{os.pathsep}{place}",
        "PWD": str(place),
        "ENSEMBLE_WORKER_INDEX": str(worker.index),
        "ENSEMBLE_WORKER_LOCAL_INDEX": str(worker.local_index),
        "ENSEMBLE_WORKER_RANKS": str(identity.ranks()),
        "ENSEMBLE_SEED": str(worker.seed),
    }


def _is_the_launchers(name: str) -> bool:
    """The longest beginning that fits decides."""
    if name == _SET_BY_OPEN_MPI:
        return "OMPI_COMM_WORLD_RANK" in os.environ
    fitting = [beginning for beginning in (*_OF_A_LAUNCHER, *_OF_THE_USER) if name.startswith(beginning)]
    return bool(fitting) and max(fitting, key=len) in _OF_A_LAUNCHER
