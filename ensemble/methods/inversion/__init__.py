"""Methods for more parameters than the data can determine. Their answer is not the lowest cost, which fits the noise.

regularized    Tikhonov regularisation, with `occam.py` for its step
smoother       the iterative ensemble smoother, with `realizations.py`, `update.py`, `sensitivities.py` and `noise.py`
jacobian       the Jacobian alone
once           one run of the model
base, chains   what they share
"""

from ensemble.methods.inversion.regularized import Regularized
from ensemble.methods.inversion.smoother import Smoother

__all__ = ["Regularized", "Smoother"]
