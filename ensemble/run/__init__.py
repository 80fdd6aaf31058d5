"""A run in progress: it joins the coordinator to a back end and to the record, and is where the clock is read.

request.py, session.py   what was asked for, and one invocation of it; `study.py` is another beginning
subsampled_start.py      a first search on a sample of very many rows or data sets
loop.py                  take in outcomes in order, keep the record, watch the clock
handout.py               which legs are in hand, and how much may be run ahead
same_model.py            whether the model is still the one that made a record
same_problem.py          whether all MPI ranks were given one problem
scheduling/              what goes to the workers, and when
recording/               the journal and the file, and going on from them
"""
