import contextlib
import os
import random
import secrets

import pytest

# Tests run side by side, where the idle threads of one's linear algebra would spin on the other's core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_runtest_setup(item):
    """A run in this process that is given no seed draws the same one each time, so that a failure can be repeated."""
    secrets.randbelow = random.Random(item.name).randrange


@pytest.fixture
def cluster():
    """Starts real Dask clusters of worker processes, on loopback, and closes them afterwards."""
    from distributed import LocalCluster

    with contextlib.ExitStack() as stack:
        yield lambda workers: stack.enter_context(
            LocalCluster(n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
        )
