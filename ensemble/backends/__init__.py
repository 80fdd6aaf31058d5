"""Where legs run: in this process, on Dask workers or on MPI ranks.

base.py, choice.py, automatic.py     what a back end is, and which one is used
worker.py, driver.py, calls.py       a task, a leg, and one call of the model
isolation.py, children.py            the model in a child process, under a timeout
heartbeat.py                            where a worker is, for a stall
comparison.py, cross_check.py        whether the workers run the same model; `side_effects.py` watches it meanwhile
shipping.py, unpacking.py            sending the model to another process; `survey.py` finds what must go
dask.py, dask_resident.py            Dask, at either end; `roster.py` numbers its workers
clusters.py, local_worker.py         local Dask workers
jobqueue.py, queue_keeper.py         Dask workers from a batch queue
mpi.py, mpi_world.py, launcher.py    MPI
mpi_team.py, mpi_groups.py           which ranks make a worker, and a worker of several
cores.py, threads.py                 how many cores there are, and how many threads a worker uses
"""
