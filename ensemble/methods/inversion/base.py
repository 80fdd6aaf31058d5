"""What the methods of inversion share."""

from typing import Any, ClassVar

from ensemble.engine.method import Method, S
from ensemble.errors import InputError
from ensemble.methods.inversion.once import OnceMethod
from ensemble.problem.objective import Objective


class InversionMethod(Method[S]):
    minimises = False
    how_to_go_on = "Unless it had come to rest, it goes on if you resume it with more iterations."
    usual_iterations: ClassVar[int]
    _noptmax: int | None = None

    def suited_to(self, objective: Objective) -> Method[Any]:
        self._noptmax = objective.info.inversion.noptmax
        is_once = self._noptmax == 0 and getattr(self.settings, "iterations", 0) is None
        return OnceMethod() if is_once else self

    def iterations(self, objective: Objective) -> int:
        """The user's, or a control file's, for which a negative NOPTMAX means none."""
        return self._count(getattr(self.settings, "iterations", None), objective.info.inversion.noptmax)

    def enlarged(self, before: dict[str, Any]) -> dict[str, Any]:
        noptmax = before.get("noptmax", self._noptmax)  # An earlier release did not record it.
        then = self._count(before["iterations"], noptmax and int(float(noptmax)))
        if (now := self._count(self.recorded_settings()["iterations"], self._noptmax)) < then:
            raise InputError(f"it was given {then} iterations, and cannot go back to {now}")
        return {key: value for key, value in before.items() if key not in ("iterations", "noptmax")}

    def _count(self, iterations: int | None, noptmax: int | None) -> int:
        if iterations is not None:
            return iterations
        return max(noptmax, 0) if noptmax else self.usual_iterations

    @property
    def sized(self) -> bool:
        return True

    def separable(self, objective: Objective) -> bool:
        return False

    def check(self, objective: Objective) -> None:
        name = type(self.settings).__name__
        if faults := objective.info.inversion.faults.get(self.name):
            raise InputError("\n".join(faults))
        if not objective.least_squares:
            raise InputError(f"{name} needs residuals or observations, but this problem has only a cost.")
        if not objective.unpenalised:
            raise InputError(f"{name} takes bounds and priors, but neither constraints nor a preference.")
        if objective.likelihood.unknown_noise:
            raise InputError(f"{name} cannot fit sigma, since it could as well fit the noise. Give sigma as numbers.")
