"""The summary of a sweep, and of a sensitivity analysis."""

import numpy as np

from ensemble.records import Array
from ensemble.results.fit import Fit
from ensemble.results.runs import Runs
from ensemble.results.text.blocks import Block, Grid, Note
from ensemble.results.text.number_format import number
from ensemble.text.plain import listed

_MOST_RUNS = 5  # that are listed
_MOST_COLUMNS = 12  # of parameters, beside them
_MOST_PARAMETERS = 40
_WIDE = 0.2  # an interval of a total index that leaves a ranking in doubt
_MANY_FAILED = 0.1  # of the runs; beyond it, the part of the box that works is another box
# A parameter is called unimportant if, for every output, its interval ends below
_SMALL_TOTAL = 0.01  # this share of the variance,
_SMALL_EFFECT = 0.05  # or this share of the largest μ*.
_MEANINGS = {
    "total": "first: the share of the variance that is due to a parameter alone. total: all that it has a part in.",
    "mu_star": "μ*: the mean size of a parameter's effect, across its whole range. σ: how much that effect varies.",
}
_UNFINISHED = {
    "running": "It is still going",
    "interrupted": "It was interrupted. Resume it to go on",
    "seconds": "The time ran out. Resume it to go on",
    "evaluations": "The evaluations ran out. Resume it with more, to go on",
}


def sweep_summary(fit: Fit) -> list[Block]:
    runs = fit.runs
    assert runs is not None
    what = "sweep" if fit.attributes["method"] == "sweep" else "sensitivity analysis"
    if fit.reason in _UNFINISHED:
        verdict = Note(
            f"The {what} has run {fit.evaluations:,} of {len(runs):,} points. {_UNFINISHED[fit.reason]}.", "doubtful"
        )
    elif fit.reason == "failed":
        verdict = Note("The model failed at every point.", "bad")
    else:
        verdict = Note(f"The {what} is complete.", "good")
    width = fit.contents.groups["runs"]["outputs"].shape[1]
    failed = f", of which {fit.failures:,} failed" if fit.failures else ""
    outputs = "1 output" if width == 1 else f"{width:,} outputs"
    effort = Note(
        f"{fit.evaluations:,} evaluations{failed}; {outputs}; method {fit.attributes['method']}; seed {fit.seed}."
    )
    return [verdict, *(_indices(fit) if "sensitivity" in fit.contents.groups else _lowest(fit, runs)), effort]


def _lowest(fit: Fit, runs: Runs) -> list[Block]:
    columns = fit.free[:_MOST_COLUMNS]
    rows = [["run", "cost", *fit.declared["name"][columns]]]
    for i in runs.best_rows(_MOST_RUNS):
        rows.append([f"{i + 1:,}", f"{runs.cost[i]:.7g}", *map(number, runs.x[i, columns])])
    return [Grid(rows, ">"), Note("These are the runs of least cost. They are not fits.")] if rows[1:] else []


def leading_index(fit: Fit) -> str:
    return "total" if "total" in fit.contents.groups["sensitivity"] else "mu_star"


def importance(fit: Fit) -> Array:
    """(3, parameters, outputs and the cost): the total index, or μ* over the output's largest; with its interval."""
    found = fit.contents.groups["sensitivity"][leading_index(fit)]
    with np.errstate(all="ignore"):
        return np.asarray(
            found if leading_index(fit) == "total" else np.nan_to_num(found / np.fmax.reduce(found[0], axis=0))
        )


def ranking(fit: Fit) -> Array:
    """The free parameters' places among themselves, from the one that matters most to the outputs."""
    return np.argsort(-np.nan_to_num(importance(fit)[0, :, :-1]).mean(axis=1), kind="stable")


def _indices(fit: Fit) -> list[Block]:
    found = fit.contents.groups["sensitivity"]
    leading = leading_index(fit)
    names = fit.declared["name"][fit.free]
    shown = ranking(fit)[:_MOST_PARAMETERS]
    has_one_output = found[leading].shape[2] == 2
    is_plain_cost = np.array_equal(found[leading][..., 0], found[leading][..., -1], equal_nan=True)
    blocks = _warnings(fit)
    if not has_one_output:
        values = np.nan_to_num(found[leading][0, :, :-1])
        label, form = ("total", ".3f") if leading == "total" else ("μ*", ".4g")
        rows = [["for the outputs", f"mean {label}", "largest", "at"]]
        for j in shown[np.argsort(-values[shown].mean(axis=1), kind="stable")]:
            most = fit.output_name(int(values[j].argmax())) if values[j].any() else "-"
            rows.append([names[j], number(values[j].mean(), form), number(values[j].max(), form), most])
        blocks.append(Grid(rows, "<>"))
    elif not is_plain_cost:
        blocks.append(_table("for the output", names, shown, {key: one[..., 0] for key, one in found.items()}))
    blocks.append(_table("for the cost", names, shown, {key: one[..., -1] for key, one in found.items()}))
    blocks.append(Note(_MEANINGS[leading]))
    if len(names) > len(shown):
        blocks.append(Note(f"These are the {len(shown)} that matter most, of {len(names):,} parameters."))
    small = _SMALL_TOTAL if leading == "total" else _SMALL_EFFECT
    if (idle := names[(importance(fit)[2] < small).all(axis=1)]).size:
        blocks.append(Note(f"Over these ranges, no output depends much on {listed(idle)}."))
    return blocks


def _table(title: str, names: Array, shown: Array, found: dict[str, Array]) -> Grid:
    is_sobol = "total" in found
    form = ".3f" if is_sobol else ".4g"
    rows = [
        [title, "first", "95% interval", "total", "95% interval"]
        if is_sobol
        else [title, "μ*", "95% interval", "μ", "σ"]
    ]
    for j in shown[np.argsort(-found["total" if is_sobol else "mu_star"][0, shown], kind="stable")]:
        cells = [names[j]]
        for key in ("first", "total") if is_sobol else ("mu_star", "mu", "sigma"):
            value, low, high = (number(figure + 0.0, form) for figure in found[key][:, j])
            cells += [value] if key in ("mu", "sigma") else [value, f"{low} to {high}"]
        rows.append(cells)
    return Grid(rows, "<>")


def _warnings(fit: Fit) -> list[Block]:
    notes = []
    if fit.failures > _MANY_FAILED * fit.evaluations:
        notes.append(
            f"The model failed in {fit.failures / fit.evaluations:.0%} of the runs. If that was in one part of the "
            "ranges, the indices hold only for the rest. Narrow the bounds."
        )
    if leading_index(fit) == "total":
        _, low, high = importance(fit)
        if (widest := np.fmax.reduce((high - low).ravel())) > _WIDE:
            notes.append(f"Some intervals are {widest:.2f} wide. To narrow them, resume with more evaluations.")
    return [Note(note, "warning") for note in notes]
