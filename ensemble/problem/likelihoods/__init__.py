"""What the data's noise is taken to be.

    base.py         what every likelihood gives the methods, and the Gaussian with a known σ
    noise.py        a σ that is unknown: one for each group, or a formula
    shaped.py       either of those, with another shape than the Gaussian's
    errors_in_x.py  any of them, where x has errors too
    choice.py       which a problem has

Any other has a file of its own, and an entry in `problem/registered.py`.
"""
