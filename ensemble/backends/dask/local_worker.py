"""The program that a local Dask worker runs. It reads one line of settings, and lives until its input closes."""

import asyncio
import json
import logging
import os
import sys

from ensemble.backends.dask.clusters import NO_PAGES, QUIET
from ensemble.host import processes, streams


def main() -> None:
    import dask
    import distributed

    import ensemble.backends.dask.resident
    import ensemble.methods

    processes.keep_freed_memory()
    ensemble.methods.all_methods()  # Tasks are made of their records, and there is time now to import them.

    line = sys.stdin.buffer.readline()
    if not line:
        return
    processes.die_with_parent()
    sys.stdout = sys.stderr = streams.forgiving(sys.stderr)
    settings = json.loads(line)
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    dask.config.set(QUIET | NO_PAGES)
    security = distributed.Security(
        require_encryption=True,
        tls_ca_file=settings["cert"],
        tls_worker_cert=settings["cert"],
        tls_worker_key=settings["key"],
    )

    async def work() -> None:
        async with distributed.Worker(
            settings["address"],
            name=settings["name"],
            nthreads=1,
            memory_limit=0,
            host="127.0.0.1",
            protocol="tls",
            security=security,
            dashboard_address="127.0.0.1:0",
            local_directory=settings["folder"],
        ) as worker:
            await worker.finished()
            os._exit(0)  # A thread may be left in the model.

    asyncio.run(work())
