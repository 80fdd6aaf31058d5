"""Sending the model to another process: `dependency_scan.py` finds what must go, to be shipped and unpacked."""
