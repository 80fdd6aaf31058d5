"""Dask workers from a batch queue, through dask-jobqueue and a file of its own settings."""

import contextlib
import logging
import os
import re
from pathlib import Path
from typing import Any

from ensemble.backends.base import Backend
from ensemble.backends.dask.clusters import NO_PAGES, QUIET
from ensemble.backends.dask.queue_keeper import QueueKeeper, submit
from ensemble.backends.driver import Job
from ensemble.errors import InputError, check_choice, check_count, suggestion

_CLASSES = {"slurm": "SLURMCluster", "pbs": "PBSCluster", "sge": "SGECluster", "lsf": "LSFCluster"}
# In what qsub and sbatch print.
_PBS_JOB = r"(?P<job_id>\d+(\.[\w.-]+)?)"
_SLURM_CLUSTER = r"\d( on cluster |;)(?P<cluster>[\w.-]+)"
_MOST_BYTES = 2**20
_PATIENT = {"distributed.deploy.lost-worker-timeout": "1000d"}  # Dask would cancel a job whose worker is restarting.
_NO_DASHBOARD = "--no-dashboard", "--dashboard-address", "127.0.0.1:0"  # It is not behind TLS.


def read(path: Path) -> tuple[str, dict[str, Any], int]:
    """The kind of queue, its settings, and the number of jobs."""
    import dask
    import yaml

    try:
        import dask_jobqueue  # noqa: F401  It adds its settings to Dask's.
    except ImportError:
        raise InputError("--cluster needs dask-jobqueue: pip install 'ensemble-optimizer[jobqueue]'.") from None
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise InputError("it is larger than the limit of 1 MB.")
        content = yaml.safe_load(path.read_bytes())
        queues = content.get("jobqueue") if isinstance(content, dict) else None
        if not isinstance(queues, dict) or len(queues) != 1 or not isinstance(next(iter(queues.values())), dict):
            raise InputError(f"it must have a 'jobqueue' section with the settings of one of {', '.join(_CLASSES)}.")
        ((kind, settings),) = queues.items()
        check_choice("queue", kind, _CLASSES)
        settings = {str(key).replace("_", "-"): value for key, value in settings.items()}
        if "security" in content:
            settings["security"] = content.pop("security")
        of_the_queue = [*dask.config.get(f"jobqueue.{kind}"), "security"]
        for keys, known in (content, ["jobqueue", "jobs", "security"]), (settings, of_the_queue):
            for key in keys:
                if key not in known:
                    raise InputError(f"unknown key '{key}'. {suggestion(str(key), known)}")
        return kind, settings, check_count("jobs", content.get("jobs", 1), most=100_000)
    except (OSError, yaml.YAMLError, InputError, RecursionError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from None


def queued(job: Job, path: Path, workers: int | None) -> Backend:
    kind, settings, jobs = read(path)
    import dask
    import dask_jobqueue
    import distributed

    from ensemble.backends.dask.backend import Dask

    options = {"dashboard": False, "dashboard_address": "127.0.0.1:0"} | (settings.get("scheduler-options") or {})
    with contextlib.ExitStack() as undo:
        own = {f"jobqueue.{kind}.{key}": value for key, value in settings.items() if key != "security"}
        pages = {} if options["dashboard"] else NO_PAGES
        undo.enter_context(dask.config.set(QUIET | pages | _PATIENT | own))
        extra = list(dask.config.get(f"jobqueue.{kind}.worker-extra-args"))
        try:
            security = _security(settings.get("security"), [options.get("protocol"), options.get("host"), *extra])
            of_its_kind = getattr(dask_jobqueue, _CLASSES[kind])
            cluster = of_its_kind(
                job_cls=_knowing_its_place(of_its_kind.job_cls, kind),
                scheduler_options=options,
                silence_logs=logging.CRITICAL,
                security=security,
                shared_temp_directory=dask.config.get(f"jobqueue.{kind}.shared-temp-directory") or _shared_folder(),
                worker_extra_args=[*_NO_DASHBOARD, *extra],
            )
            undo.callback(_close, cluster)
            submit(cluster, **({"jobs": jobs} if workers is None else {"n": workers}))
        except (OSError, RuntimeError, ValueError, TypeError) as error:
            raise InputError(f"{path}: the {kind} jobs could not be submitted: {error}") from None
        client = distributed.Client(cluster, set_as_default=False)
        undo.callback(client.close)
        keeper = QueueKeeper(
            cluster, kind, f"Read their logs, and check `interface` and `job-script-prologue` in {path}."
        )
        undo.callback(keeper.close)
        backend = Dask(job, client, undo.pop_all().close, keeper)
    if security is None:
        backend.news.append(f"{path} turns TLS off. Anyone who can reach the scheduler can run code as you.")
    return backend


def _knowing_its_place(job_class: Any, kind: str) -> Any:
    """dask-jobqueue keeps only a job's number. On another cluster or server, that is unknown, or is another job's."""

    class PlacedJob(job_class):
        job_id_regexp = _PBS_JOB if kind == "pbs" else job_class.job_id_regexp
        place: list[str] = []  # options for the queue's commands

        def _job_id_from_submit_output(self, out: str) -> str:
            if kind == "slurm" and (found := re.search(_SLURM_CLUSTER, out)):
                self.place = [f"--clusters={found['cluster']}"]
                self.cancel_command = " ".join([job_class.cancel_command, *self.place])
            return str(super()._job_id_from_submit_output(out))

    return PlacedJob


def _security(asked: Any, addressing: list[Any]) -> Any:
    """By default, a key that is made for this run. A file that asks for plain TCP by name gets it, as it would fail."""
    from distributed import Security

    if asked is None:
        asked = not any(re.fullmatch(r"(--protocol=)?(tcp|ucx|ws)(://.*)?", str(word)) for word in addressing)
    if isinstance(asked, dict):
        return Security(**{"require_encryption": True} | {str(k).replace("-", "_"): v for k, v in asked.items()})
    if not isinstance(asked, bool):
        raise InputError(f"security must be true, false, or the files of distributed.Security, not {asked!r}.")
    return Security.temporary() if asked else None


def _shared_folder() -> str:
    """Where the workers find the key, which only the user may read."""
    return os.getcwd() if os.access(".", os.W_OK) else str(Path.home())


def _close(cluster: Any) -> None:
    """The key's files would otherwise go only when Python collects the cluster."""
    with contextlib.suppress(Exception):
        cluster.close()
    for part in "ca_file", "cert", "key":
        with contextlib.suppress(AttributeError, OSError):
            getattr(cluster, f"_job_{part}").close()
