"""Dask.

backend.py, resident.py        its two ends
clusters.py, local_worker.py   local workers
jobqueue.py, queue_keeper.py   workers from a batch queue
"""
