"""A result in words: the verdict, the parameters, and what to make of them."""

import json
import math
import textwrap

import numpy as np

from ensemble.store.contents import Contents

_VERDICTS = {
    "confident": "The search is confident that this is the best fit.",
    "target": "The target cost was reached. A better fit may exist.",
    "finished": "The method finished.",
    "evaluations": "Not confident: the evaluations ran out. To go on, resume with more of them, or narrow the bounds.",
    "seconds": "Not confident: the time ran out. Resume to go on.",
    "callback": "The callback stopped the run. A better fit may exist.",
    "running": "The run is still going. This is its best so far.",
    "interrupted": "The run was interrupted. This is its best so far; resume to go on.",
    "infeasible": "No point was found that meets the constraints. This is not a fit.",
    "failed": "The model failed at every point that was tried.",
}


def printable(text: str) -> str:
    """Users' text without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def value_and_error(value: float, error: float) -> tuple[str, str]:
    """The error to three digits, and the value to match, with five at least."""
    if not 0 < error < math.inf or not value:
        return f"{value:.7g}", f"{error:.3g}"
    digits = min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 3, 5), 12)
    return f"{value:.{digits}g}", f"{error:.3g}"


def summary(contents: Contents) -> str:
    facts = contents.attributes
    head = f"{_VERDICTS[facts['reason']]} ({facts['reason']})"
    failed = f", of which {facts['failures']:,} failed" if facts["failures"] else ""
    tally = f"{facts['evaluations']:,} evaluations{failed}; method {facts['method']}; seed {facts['seed']}."
    if not math.isfinite(contents.groups["best"]["cost"]):
        return "\n".join([head, "There is no result.", tally])
    notes = [*_quality(contents), *_terms(contents), *_minima(contents), tally]
    wrapped = [textwrap.fill(note, 110, subsequent_indent="  ") for note in notes]
    return printable("\n".join([head, "", *_parameters(contents), "", *wrapped]))


def _parameters(contents: Contents) -> list[str]:
    declared, best = contents.groups["parameters"], contents.groups["best"]
    rows = [("parameter", "value", "error", "")]
    for i, error in enumerate(np.sqrt(np.diag(best["covariance"]))):
        value, spread = value_and_error(best["x"][i], error)
        remark = "on its bound" if best["x"][i] in (declared["low"][i], declared["high"][i]) else ""
        if declared["fixed"][i]:
            spread, remark = "", "fixed"
        elif np.isnan(error):
            spread, remark = "-", remark or ("not determined by the data" if contents.attributes["appraised"] else "")
        rows.append((declared["name"][i], value, spread, remark))
    a, b, c = (max(len(row[column]) for row in rows) for column in range(3))
    return [f"  {name:<{a}}  {value:>{b}}  {error:>{c}}  {remark}".rstrip() for name, value, error, remark in rows]


def _quality(contents: Contents) -> list[str]:
    facts, best = contents.attributes, contents.groups["best"]
    cost, freedom = best["cost"], facts["freedom"]
    if not best["residuals"].size:
        return [f"Cost {cost:.8g}. A plain cost gives no errors."]
    if loss := json.loads(contents.groups["settings"]["problem"]).get("loss"):
        name = f"L{loss['constant']:g}" if loss["name"] == "lp" else loss["name"].title()
        return [
            f"Cost {cost:.8g} ({name} loss) from {facts['observations']:,} observations. Errors are from the scatter."
        ]
    reduced = f"; reduced χ² {best['residuals'] @ best['residuals'] / freedom:.4g}" if freedom > 0 else ""
    if freedom <= 0 and not facts["absolute_sigma"]:
        errors = "There are too few observations to estimate errors."
    elif not facts["appraised"]:
        errors = "Errors have not been worked out."
    elif facts["absolute_sigma"]:
        errors = "Errors take the deviations as given: they are not rescaled by reduced χ²."
    else:
        errors = "Errors are rescaled by reduced χ²."
        if best["residuals"].size > facts["observations"]:
            errors += " So are the priors, which were weighed as if the data had deviations of 1. Give sigma."
    return [f"Cost {cost:.8g} from {facts['observations']:,} observations{reduced}.", errors]


def _terms(contents: Contents) -> list[str]:
    facts, notes = contents.attributes, []
    if preference := contents.groups.get("preference"):
        misfit = contents.groups["best"]["cost"] - preference["term"]
        notes.append(
            f"Without the preference term, whose constant is {preference['constant']:.4g}, it is {misfit:.8g}."
        )
    if table := contents.groups.get("constraints"):
        for i in np.argsort(~(table["violated"] | table["active"]), kind="stable")[:20]:
            state = "VIOLATED" if table["violated"][i] else "active" if table["active"][i] else "not active"
            notes.append(f"{table['name'][i]}: {state}, at {table['value'][i]:.6g}.")
        notes += ["Errors are along the active constraints."] * bool(facts["appraised"] and table["active"].any())
    if "covered_share" in facts:
        share, chance = 100 * facts["covered_share"], 100 * facts["covered_probability"]
        notes.append(f"The draws had a {chance:g}% chance of landing in any region that is {share:.3g}% of the box.")
    return notes


def _minima(contents: Contents) -> list[str]:
    facts, minima = contents.attributes, contents.groups["minima"]
    count, descents = len(minima["cost"]), facts["descents"]
    if descents < 2:
        return []
    rivals = (
        f"{count:,} distinct minima; the next has cost {minima['cost'][1]:.6g}" if count > 1 else "no other was seen"
    )
    notes = [f"The best minimum was found by {minima['hits'][0]:,} of {descents:,} descents ({rivals})."]
    if not math.isnan(facts["unseen"]):
        notes.append(
            f"A further start has about a {100 * facts['unseen']:.2g}% chance of ending in an unseen minimum. "
            "That speaks of the size of basins, and is no proof."
        )
    return notes
