"""The model in a child process, under a timeout: `isolation.py` calls it there, and `children.py` starts it."""
