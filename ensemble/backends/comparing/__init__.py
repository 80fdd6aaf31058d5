"""Whether the workers run the same model: `cross_check.py` has them run it, and `comparison.py` judges."""
