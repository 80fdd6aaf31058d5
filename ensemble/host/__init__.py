"""The process that Ensemble is a guest in, and the ones that it starts. What a run changes here, it puts back.

processes.py  starting, changing and ending them
signals.py    holding signals back while the state is half changed
heartbeat.py  signs of life, for a stall or a lock
watchdog.py   giving up a model run that would never end
identity.py   which worker a model is running on
streams.py    a standard error that cannot fail
"""
