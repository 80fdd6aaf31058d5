"""What is said of a regularised fit, or of the smoother's ensemble."""

from collections.abc import Iterator

import numpy as np

from ensemble.results.fit import Fit
from ensemble.results.text.blocks import Block, Grid, Heading
from ensemble.results.text.number_format import number
from ensemble.text.plain import listed

# All are tuned.
_SURPRISING = 4.0  # standard deviations of the prior's prediction and the noise together
_COLLAPSED = 0.05  # of the prior's spread, for the median parameter
_EXHAUSTED = 0.8  # of the realisations: so many directions that the data resolve leave the ensemble none to spare
_MANY_DROPPED = 0.2
_STILL_GAINING = 0.9  # of the misfit before the last iteration
_FAR_BELOW = 0.9  # of the target
_TOO_CLOSE = 0.3  # for each observation, where true posterior draws have a misfit of 1
_FAR_WORSE = 2.0  # times their mean misfit; the base has no noise, and should fit better
_SIGNIFICANT = 3.0
_PLAIN_ENDINGS = {
    "once": ("good", "The model was run once. Nothing was fitted."),
    "jacobian": ("good", "The Jacobian was found at the start. Nothing was fitted."),
    "prior": ("good", "The prior's ensemble was run. Nothing was fitted. To go on, resume it with iterations."),
    "conflicts": ("bad", "All the data conflict with the prior, so none is left to fit. Widen the prior."),
}


def inversion_verdict(fit: Fit) -> tuple[str, str]:
    ending = fit.inversion["ending"]
    if ending in _PLAIN_ENDINGS:
        return _PLAIN_ENDINGS[ending]
    if fit.ensemble is None:
        return _regularised_verdict(fit)
    if ending == "converged":
        return "good", "The ensemble fits the data about as closely as their noise allows."
    if ending == "failed":
        return "bad", "Too few realisations still worked for the smoother to go on. This is the last ensemble that did."
    if ending == "rejected":
        return "bad", (
            "ies_bad_phi or ies_bad_phi_sigma would leave too few realisations to go on. This is the last ensemble "
            "before that. Raise the limit, and run it again."
        )
    *_, before, last = np.append(np.inf, fit.contents.groups["iterations"]["misfit"])
    advice = "It has stalled: try more realisations, and check that the prior and sigma are not too narrow."
    if ending == "iterations" and last < _STILL_GAINING * before:
        advice = "Resume it with more iterations."
    return "doubtful", f"The ensemble does not yet fit the data as closely as their noise allows. {advice}"


def _regularised_verdict(fit: Fit) -> tuple[str, str]:
    inversion = fit.inversion
    if inversion["ending"] == "converged":
        if "wanted" in inversion:
            limit = "WFMIN" if inversion["target"] > inversion["wanted"] else "WFMAX"
            return (
                "doubtful",
                f"{limit} holds the weight, so the misfit is not on {inversion['wanted']:.6g}, as wanted.",
            )
        if inversion["misfit"] < _FAR_BELOW * inversion["target"]:
            return "doubtful", "The priors, or the start, already fit better than the target, so they were kept."
        return "good", "The regularised fit has reached its target misfit."
    if inversion["ending"] == "iterations":
        return "doubtful", "The iterations ran out before the misfit was on its target. Resume it with more."
    return "doubtful", (
        "The fit has stalled, so the misfit is not on its target. If the target is too low for this model and these "
        "data, the fit has been bent to the noise: raise the target, and fit again."
    )


