"""What can be found to be amiss with a fit. Programs go by a finding's code and severity, and people by its text."""

from enum import IntEnum
from typing import NamedTuple


class Severity(IntEnum):
    NOTE = 0  # It guides the search, and is not shown.
    WARNING = 1  # The fit or its errors need a second look.
    DOUBT = 2  # It keeps the search from being confident.
    FATAL = 3  # The fit is worthless.


class Finding(NamedTuple):
    code: str
    severity: Severity
    text: str


PATTERNED = Finding("patterned", Severity.NOTE, "Neighbouring residuals are more alike than noise would be.")
BUMP = Finding("bump", Severity.NOTE, "A run of residuals has a sum that noise would not.")
FEW_RESIDUALS = Finding("few residuals", Severity.NOTE, "They are too few to show a pattern.")
IDLE_PARAMETER = Finding("idle parameter", Severity.NOTE, "A parameter has never had any effect.")
OFF_MINIMUM = Finding("off minimum", Severity.NOTE, "The point is over a standard error from its minimum.")
AT_MINIMUM = Finding("at minimum", Severity.NOTE, "The point is within a tenth of a standard error of its minimum.")

DOUBTS: dict[str, Finding] = {}  # by code, which the file keeps as its `doubt`


def _doubt(code: str, text: str) -> Finding:
    DOUBTS[code] = Finding(code, Severity.DOUBT, text)
    return DOUBTS[code]


SELDOM_FOUND = _doubt(
    "seldom found",
    "This is the best fit that was found, but too few searches came to it for that to be confirmed. A better one may "
    "exist. Give bounds or a starting value, or see whether another seed gives the same fit.",
)
DEGENERATE = _doubt(
    "degenerate",
    "This is the best fit that was found, but it cannot be confirmed: a term of the model has dropped out, or a "
    "parameter is running off toward a limit. Check the signs and units of the data, give bounds or a starting value,"
    " or fit a simpler model.",
)
FEATURELESS = _doubt(
    "featureless",
    "This is the best fit that was found, but it cannot be confirmed, since it may be a fit to the noise. If you can "
    "see the feature in the data, give bounds or a starting value near it.",
)
UNSETTLED = _doubt(
    "unsettled",
    "This is the best fit that was found, but it cannot be confirmed: the cost was still falling where the searches "
    "had stopped. Fit again from this result (--from, or from_run=), or give bounds.",
)
ROUNDING = _doubt(
    "rounding",
    "This is the best fit that was found, but it cannot be confirmed: terms of the model cancel, or are the same, to "
    "within rounding. That happens where a parameter is vast, and to the powers of x when x is far from zero.",
)
IN_NOISE = _doubt(
    "in noise",
    "This is the best fit that was found, but it cannot be confirmed: through the model's own noise, the cost still "
    "seems to fall. Allow more evaluations, or make the model less noisy.",
)
GIVEN_UP = _doubt(
    "given up",
    "This is the best fit that was found, but it cannot be confirmed: the model was given up at some points, where it"
    " took very long, and a better fit may lie there. Fit again with timeout=inf to wait for them. If they are of no "
    "interest, give bounds that leave them out, or a timeout.",
)
STALE_FAILURES = _doubt(
    "stale failures",
    "This is the best fit that was found, but it cannot be confirmed: before the run was resumed, the model failed at"
    " points where it now works, and a better fit may lie there. Fit again from this result (--from, or from_run=).",
)
OTHER_MODEL = _doubt(
    "other model",
    "This is not a fit of your model: at its best point, the workers' output differs from that of your own process. "
    "Mend that, and fit again.",
)
