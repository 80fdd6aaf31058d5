"""What every method obeys. The engine imports no method, and asks none which it is.

protocol.py     `Chains`: the state that steps, on a worker
leg.py          `Leg`: some chains and a budget, the unit of work
strategy.py     `Strategy`: the state that plans legs and takes in their outcomes, in the coordinator
method.py       `Settings`, which a user gives, and `Method`, which makes a strategy from them
coordinator.py  the state machine that joins these, and `state.py`, all that it remembers
probe.py        the opening leg of every run, with `calibration.py` and `first_noise.py`
noisy_end.py    what a noisy model needs of the closing leg
descents.py     what local methods share, and `catalogue.py`, the minima that they have found
calls.py        the one place that calls the user's functions
stopping.py     `Stop`
"""