def inversion_warnings(fit: Fit) -> Iterator[str]:
    inversion = fit.inversion
    if inversion["ending"] in ("once", "jacobian"):
        return
    if fit.ensemble is None:
        n = fit.free.size
        if "unmeasured" in inversion:
            yield (
                f"The model failed whenever {listed(fit.names[j] for j in inversion['unmeasured'])} was changed. What "
                "could not be changed was not fitted, and the other errors take it as known."
            )
        elif inversion.get("excess", 0) > n + _SIGNIFICANT * np.sqrt(2 * n):  # By chance, it is χ² with n degrees.
            yield (
                "The target holds the parameters further from the best fit than their errors allow, so they are biased "
                "toward the priors. The data can determine them: lower the target, or use the default method."
            )
        return
    size = len(fit.ensemble)
    count = inversion.get("measurements", inversion["is_data"].sum())
    expected = count * min(inversion.get("noise_variance", 1.0), 1.0)
    misfit = fit.contents.groups["iterations"]["misfit"][-1]
    if inversion["ending"] != "prior" and misfit < _TOO_CLOSE * expected - _SIGNIFICANT:
        yield (
            "The ensemble fits far more closely than the stated noise, so its spread is too wide. The smoother takes "
            "residuals to be in units of sigma: divide them by it, or give a smaller one."
        )
    if inversion["ending"] != "prior" and fit.misfit > _FAR_WORSE * max(misfit, count) + _SIGNIFICANT:
        yield "The base realisation fits far worse than the others, so rely on the ensemble and not on its values."
    shrunk = np.median(inversion["spread"] / np.maximum(inversion["prior_spread"], 1e-300)) < _COLLAPSED
    if fit.free.size > size and (shrunk or inversion["resolved"] >= _EXHAUSTED * size):
        yield (
            f"The ensemble may have collapsed: its {size:,} realisations are too few for what the data tell, so its "
            "spread cannot be trusted. Use more realisations, or check that sigma is not too small."
        )
    rows = np.flatnonzero(inversion["is_data"] & (inversion["surprise"] > _SURPRISING))
    if rows.size:
        known = fit.model.get("observed", ())
        rows = rows[np.argsort(-inversion["surprise"][rows], kind="stable")]
        names = [str(known[i]) if i < len(known) else f"number {i + 1}" for i in rows]
        yield (
            f"The prior cannot reach {rows.size:,} of the observations: {listed(names)}. Fitting them will bend the "
            "parameters to make up for an error. Widen the prior, mend the model, or leave them out."
        )
    if inversion["dropped"] > _MANY_DROPPED * (size + inversion["dropped"]):
        yield f"{inversion['dropped']:,} realisations were dropped, so the rest may be a biased sample."


def inversion_notes(fit: Fit) -> list[str]:
    inversion = fit.inversion
    iterations = fit.contents.groups["iterations"]
    count = int(inversion["is_data"].sum())
    if inversion["ending"] == "once":
        return [f"Phi {fit.cost:.8g}, from {count:,} observations with weight."]
    made = iterations["iteration"][-1]
    misfit = f"Misfit {fit.misfit:.6g} from {count:,} observations, after {made} iteration{'s' * int(made != 1)}"
    if fit.ensemble is None:
        source = ", as estimated from the data" if inversion["estimated"] else ""
        notes = [f"{misfit}; the target is {inversion['target']:.6g}{source}."]
        if fit.has_covariance:
            notes.append(
                f"The errors are the linearised posterior's, taking the prior's weight as {inversion['weight']:.3g}."
            )
        return notes
    dropped = (
        f", after {inversion['dropped']:,} that failed or stayed far from the data were dropped"
        if inversion["dropped"]
        else ""
    )
    first, last = iterations["misfit"][[0, -1]]
    course = f"went from {first:.6g} to {last:.6g}" if made else f"is {first:.6g}"
    notes = [
        f"{misfit}. The realisations' mean misfit {course}.",
        f"The values are the base realisation's. The errors are the spread of {len(fit.ensemble):,} others{dropped}.",
    ]
    conflicts = np.flatnonzero(inversion.get("conflicts", ()))
    are_dropped = not inversion["is_data"][conflicts].all()
    if conflicts.size and (are_dropped or inversion["ending"] == "prior"):
        fate = ", and so dropped" * are_dropped
        notes.append(f"In conflict with the prior{fate}: {listed(map(fit.output_name, conflicts))}.")
    if inversion.get("noise_variance") == 0:
        notes.append("No noise was added to their data, so that spread leaves it out.")
    return notes


def iterations_table(fit: Fit) -> list[Block]:
    table = fit.contents.groups.get("iterations")
    if not table:
        return []
    keys = [key for key in table if key != "by_group"]
    rows = [[number(float(table[key][i]), ".6g") for key in keys] for i in range(len(table["iteration"]))]
    return [Heading("Iterations"), Grid([keys, *rows], ">")]
