"""The first lines of a summary: why the run ended, and how far to trust what it found."""

import json

from ensemble.results.blocks import Block, Note
from ensemble.results.diagnosis import NO_BETTER, TOO_FEW_DATA
from ensemble.results.fit import Fit
from ensemble.results.inversion import inversion_verdict

_VERDICTS = {
    "confident": ("good", "The search is confident that this is the best fit."),
    "target": ("doubtful", "The target cost was reached. A better fit may exist."),
    "finished": ("good", "The method finished."),
    "evaluations": (
        "doubtful",
        "The evaluations ran out, so a better fit may exist. To go on, resume with more of them, or narrow the bounds.",
    ),
    "seconds": ("doubtful", "The time ran out, so a better fit may exist. Resume the run to go on."),
    "callback": ("doubtful", "The callback stopped the run. A better fit may exist."),
    "running": ("doubtful", "The run is still going. This is its best fit so far."),
    "interrupted": ("doubtful", "The run was interrupted. This is its best fit so far. Resume it to go on."),
    "infeasible": ("bad", "No point was found that meets the constraints. This is not a fit."),
    "failed": ("bad", "The model failed at every point that was tried."),
}

# The words above for a limit suit a search with no set end, whether or not it can be confident. These suit the others.
_WITH_THE_RULE_OFF = {
    "evaluations": (
        "good",
        "The run used all its evaluations, as asked. The confidence rule was off, so the search did not judge whether "
        "this is the best fit.",
    ),
    "seconds": (
        "good",
        "The run used all its time, as asked. The confidence rule was off, so the search did not judge whether this is "
        "the best fit.",
    ),
}
_OF_A_SIZED_METHOD = {
    "evaluations": (
        "doubtful",
        "The evaluations ran out before the method had finished. To let it finish, resume with more of them. The "
        "confidence rule does not apply to this method.",
    ),
    "seconds": (
        "doubtful",
        "The time ran out before the method had finished. To let it finish, resume the run. The confidence rule does "
        "not apply to this method.",
    ),
}
_UNCONFIRMED = {  # by the file's `doubt`
    "seldom found": (
        "This is the best fit that was found, but too few searches came to it for that to be confirmed. A better one "
        "may exist. Give bounds or a starting value, or see whether another seed gives the same fit."
    ),
    "degenerate": (
        "This is the best fit that was found, but it cannot be confirmed: a term of the model has dropped out, or a "
        "parameter is running off toward a limit. Check the signs and units of the data, give bounds or a starting "
        "value, or fit a simpler model."
    ),
    "featureless": (
        "This is the best fit that was found, but it cannot be confirmed, since it may be a fit to the noise. If you "
        "can see the feature in the data, give bounds or a starting value near it."
    ),
    "unsettled": (
        "This is the best fit that was found, but it cannot be confirmed: the cost was still falling where the "
        "searches had stopped. Fit again from this result (--from, or from_run=), or give bounds."
    ),
    "given up": (
        "This is the best fit that was found, but it cannot be confirmed: the model was given up at some points, "
        "where it took very long, and a better fit may lie there. Fit again with timeout=inf to wait for them. If "
        "they are of no interest, give bounds that leave them out, or a timeout."
    ),
    "stale failures": (
        "This is the best fit that was found, but it cannot be confirmed: before the run was resumed, the model failed "
        "at points where it now works, and a better fit may lie there. Fit again from this result (--from, or "
        "from_run=)."
    ),
    "other model": (
        "This is not a fit of your model: at its best point, the workers' output differs from that of your own "
        "process. Mend that, and fit again."
    ),
    "rounding": (
        "This is the best fit that was found, but it cannot be confirmed: several terms of the model are the same to "
        "within rounding, as the powers of x are when x is far from zero."
    ),
}
_BETTERED = "This is not the best fit, though the search had ended as confident of it."
_NOT_CONVERGED = (
    "The method has ended, but it has not converged: this point is not known to be a minimum. Allow it more "
    "iterations, give it another start, or use the default method."
)


def opening(fit: Fit, warnings: list[str]) -> list[Block]:
    """The verdict, and then the warnings. Only that the fit is worthless comes before it."""
    if fit.inversion and fit.reason == "finished":
        kind, words = inversion_verdict(fit)
    elif fit.reason == "confident" and fit.better is not None:
        kind, words = "doubtful", _BETTERED
    elif fit.reason == "unconfirmed":
        kind, words = "doubtful", _UNCONFIRMED[fit.attributes["doubt"]]
    elif fit.reason == "finished" and not fit.converged:
        kind, words = "doubtful", _UNCONFIRMED.get(fit.attributes["doubt"], _NOT_CONVERGED)
    else:
        kind, words = _verdicts(fit)[fit.reason]
    if kind == "good" and warnings:
        kind = "doubtful"
    grave = [warning for warning in warnings if warning.startswith((NO_BETTER, TOO_FEW_DATA))]
    others = [Note(warning, "warning") for warning in warnings if warning not in grave]
    return [*(Note(warning, "bad") for warning in grave), Note(words, kind), *others]


def _verdicts(fit: Fit) -> dict[str, tuple[str, str]]:
    """By reason, for the way in which this run was meant to end."""
    if json.loads(fit.settings.get("sized", "false")):  # Older files do not say.
        return _VERDICTS | _OF_A_SIZED_METHOD
    if json.loads(fit.settings["stop"])["confidence"] is None:
        return _VERDICTS | _WITH_THE_RULE_OFF
    return _VERDICTS
