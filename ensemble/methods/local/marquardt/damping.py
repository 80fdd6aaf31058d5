"""The damped step, with the safeguards that real models need.

A step Δ solves (JᵀJ + μD)·Δ = −Jᵀr within the box. With μ = 0 that is the Gauss–Newton step, and a large μ gives a
short step downhill. So μ is steered by how well the linearisation foretold the trial, the gain ratio

    ρ = actual reduction / predicted reduction.

**Weak parameters.** With D = diag(JᵀJ), a parameter of little effect is hardly damped, and one step can fling it across
the box, to where it has no effect at all. So D has a floor: Dⱼⱼ ≥ (f·‖r‖/spanⱼ)², as if crossing the span changed the
residuals by f times their length. (Transtrum and Sethna call the fault "parameter evaporation".)

One μ must then serve all the weak parameters, and they move one at a time. With a `brake` c, each also has a damping of
its own, c·|gⱼ|/spanⱼ, in which g = Jᵀr. However weak it is, a step then moves it by at most spanⱼ/c, and at a minimum
the brake is gone. For a parameter that acts through its exponential, this is the curvature that JᵀJ lacks.

**Bounds.** On a bound such as a width of zero, a term often vanishes, and the chain cannot leave again. So a step goes
only most of the way. A chain that presses on a bound several times running then lands on it exactly.
"""

from dataclasses import field

import numpy as np

from ensemble.numerics.linear_algebra import nonzero
from ensemble.numerics.quadratic import Quadratic
from ensemble.problem.space import Space
from ensemble.records import Array, ByChain, every, record, some

# Gain ratios. The first is the usual one; the others, and what they do to μ, are tuned for the fewest evaluations.
_POOR = 0.25
GOOD = 0.6
_EXCELLENT = 0.9
_GRADES = np.array([_POOR, GOOD, _EXCELLENT])
_FACTORS = np.array([1.0, 1.0, 0.25, 0.03])  # on μ, by how many of those a ratio is above
SHORTER_AFTER_POOR = 1.5  # divides the length of the step
_DAMPING_RANGE = 1e-30, 1e30  # keeps μ finite, and able to come back
_MOST_WEIGHT = 1e200  # in D, for a parameter with no effect, so that μD stays finite
_APPROACH = np.array([0.9, 0.9, 0.99, 1.0])  # tuned: the share of the way to a bound, by how often it has been pressed
LANDING = len(_APPROACH) - 1
# These are tuned, and are for the brake.
_LOG_SPAN = 10  # decades, whatever the bounds
_FULL_BRAKE = 3e-4  # Below this μ it is eased,
_BRAKE_POWER = 0.15  # but far more slowly than the damping is.


@record("marquardt.damped")
class Damped(ByChain):
    first: float = 1e-2  # μ
    floor: float = 1.0  # f
    brake: float = 0.0  # c
    longest: float = np.inf  # in search coordinates
    mu: Array = field(init=False)
    presses: Array = field(init=False)  # (k, n): the successive steps that were held back from a bound

    def begin(self, u: Array) -> None:
        self.mu = np.full(len(u), self.first)
        self.presses = np.zeros(u.shape, np.int8)

    def restart(self, flags: Array) -> None:
        self.mu = np.where(flags, self.first, self.mu)

    def limit(self, space: Space, model: Quadratic, least_size: Array) -> None:
        """Sets the model's D, and the limits of its step."""
        span = space.width
        if not space.is_closed:
            span = space.width_or(np.maximum(space.span(model.at.u), least_size))
        floor = (self.floor * model.length[:, None] / (span * model.norms)) ** 2
        model.D = np.minimum(np.fmax(floor, 1.0), _MOST_WEIGHT)
        share = _APPROACH.take(self.presses)
        model.low = share * model.room_below
        model.high = share * model.room_above
        if self.longest < np.inf:
            longest = self.longest * nonzero(model.norms)
            model.low = np.maximum(model.low, -longest)
            model.high = np.minimum(model.high, longest)

    def diagonal(self, space: Space, model: Quadratic, mu: Array) -> Array:
        """What is added to that of JᵀJ."""
        damping = mu[:, None] * model.D
        if self.brake:
            reach = np.where(space.log, _LOG_SPAN, space.width)
            brake = np.minimum(np.fmax(self.brake * np.abs(model.g) / (model.norms * reach), 0), _MOST_WEIGHT)
            damping += brake * (model.D > 0) * np.minimum(mu[:, None] / _FULL_BRAKE, 1) ** _BRAKE_POWER
        return np.asarray(damping)

    def solve(self, space: Space, model: Quadratic, mu: Array) -> Array:
        return model.step(self.diagonal(space, model, mu), model.low, model.high)

    def landed(self, space: Space, model: Quadratic, z: Array, u: Array) -> Array:
        """`u`, where the step leads, but exactly on the bounds that it lands on."""
        if not some(self.presses) or self.longest < np.inf:  # With a longest step, the limit may be no bound.
            return u
        return np.where((self.presses == LANDING) & model.at_limit(z), np.where(z < 0, space.low, space.high), u)

    def learn(self, model: Quadratic, z: Array, ratio: Array, shorter: float) -> None:
        """From the gain ratio of a trial. One that has failed is to be so many times `shorter`."""
        if every(ratio > _POOR):
            self.mu = np.maximum(self.mu * _FACTORS.take(_GRADES.searchsorted(ratio)), _DAMPING_RANGE[0])
        else:
            self.mu = next_damping(self.mu, ratio, model.curvature(z), np.where(ratio > 0, SHORTER_AFTER_POOR, shorter))
        if some(z == model.low) or some(z == model.high) or some(self.presses):
            presses = np.minimum((self.presses + 1) * model.at_limit(z), LANDING)
            self.presses = np.where(ratio[:, None] > 0, presses, self.presses)


def next_damping(mu: Array, ratio: Array, curvature: Array, shorter: Array | float) -> Array:
    """After a gain ratio that was poor, μ is raised so as to make the step so many times `shorter`.

    A step's length is about inversely proportional to curvature + μ. The textbook rule, which multiplies μ, would leave
    it as it was for several trials when μ is far below the curvature.
    """
    raised = mu + (np.fmax(curvature, 0) + mu) * (shorter - 1)
    least, most = _DAMPING_RANGE
    new = np.where(ratio > _POOR, mu * _FACTORS.take(_GRADES.searchsorted(ratio)), raised)
    return np.asarray(np.minimum(np.maximum(new, least), most))
