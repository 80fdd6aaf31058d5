"""Ask and tell: the same search as any other, whose model runs are made by the user.

ask_tell.py   the public class
session.py    begins a search or takes it up, and keeps its record
exchange.py   which points to give, and what to do with those that come back
search.py     steps the coordinator's legs as far as the outputs that have been told allow
offers.py     the points that are out: which of them a told point is, and when to give one up
rounding.py   how the points are rounded on their way
told.py       checks what is told, which `from_file.py` may have read from a table
record.py     the results file, which is locked only during a call
"""
