"""A result on standard output."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ensemble.text.plain import printable

if TYPE_CHECKING:
    from ensemble.results.comparison import Comparison
    from ensemble.results.each import Fits
    from ensemble.results.fit import Fit
    from ensemble.results.forecasts import Forecast
    from ensemble.results.result import Result


def print_result(result: "Result", path: Path | None, as_json: bool, full: bool = False, study: str = "") -> None:
    """`study` is "profile" or "sample" if one has just been made, whose effort is then told in place of the run's."""
    from ensemble.results.result import fit_of

    fit = fit_of(result)
    if as_json:
        print(json.dumps(_json_fields(fit, path), allow_nan=False))
    else:
        saved = "" if path is None else f" Results: {printable(str(path))}"
        print(f"{result.summary(full)}\n\n{_effort(fit.attributes, study)}.{saved}")


def print_forecasts(forecasts: "dict[str, Forecast]", path: Path, as_json: bool) -> None:
    from ensemble.results.text.blocks import as_text
    from ensemble.results.text.forecasts import forecast_table

    if as_json:
        print(json.dumps({"forecasts": _json_forecasts(forecasts), "output": str(path)}, allow_nan=False))
    else:
        print(f"{as_text(forecast_table(forecasts))}\n\nResults: {printable(str(path))}")


def print_several(paths: list[Path], as_json: bool) -> None:
    """As a table, or as a JSON list."""
    from ensemble.results.result import as_results, fit_of
    from ensemble.results.text import blocks, campaign

    fits = ((label, fit_of(result)) for label, result in as_results(paths, "show"))
    if as_json:
        print(
            json.dumps([_json_fields(fit, path) for path, (_, fit) in zip(paths, fits, strict=True)], allow_nan=False)
        )
    else:
        print(blocks.as_text(campaign.side_by_side(fits)))


def print_fits(fits: "Fits", path: Path | None, as_json: bool) -> None:
    """As JSON, each figure is a list, with an entry for each set."""
    from ensemble.results.each import table_of

    table = table_of(fits)
    if not as_json:
        saved = "" if path is None else f" Results: {printable(str(path))}"
        print(f"{fits.summary()}\n\n{_effort(table.contents.attributes, '')}.{saved}")
        return
    fields = {
        "sets": {name: places.tolist() for name, places in table.places(slice(None)).items()},
        "parameters": dict(zip(table.names, map(_listed, table.x.T), strict=True)),
        "errors": dict(zip(table.names, map(_listed, table.errors.T), strict=True)),
        "cost": _listed(table.cost),
        "doubtful": (table.doubt > 0).tolist(),
        "reasons": table.reasons[table.doubt].tolist(),
    }
    print(
        json.dumps(
            fields | {"warnings": table.warnings, "seed": fits.seed, "output": path and str(path)}, allow_nan=False
        )
    )


def print_comparison(comparison: "Comparison", as_json: bool) -> None:
    if as_json:
        rows = {
            name: {key: value and _finite(value) for key, value in vars(row).items()}
            for name, row in comparison.items()
        }
        print(json.dumps({"by": comparison.by, "fits": rows, "warnings": comparison.warnings}, allow_nan=False))
    else:
        print(comparison)


def _effort(attributes: dict[str, Any], study: str) -> str:
    if study:
        evaluations = attributes[f"{study}_evaluations"]
        seconds = attributes[f"{study}_seconds"]
        return f"The {study} took {evaluations:,} evaluations and {seconds:.1f} s"
    if "told" in attributes:
        return "By ask and tell"
    time = f"{attributes['seconds']:.1f} s"
    if attributes["backend"] in ("", "serial"):
        return time
    workers = "1 worker" if attributes["workers"] == 1 else f"{attributes['workers']} workers"
    return f"{time} ({attributes['backend']}, {workers})"


def _json_fields(fit: "Fit", path: Path | None) -> dict[str, Any]:
    fields = {
        "parameters": {name: _finite(value) for name, (value, _) in fit.estimates.items()},
        "errors": {name: _finite(error) for name, (_, error) in fit.estimates.items()},
        "cost": _finite(fit.cost),
        "observations": fit.attributes["observations"],
        "evaluations": fit.evaluations,
        "model_runs": fit.model_runs,
        "failures": fit.failures,
        "minima": len(fit.minima),
        "hits": fit.minima[0].hits if fit.minima else 0,
        "starts_done": fit.attributes.get("starts_done", fit.attributes["descents"]),
        "starts": fit.attributes.get("starts_wanted") or None,
        "seconds_left": _finite(fit.attributes.get("seconds_left", math.nan)) if fit.reason == "running" else None,
        "reason": fit.reason,
        "converged": fit.converged,
        "model_noise": fit.model_noise,
        "seed": fit.seed,
        "backend": fit.attributes["backend"],
        "workers": fit.attributes["workers"],
        "output": path and str(path),
    }
    if gaps := fit.merged.get("gaps"):
        fields["incomplete"] = list(gaps.values())
    if fit.inversion:
        fields["misfit"] = _finite(fit.misfit)
        fields["groups"] = {name: _finite(phi) for name, phi in fit.misfit_by_group.items()}
    if fit.derived:
        fields["derived"] = {n: {"value": _finite(d.value), "error": _finite(d.error)} for n, d in fit.derived.items()}
    if fit.forecasts:
        fields["forecasts"] = _json_forecasts(fit.forecasts)
    if found := fit.contents.groups.get("sensitivity"):
        free = [fit.names[j] for j in fit.free]
        fields["sensitivity"] = {
            index: {
                name: {"outputs": _listed(row[:-1]), "cost": _listed(row[-1])}
                for name, row in zip(free, one[0], strict=True)
            }
            for index, one in found.items()
        }
    if fit.profiles:
        fields["profiles"] = {
            name: {
                "low": _finite(profile.low),
                "high": _finite(profile.high),
                "low_end": profile.low_end,
                "high_end": profile.high_end,
                "level": profile.level,
            }
            for name, profile in fit.profiles.items()
        }
    if (posterior := fit.posterior) is not None and not fit.is_large:
        fields["posterior"] = {
            name: {
                "mean": draws.mean(),
                "deviation": draws.std(ddof=1),
                "r_hat": _finite(posterior.r_hat[name]),
                "ess": _finite(posterior.ess[name]),
            }
            for name, draws in posterior.draws.items()
        }
    if posterior is not None:
        keys = "method", "converged", "log_evidence", "log_evidence_error", "no_evidence"
        fields["sample"] = {key: getattr(posterior, key) for key in keys}
    return fields


def _json_forecasts(forecasts: "dict[str, Forecast]") -> dict[str, Any]:
    def fields(one: "Forecast") -> dict[str, Any]:
        figures = {key: _listed(getattr(one, key)) for key in ("value", "error", "low", "high")}
        return vars(one) | figures | {"prior": one.prior and fields(one.prior)}

    return {name: fields(one) for name, one in forecasts.items()}


def _listed(values: Any) -> Any:
    return [_listed(value) for value in values] if getattr(values, "ndim", 0) else _finite(float(values))


def _finite(value: float) -> float | None:
    """JSON has no NaN or infinity."""
    return value if math.isfinite(value) else None
