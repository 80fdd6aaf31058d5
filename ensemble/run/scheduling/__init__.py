"""What goes to the workers, and when. None of it can change a result.

dispatch.py     whole legs, or single model runs, by the `timing.py` of the model
stepper.py      a leg that is stepped here, with `model_runs.py`, the queue of its points
speculation.py  the legs that will probably be planned next, to be run ahead
unused.py       finished work that has not been taken in
advice.py       what a run says of stalls and idle workers; `activity.py` keeps their load
"""
