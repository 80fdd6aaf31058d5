"""Where legs run: in this process, on Dask workers or on MPI ranks.

base.py, choice.py, automatic.py   what a back end is, and which one is used
worker.py, driver.py, requests.py  a task, a leg, and the calls of the model that its requests take
side_effects.py                    what else a model does
cores.py, threads.py               how many cores there are, and how many threads a worker uses
dask/, mpi/                        the parallel back ends; `roster.py` numbers their workers
model_process/                     the model in a child process, under a timeout
parcels/                           sending the model to another process
comparing/                         whether the workers run the same model
"""
