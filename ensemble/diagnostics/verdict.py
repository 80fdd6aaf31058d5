"""Which of the findings at the end of a run keeps its search from being confident. They go by their codes."""

from collections.abc import Collection

from ensemble.diagnostics.findings import (
    DEGENERATE,
    GIVEN_UP,
    IN_NOISE,
    ROUNDING,
    SELDOM_FOUND,
    STALE_FAILURES,
    UNSETTLED,
)

_NO_MINIMUM = GIVEN_UP, ROUNDING, IN_NOISE, DEGENERATE  # what the polish may find of its own end, gravest first


def doubt_of_polish(codes: Collection[str]) -> str:
    return next((finding.code for finding in (*_NO_MINIMUM, UNSETTLED) if finding.code in codes), "")


def denies_minimum(codes: Collection[str]) -> bool:
    return any(finding.code in codes for finding in _NO_MINIMUM)


def weighed(reason: str | None, of_search: str, of_polish: str) -> str:
    """The doubt of a run that has ended so. The polish may raise one, or tell why the search has its own."""
    says_more = of_search == SELDOM_FOUND.code and of_polish == DEGENERATE.code
    return of_polish if reason == "confident" or says_more else of_search


def untried(given_up: int, has_stale_failures: bool) -> str:
    """The doubt of a fit that leaves room for a better one, where the search has passed over some points."""
    return GIVEN_UP.code if given_up else STALE_FAILURES.code if has_stale_failures else ""
