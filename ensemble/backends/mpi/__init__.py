"""MPI.

launcher.py, world.py   what has started this process, and what all ranks must agree on
backend.py              the leading rank, and those that serve it
team.py, groups.py      which ranks make a worker, and a worker of several
"""
