"""The first lines of a summary: why the run ended, and how far to trust what it found."""

import json

from ensemble.diagnostics.findings import Severity
from ensemble.results.fit import Fit
from ensemble.results.text.blocks import Block, Note
from ensemble.results.text.checks import findings_of
from ensemble.results.text.inversion import inversion_verdict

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
    "waiting": ("doubtful", "The search is waiting to be told more points. This is its best fit so far."),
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


def opening(fit: Fit) -> list[Block]:
    """The verdict, and then the warnings. Only that the fit is worthless comes before it."""
    found = findings_of(fit)
    fatal, doubts, warnings = (
        [finding.text for finding in found if finding.severity is severity]
        for severity in (Severity.FATAL, Severity.DOUBT, Severity.WARNING)
    )
    if fit.inversion and fit.reason == "finished":
        kind, words = inversion_verdict(fit)
    elif doubts:
        kind, words = "doubtful", doubts[0]
    else:
        kind, words = _verdicts(fit)[fit.reason]
    if kind == "good" and found:
        kind = "doubtful"
    return [*(Note(text, "bad") for text in fatal), Note(words, kind), *(Note(text, "warning") for text in warnings)]


def _verdicts(fit: Fit) -> dict[str, tuple[str, str]]:
    """By reason, for the way in which this run was meant to end."""
    if json.loads(fit.settings.get("sized", "false")):  # Older files do not say.
        return _VERDICTS | _OF_A_SIZED_METHOD
    if json.loads(fit.settings["stop"])["confidence"] is None:
        return _VERDICTS | _WITH_THE_RULE_OFF
    return _VERDICTS
