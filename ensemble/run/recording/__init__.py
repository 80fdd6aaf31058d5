"""The record of a run.

recorder.py, status.py, file_groups.py   when the journal and the file are written, and what goes into them
resume.py, carry_over.py                 going on from a file of this release, and of another
overwriting.py                           the file that was there before
"""
